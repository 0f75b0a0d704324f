package tun

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/kernel"
)

// Our filters are known by their class id, so that a later agent can clear up
// after one that crashed. The id also records whether the qdisc is ours.
const (
	markOwnQdisc    = 0x5354_0001
	markSharedQdisc = 0x5354_0002
	firstPriority   = 0x5354
	// maxAddresses bounds the filters that all traffic passes. Protocol 5 to
	// further addresses is read from a socket.
	maxAddresses = 16
)

// Steer redirects to the device the unicast ST data that arrives for this host
// on an Ethernet interface: native, or protocol 5 to one of addrs. Control
// messages, fragments and frames for others go their usual way. It replaces any
// earlier steering there, and leaves the operator's filters alone.
func (d *Device) Steer(index int, own encap.MAC, addrs []netip.Addr) error {
	if err := d.steer(index, own, addrs); err != nil {
		_ = Unsteer(index)
		return kernel.Explain("add tc filters (clsact, u32 and mirred)", err, "CAP_NET_ADMIN")
	}
	return nil
}

func (d *Device) steer(index int, own encap.MAC, addrs []netip.Addr) error {
	if err := Unsteer(index); err != nil {
		return err
	}
	mark := uint32(markOwnQdisc)
	if err := netlink.QdiscAdd(clsact(index)); errors.Is(err, unix.EEXIST) {
		mark = markSharedQdisc
	} else if err != nil {
		return err
	}
	others, err := filters(index, netlink.HANDLE_MIN_INGRESS)
	if err != nil {
		return err
	}
	attrs := netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_IP, Priority: firstPriority}
	for slices.ContainsFunc(others, func(f netlink.Filter) bool { return f.Attrs().Priority == attrs.Priority }) {
		attrs.Priority++
	}
	for _, r := range rules(own, addrs[:min(len(addrs), maxAddresses)]) {
		filter := &netlink.U32{FilterAttrs: attrs, ClassId: mark, Sel: &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL, Keys: r.keys}}
		if r.redirect {
			filter.Actions = []netlink.Action{netlink.NewMirredAction(d.link.Attrs().Index)}
		}
		if err := netlink.FilterAdd(filter); err != nil {
			return err
		}
	}
	return nil
}

type rule struct {
	keys     []netlink.TcU32Key
	redirect bool
}

// rules are tried in order. u32 cannot say "not zero", so each carrier first
// has a rule that lets HID 0 pass. Offsets count from the network header.
func rules(own encap.MAC, addrs []netip.Addr) []rule {
	type keys = []netlink.TcU32Key
	be := binary.BigEndian
	toUs := keys{{Off: -16, Mask: 0xffff, Val: uint32(be.Uint16(own[:]))}, {Off: -12, Mask: 0xffffffff, Val: be.Uint32(own[2:])}}
	version5 := keys{{Off: 0, Mask: 0xf0000000, Val: 0x50000000}}
	protocol5 := keys{{Off: 8, Mask: 0x00ff0000, Val: 0x00050000}, {Off: 0, Mask: 0xff000000, Val: 0x45000000}, {Off: 4, Mask: 0x3fff}}
	all := []rule{
		{slices.Concat(version5, keys{{Off: 4, Mask: 0xffff0000}}), false},
		{slices.Concat(version5, toUs), true},
		{slices.Concat(protocol5, keys{{Off: 24, Mask: 0xffff0000}}), false},
	}
	for _, addr := range addrs {
		all = append(all, rule{slices.Concat(protocol5, keys{{Off: 16, Mask: 0xffffffff, Val: be.Uint32(addr.AsSlice())}}, toUs), true})
	}
	return all
}

// Unsteer removes what Steer added to an interface, in this process or an
// earlier one. The qdisc stays if it was there before or has gained other filters.
func Unsteer(index int) error {
	ingress, err := filters(index, netlink.HANDLE_MIN_INGRESS)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(ingress, func(f netlink.Filter) bool { return markOf(f) != 0 })
	if i < 0 {
		return nil
	}
	ours := *ingress[i].Attrs()
	ours.Handle = 0 // all of this priority
	if err := netlink.FilterDel(&netlink.U32{FilterAttrs: ours}); err != nil {
		return err
	}
	egress, err := filters(index, netlink.HANDLE_MIN_EGRESS)
	shared := slices.ContainsFunc(ingress, func(f netlink.Filter) bool { return f.Attrs().Priority != ours.Priority })
	if err != nil || shared || len(egress) > 0 || markOf(ingress[i]) != markOwnQdisc {
		return err
	}
	return netlink.QdiscDel(clsact(index))
}

func markOf(f netlink.Filter) uint32 {
	if u32, ok := f.(*netlink.U32); ok && (u32.ClassId == markOwnQdisc || u32.ClassId == markSharedQdisc) {
		return u32.ClassId
	}
	return 0
}

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

func filters(index int, parent uint32) (list []netlink.Filter, err error) {
	const attempts = 5
	for range attempts {
		list, err = netlink.FilterList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}, parent)
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return list, err
}
