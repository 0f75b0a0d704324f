// Package tun binds a TUN device, and steers the ST data that arrives on other
// interfaces into it. Both need CAP_NET_ADMIN.
//
// The kernel refuses version 5 written to a TUN, so ST packets leave through
// package encap.
package tun

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/songgao/water"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
)

const (
	// queueLen holds a few tenths of a second of a fast stream, for the times
	// that the agent is not scheduled.
	queueLen = 8192
	// maxMTU lets in whatever the steered interfaces can receive.
	maxMTU = 0xffff
	// alias marks the devices that Open has made.
	alias = "st-agent"
)

// Device is a TUN device. Unless it is persistent, it goes away when it is
// closed or the process dies.
type Device struct {
	queues []*Queue
	link   netlink.Link
	// borrowed is set if the operator made the device.
	borrowed bool

	// closing keeps Write from using a descriptor that has been given back.
	closing sync.RWMutex
	closed  bool
}

// Open creates a device with one or more queues, and brings it up. If a
// persistent one has that name and no user, Open takes it as it is, which may
// be with one queue.
func Open(name string, queues int) (*Device, error) {
	d, settings := &Device{}, water.PlatformSpecificParams{Name: name, MultiQueue: queues > 1}
	if link, err := netlink.LinkByName(name); err == nil {
		old, isTUN := link.(*netlink.Tuntap)
		// The kernel would let us join another agent's queues, and take some of its packets.
		if !isTUN || old.Queues > 0 {
			return nil, inUse(name)
		}
		d.borrowed, settings.Persist = old.Alias != alias, true
		if settings.MultiQueue = old.Flags&netlink.TUNTAP_MULTI_QUEUE != 0; !settings.MultiQueue {
			queues = 1
		}
	}
	for range queues {
		q, err := openQueue(settings)
		if err != nil {
			return nil, errors.Join(err, d.Close())
		}
		d.queues = append(d.queues, q)
	}
	if err := d.configure(name); err != nil {
		return nil, errors.Join(kernel.Explain("set up TUN device "+name, err, "CAP_NET_ADMIN"), d.Close())
	}
	if queues > 1 {
		d.queues[0].shareByHID()
	}
	return d, nil
}

func inUse(name string) error {
	return fmt.Errorf("cannot create TUN device %s: the name is in use (choose another)", name)
}

func (d *Device) configure(name string) (err error) {
	if d.link, err = netlink.LinkByName(name); err != nil {
		return err
	}
	if !d.borrowed {
		if err := netlink.LinkSetAlias(d.link, alias); err != nil {
			return err
		}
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

// Queues must each be read. All of a stream's packets go to one of them.
func (d *Device) Queues() []*Queue { return slices.Clone(d.queues) }

// Name is the device's name.
func (d *Device) Name() string { return d.link.Attrs().Name }

// Index is the device's interface index.
func (d *Device) Index() int { return d.link.Attrs().Index }

// SetPersistent says whether the device outlives its user, and with it the
// routes and the group memberships on it. One that the operator made always does.
func (d *Device) SetPersistent(persistent bool) error {
	value := 0
	if persistent || d.borrowed {
		value = 1
	}
	return unix.IoctlSetInt(d.queues[0].fd, unix.TUNSETPERSIST, value)
}

// Write has the host receive an IP packet on the device. Any goroutine may call it.
func (d *Device) Write(packet []byte) error {
	d.closing.RLock()
	defer d.closing.RUnlock()
	if d.closed {
		return net.ErrClosed
	}
	_, err := unix.Write(d.queues[0].fd, packet)
	return err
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

// Close wakes a blocked ReadBatch. Call Unsteer first.
func (d *Device) Close() (err error) {
	d.closing.Lock()
	d.closed = true
	d.closing.Unlock()
	for _, q := range d.queues {
		err = errors.Join(err, q.close())
	}
	return err
}

// Remove deletes a persistent device that Open made and that has no user.
// It reports whether there was a device of that name.
func Remove(name string) (found bool, err error) {
	link, err := netlink.LinkByName(name)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return false, nil
	} else if err != nil {
		return false, kernel.Explain("look for "+name, err, "CAP_NET_ADMIN")
	}
	device, isTUN := link.(*netlink.Tuntap)
	switch {
	case !isTUN || device.Alias != alias:
		return true, fmt.Errorf("st-agent did not make %s, so it stays: to remove it, run ip link del %s", name, name)
	case device.Queues > 0 || device.RawFlags&unix.IFF_LOWER_UP != 0:
		return true, fmt.Errorf("an agent is using %s: stop it first", name)
	}
	if err := netlink.LinkDel(link); err != nil {
		return true, kernel.Explain("remove "+name, err, "CAP_NET_ADMIN")
	}
	return true, nil
}
