package tun

import (
	"errors"
	"fmt"
	"net"
	"os"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/songgao/water"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/kernel"
)

const batchSize = 64

// Queue gives one goroutine its part of a device's packets.
type Queue struct {
	fd      int
	waiter  *kernel.Waiter
	slots   *kernel.Slots
	lengths [batchSize]int
	packets [batchSize]encap.Packet
	others  [][]byte

	// batch is nil where packets must be read one by one.
	batch     *batchReader
	lastBatch int
}

func openQueue(settings water.PlatformSpecificParams) (*Queue, error) {
	name := settings.Name
	device, err := water.New(water.Config{DeviceType: water.TUN, PlatformSpecificParams: settings})
	switch {
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EINVAL):
		return nil, inUse(name)
	case errors.Is(err, os.ErrNotExist):
		return nil, fmt.Errorf("cannot create TUN device %s: /dev/net/tun is missing (load the tun module, or pass the device to the container)", name)
	case err != nil:
		return nil, kernel.Explain("create TUN device "+name, err, "CAP_NET_ADMIN and access to /dev/net/tun")
	}
	q := &Queue{}
	if q.fd, err = takeOver(device.ReadWriteCloser.(*os.File)); err != nil {
		return nil, err
	}
	if q.slots, err = kernel.NewSlots(batchSize); err != nil {
		return nil, errors.Join(err, unix.Close(q.fd))
	}
	if q.waiter, err = kernel.NewWaiter(q.fd, q.drain); err != nil {
		return nil, err
	}
	q.batch = newBatchReader(q.slots.Each)
	return q, nil
}

// takeOver swaps the library's descriptor for one that Go's poller does not watch,
// and that a child process does not inherit, which would keep the device alive.
func takeOver(file *os.File) (fd int, err error) {
	fd, err = unix.FcntlInt(file.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err == nil {
		err = unix.SetNonblock(fd, true)
	}
	return fd, errors.Join(err, file.Close())
}

// shareByHID has the device choose each packet's queue by its HID, or for other
// IP by its destination. Where eBPF is not allowed the kernel goes by IP
// addresses, which keeps streams in order too, but puts all native ST in one queue.
func (q *Queue) shareByHID() {
	const nativeHIDAt, protocolAt, destinationAt, ipHIDAt = 4, 9, 16, 24
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SocketFilter, License: "MIT", Instructions: asm.Instructions{
		asm.Mov.Reg(asm.R6, asm.R1),
		asm.LoadAbs(0, asm.Byte),
		asm.RSh.Imm(asm.R0, 4),
		asm.JEq.Imm(asm.R0, 4, "ip"),
		asm.LoadAbs(nativeHIDAt, asm.Half),
		asm.Return(),
		asm.LoadAbs(protocolAt, asm.Byte).WithSymbol("ip"),
		asm.JEq.Imm(asm.R0, 5, "st"),
		asm.LoadAbs(destinationAt+2, asm.Half),
		asm.Return(),
		asm.LoadAbs(ipHIDAt, asm.Half).WithSymbol("st"),
		asm.Return(),
	}})
	if err == nil {
		_ = unix.IoctlSetPointerInt(q.fd, unix.TUNSETSTEERINGEBPF, program.FD())
		_ = program.Close()
	}
}

// drain reads what is waiting, and returns how many slots it used. Only a
// device that has several packets is worth a batch of reads, most of which
// would otherwise find nothing; the batch grows while it comes back full.
func (q *Queue) drain(fd uintptr) (int, unix.Errno) {
	const singleReads = 2
	for i, slot := range q.slots.Each {
		if i == singleReads && q.batch != nil {
			end := min(batchSize, i+max(singleReads, 2*q.lastBatch))
			q.lastBatch = q.batch.read(fd, i, end, &q.lengths)
			return end, 0
		}
		n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&slot[0])), uintptr(len(slot)))
		if errno != 0 && i == 0 {
			return 0, errno
		} else if errno != 0 {
			return i, 0
		}
		q.lengths[i] = int(n)
	}
	return batchSize, 0
}

// ReadBatch waits for a packet, then takes whatever else is ready, and returns
// those that are version 5 or protocol 5. The result is valid until the next
// call. After Close, or if the device is deleted, it returns net.ErrClosed.
func (q *Queue) ReadBatch() ([]encap.Packet, error) {
	count, err := q.waiter.Read()
	if errors.Is(err, unix.EBADFD) {
		err = net.ErrClosed
	}
	if errors.Is(err, net.ErrClosed) {
		q.slots.Free()
	}
	packets := q.packets[:0]
	q.others = q.others[:0]
	for i := range count {
		data := q.slots.Each[i][:q.lengths[i]]
		if p, ok := encap.Unwrap(data); ok {
			packets = append(packets, p)
		} else if len(data) > 0 {
			q.others = append(q.others, data)
		}
	}
	return packets, err
}

// Others are the packets that the last ReadBatch left out: what the host has
// routed to the device. They are valid until the next ReadBatch.
func (q *Queue) Others() [][]byte { return q.others }

func (q *Queue) close() error {
	err := q.waiter.Close()
	if err == nil && q.batch != nil {
		q.batch.close()
	}
	return err
}
