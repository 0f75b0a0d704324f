package encap

import (
	"errors"
	"fmt"
	"net"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
	"github.com/st2-net/st2/internal/sockbuf"
)

// Reader receives ST packets from one socket. One goroutine may read while
// another closes.
type Reader struct {
	waiter *kernel.Waiter
	fd     int
	native bool
	// framed is set if each packet comes with its Ethernet header.
	framed   bool
	ring     *ring
	slots    *kernel.Slots
	messages [batchSize]kernel.Message
	vectors  [batchSize]unix.Iovec
	index    int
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

// ListenNative receives native ST on the interface with the given index and
// Ethernet address, which is nil if it has none.
func ListenNative(index int, own net.HardwareAddr, traffic Traffic, lane Lane) (*Reader, error) {
	kind, framing := unix.SOCK_DGRAM, 0
	if len(own) == len(MAC{}) {
		// Nothing but the header tells which group a frame was sent to.
		kind, framing = unix.SOCK_RAW, etherHeaderLen
	}
	// With protocol 0 it hears nothing until the filter is on and it is bound.
	fd, err := openSocket(unix.AF_PACKET, kind|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	r := &Reader{fd: fd, native: true, framed: framing > 0, index: index}
	if err = attach(fd, nativeFilter(index, framing, traffic, lane)); err == nil && traffic == BulkData {
		r.ring, err = newRing(fd)
	}
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: etherTypeIP, Ifindex: index})
	}
	return r.start(err)
}

// ListenIP receives protocol 5 for any address of this host, after the firewall
// and reassembly.
func ListenIP(traffic Traffic, lane Lane) (*Reader, error) {
	fd, err := openSocket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_NONBLOCK, protocolST)
	if err != nil {
		return nil, err
	}
	return (&Reader{fd: fd}).start(errors.Join(attach(fd, ipFilter(traffic, lane)), unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1)))
}

func (r *Reader) start(setup error) (*Reader, error) {
	err := errors.Join(setup, sockbuf.ForReceiving(r.fd))
	if err == nil {
		r.slots, err = kernel.NewSlots(batchSize)
	}
	if err != nil {
		r.ring.unmap()
		_ = unix.Close(r.fd)
		return nil, fmt.Errorf("cannot set up a socket for ST: %w", err)
	}
	r.used = batchSize
	for i := range r.messages {
		m := &r.messages[i]
		r.vectors[i].Base = &r.slots.Each[i][0]
		r.vectors[i].SetLen(len(r.slots.Each[i]))
		if m.Iov = &r.vectors[i]; !r.native {
			m.Control = (*byte)(unsafe.Pointer(&r.infos[i]))
		}
		m.SetIovlen(1)
	}
	r.waiter, err = kernel.NewWaiter(r.fd, r.read)
	return r, err
}

// ReadBatch waits for one packet, then takes whatever else is ready. The result
// is valid until the next call. After Close it frees the reader's memory, and
// returns net.ErrClosed.
func (r *Reader) ReadBatch() ([]Packet, error) {
	count, err := r.waiter.Read()
	if errors.Is(err, net.ErrClosed) {
		r.ring.unmap()
		r.slots.Free()
	}
	return r.packets[:count], err
}

func (r *Reader) read(fd uintptr) (count int, errno unix.Errno) {
	if r.ring != nil {
		count, errno = r.ring.read(fd, r.packets[:], r.slots.Each)
		for i := range count {
			r.unframe(&r.packets[i], r.packets[i].Data)
		}
		return count, errno
	}
	for i := 0; i < r.used && !r.native; i++ {
		r.messages[i].SetControllen(int(unsafe.Sizeof(packetInfo{})))
	}
	r.used, errno = kernel.Transfer(unix.SYS_RECVMMSG, fd, r.messages[:])
	for i := range r.used {
		data := r.slots.Each[i][:r.messages[i].Len]
		if r.native {
			r.unframe(&r.packets[count], data)
			count++
		} else if p, ok := Unwrap(data); ok {
			p.Index = int(r.infos[i].Ifindex)
			r.packets[count] = p
			count++
		}
	}
	return count, errno
}

func (r *Reader) unframe(p *Packet, frame []byte) {
	if *p = (Packet{Data: frame, Index: r.index}); r.framed && len(frame) >= etherHeaderLen {
		if p.Data, p.Sender = frame[etherHeaderLen:], MAC(frame[6:]); frame[0]&1 != 0 {
			p.Group = MAC(frame)
		}
	}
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
