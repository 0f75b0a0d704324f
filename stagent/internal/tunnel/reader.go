package tunnel

import (
	"errors"
	"net"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/kernel"
)

const batchSize = 64

// Reader receives from one socket. One goroutine may read while another closes
// the Carrier.
type Reader struct {
	carrier   *Carrier
	fd        int
	waiter    *kernel.Waiter
	slots     *kernel.Slots
	messages  [batchSize]kernel.Message
	vectors   [batchSize]unix.Iovec
	envelopes [batchSize]envelope
	packets   [batchSize]encap.Packet
	// used is how many messages the kernel has changed.
	used    int
	scratch nonce
}

// newReader takes over fd, even if it fails.
func newReader(c *Carrier, fd int) (*Reader, error) {
	slots, err := kernel.NewSlots(batchSize)
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	r := &Reader{carrier: c, fd: fd, slots: slots, used: batchSize}
	for i := range r.messages {
		r.vectors[i].Base = &slots.Each[i][0]
		r.vectors[i].SetLen(len(slots.Each[i]))
		r.messages[i].Iov = &r.vectors[i]
		r.messages[i].SetIovlen(1)
	}
	if r.waiter, err = kernel.NewWaiter(fd, r.read); err != nil {
		slots.Free()
		return nil, err
	}
	return r, nil
}

// ReadBatch waits for one datagram, takes whatever else is ready, and returns
// the ST packets among them, which may be none. From is the peer's ST address,
// and To is ours as the peer has it, once that is known. The result is valid
// until the next call. After Close it frees the reader's memory, and returns
// net.ErrClosed.
//
// Handshakes and keepalives are dealt with here, so every Reader must be read.
func (r *Reader) ReadBatch() ([]encap.Packet, error) {
	count, err := r.waiter.Read()
	if errors.Is(err, net.ErrClosed) {
		r.slots.Free()
	}
	now, packets := r.carrier.now(), r.packets[:0]
	for i := range count {
		datagram := r.slots.Each[i][:r.messages[i].Len]
		if packet, p := r.carrier.core.receive(now, r.envelopes[i].path(), datagram, &r.scratch); p != nil {
			packets = append(packets, encap.Packet{Data: packet, From: p.address, To: p.link.Load().calledAs, Index: Index})
		}
	}
	return packets, err
}

func (r *Reader) read(fd uintptr) (int, unix.Errno) {
	for i := range r.used {
		r.envelopes[i].attach(&r.messages[i], int(unsafe.Sizeof(r.envelopes[i].control)))
	}
	count, errno := kernel.Transfer(unix.SYS_RECVMMSG, fd, r.messages[:])
	r.used = max(0, count)
	return r.used, errno
}

// overruns counts what the kernel dropped because it was not read in time. The
// socket must be open.
func (r *Reader) overruns() uint64 {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	// After an error the count stays 0.
	_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(r.fd), unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	return uint64(info[unix.SK_MEMINFO_DROPS])
}
