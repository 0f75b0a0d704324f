// Package tun binds a TUN device, and steers the ST data that arrives on other
// interfaces into it. Both need CAP_NET_ADMIN.
//
// The device is only read. The kernel refuses version 5 written to a TUN, so
// packets leave through package encap.
package tun

import (
	"errors"
	"fmt"
	"net"
	"os"
	"unsafe"

	"github.com/songgao/water"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/kernel"
)

const (
	batchSize = 64
	// queueLen holds a few tenths of a second of a fast stream, for the times
	// that the agent is not scheduled.
	queueLen = 8192
	// maxMTU lets in whatever the steered interfaces can receive.
	maxMTU = 0xffff
)

// Device is a TUN device. It goes away when it is closed or the process dies.
type Device struct {
	link    netlink.Link
	waiter  *kernel.Waiter
	slots   *kernel.Slots
	lengths [batchSize]int
	packets [batchSize]encap.Packet

	// batch is nil where packets must be read one by one.
	batch     *batchReader
	lastBatch int
}

// Open creates the device and brings it up.
func Open(name string) (*Device, error) {
	device, err := water.New(water.Config{DeviceType: water.TUN, PlatformSpecificParams: water.PlatformSpecificParams{Name: name}})
	switch {
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EINVAL):
		return nil, fmt.Errorf("cannot create TUN device %s: the name is in use (choose another)", name)
	case errors.Is(err, os.ErrNotExist):
		return nil, fmt.Errorf("cannot create TUN device %s: /dev/net/tun is missing (load the tun module, or pass the device to the container)", name)
	case err != nil:
		return nil, kernel.Explain("create TUN device "+name, err, "CAP_NET_ADMIN and access to /dev/net/tun")
	}
	file := device.ReadWriteCloser.(*os.File)
	d := &Device{}
	d.slots, err = kernel.NewSlots(batchSize)
	if err := errors.Join(err, closeOnExec(file), d.configure(device.Name())); err != nil {
		_ = file.Close()
		return nil, kernel.Explain("set up TUN device "+name, err, "CAP_NET_ADMIN")
	}
	if d.waiter, err = kernel.NewWaiter(file, d.drain); err != nil {
		return nil, err
	}
	d.batch = newBatchReader(d.slots.Each)
	return d, nil
}

// closeOnExec keeps a child process from holding the device alive.
func closeOnExec(file *os.File) error {
	conn, err := file.SyscallConn()
	if err != nil {
		return err
	}
	return conn.Control(func(fd uintptr) { unix.CloseOnExec(int(fd)) })
}

func (d *Device) configure(name string) (err error) {
	if d.link, err = netlink.LinkByName(name); err != nil {
		return err
	}
	// The device has a queue of its own, so a qdisc would only add work.
	// It works with one, though.
	root := netlink.QdiscAttrs{LinkIndex: d.link.Attrs().Index, Parent: netlink.HANDLE_ROOT}
	_ = netlink.QdiscReplace(&netlink.GenericQdisc{QdiscAttrs: root, QdiscType: "noqueue"})
	if err := netlink.LinkSetTxQLen(d.link, queueLen); err != nil {
		return err
	}
	if err := netlink.LinkSetMTU(d.link, maxMTU); err != nil {
		return err
	}
	return netlink.LinkSetUp(d.link)
}

// Name is the device's name.
func (d *Device) Name() string { return d.link.Attrs().Name }

// drain reads what is waiting, and returns how many slots it used. Only a
// device that has several packets is worth a batch of reads, most of which
// would otherwise find nothing; the batch grows while it comes back full.
func (d *Device) drain(fd uintptr) (int, unix.Errno) {
	const singleReads = 2
	for i, slot := range d.slots.Each {
		if i == singleReads && d.batch != nil {
			end := min(batchSize, i+max(singleReads, 2*d.lastBatch))
			d.lastBatch = d.batch.read(fd, i, end, &d.lengths)
			return end, 0
		}
		n, _, errno := unix.RawSyscall(unix.SYS_READ, fd, uintptr(unsafe.Pointer(&slot[0])), uintptr(len(slot)))
		if errno != 0 && i == 0 {
			return 0, errno
		} else if errno != 0 {
			return i, 0
		}
		d.lengths[i] = int(n)
	}
	return batchSize, 0
}

// ReadBatch waits for a packet, then takes whatever else is ready, and returns
// those that are version 5 or protocol 5. The result is valid until the next
// call. After Close it returns net.ErrClosed.
func (d *Device) ReadBatch() ([]encap.Packet, error) {
	count, err := d.waiter.Read()
	if errors.Is(err, net.ErrClosed) {
		d.slots.Free()
	}
	packets := d.packets[:0]
	for i := range count {
		if p, ok := encap.Unwrap(d.slots.Each[i][:d.lengths[i]]); ok {
			packets = append(packets, p)
		}
	}
	return packets, err
}

// Overruns counts the packets that the kernel dropped because they were not
// read in time.
func (d *Device) Overruns() uint64 {
	link, err := netlink.LinkByIndex(d.link.Attrs().Index)
	if err != nil || link.Attrs().Statistics == nil {
		return 0
	}
	return link.Attrs().Statistics.TxDropped
}

// Close removes the device and wakes a blocked ReadBatch. Call Unsteer first.
func (d *Device) Close() error {
	err := d.waiter.Close()
	if err == nil && d.batch != nil {
		d.batch.close()
	}
	return err
}
