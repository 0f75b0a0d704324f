package encap

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
)

// Reader receives ST packets from one socket. One goroutine may read while
// another closes.
type Reader struct {
	waiter   *kernel.Waiter
	fd       int
	native   bool
	slots    [][]byte
	messages [batchSize]kernel.Message
	vectors  [batchSize]unix.Iovec
	senders  [batchSize]unix.RawSockaddrLinklayer
	infos    [batchSize]packetInfo
	packets  [batchSize]Packet
	used     int
	dropped  uint64
}

// packetInfo is the control message IP_PKTINFO.
type packetInfo struct {
	header unix.Cmsghdr
	unix.Inet4Pktinfo
}

// ListenNative receives native ST on one interface.
func ListenNative(index int, traffic Traffic) (*Reader, error) {
	// With protocol 0 it hears nothing until the filter is on and it is bound.
	fd, err := openSocket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	if err = attach(fd, nativeFilter(index, traffic)); err == nil {
		err = unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: etherTypeIP, Ifindex: index})
	}
	return newReader(fd, true, err)
}

// ListenIP receives protocol 5 for any address of this host, after the firewall
// and reassembly.
func ListenIP(traffic Traffic) (*Reader, error) {
	fd, err := openSocket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_NONBLOCK, protocolST)
	if err != nil {
		return nil, err
	}
	return newReader(fd, false, errors.Join(attach(fd, ipFilter(traffic)), unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1)))
}

func newReader(fd int, native bool, setup error) (*Reader, error) {
	if err := errors.Join(setup, enlarge(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF)); err != nil {
		_ = unix.Close(fd)
		return nil, fmt.Errorf("cannot set up a socket for ST: %w", err)
	}
	r := &Reader{fd: fd, native: native, slots: kernel.Slots(batchSize), used: batchSize}
	for i := range r.messages {
		m := &r.messages[i]
		r.vectors[i].Base = &r.slots[i][0]
		r.vectors[i].SetLen(len(r.slots[i]))
		if m.Iov = &r.vectors[i]; native {
			m.Name = (*byte)(unsafe.Pointer(&r.senders[i]))
		} else {
			m.Control = (*byte)(unsafe.Pointer(&r.infos[i]))
		}
		m.SetIovlen(1)
	}
	var err error
	r.waiter, err = kernel.NewWaiter(os.NewFile(uintptr(fd), "ST socket"), func(fd uintptr) (int, unix.Errno) {
		return kernel.Transfer(unix.SYS_RECVMMSG, fd, r.messages[:])
	})
	return r, err
}

// ReadBatch waits for one packet, then takes whatever else is ready. The result
// is valid until the next call. After Close it returns net.ErrClosed.
func (r *Reader) ReadBatch() ([]Packet, error) {
	for i := range r.used {
		if r.native {
			r.messages[i].Namelen = unix.SizeofSockaddrLinklayer
		} else {
			r.messages[i].SetControllen(int(unsafe.Sizeof(packetInfo{})))
		}
	}
	var err error
	if r.used, err = r.waiter.Read(); err != nil {
		return nil, err
	}
	packets := r.packets[:0]
	for i := range r.used {
		p, ok := Unwrap(r.slots[i][:r.messages[i].Len])
		if r.native {
			if p.Index = int(r.senders[i].Ifindex); r.senders[i].Halen == uint8(len(p.Sender)) {
				p.Sender = MAC(r.senders[i].Addr[:])
			}
		} else {
			p.Index = int(r.infos[i].Ifindex)
		}
		if ok {
			packets = append(packets, p)
		}
	}
	return packets, nil
}

// Overruns counts the native packets that the kernel dropped because they were
// not read in time. For protocol 5 it is 0: there the kernel does not tell them
// from those that the filter left to the other socket. It must not be called
// during or after Close.
func (r *Reader) Overruns() uint64 {
	if stats, err := unix.GetsockoptTpacketStats(r.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS); err == nil {
		r.dropped += uint64(stats.Drops)
	}
	return r.dropped
}

// Close wakes a blocked ReadBatch.
func (r *Reader) Close() error { return r.waiter.Close() }
