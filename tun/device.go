// Package tun binds a TUN device, and steers the ST data that arrives on other
// interfaces into it. Both need CAP_NET_ADMIN.
//
// The device is only read. The kernel refuses version 5 written to a TUN, so
// packets leave through package encap.
package tun

import (
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/st2-net/st2/internal/kernel"
)

const (
	// queueLen holds a few tenths of a second of a fast stream, for the times
	// that the agent is not scheduled.
	queueLen = 8192
	// maxMTU lets in whatever the steered interfaces can receive.
	maxMTU = 0xffff
)

// Device is a TUN device. It goes away when it is closed or the process dies.
type Device struct {
	queues []*Queue
	link   netlink.Link
}

// Open creates a device with one or more queues, and brings it up.
func Open(name string, queues int) (*Device, error) {
	// Otherwise we would join another agent's device, and take some of its packets.
	if link, err := netlink.LinkByName(name); err == nil && queues > 1 && link.Type() == "tuntap" {
		return nil, inUse(name)
	}
	d := &Device{}
	for range queues {
		q, err := openQueue(name, queues > 1)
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
func (d *Device) Close() (err error) {
	for _, q := range d.queues {
		err = errors.Join(err, q.close())
	}
	return err
}
