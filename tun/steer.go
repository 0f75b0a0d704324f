package tun

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/kernel"
)

// maxAddresses bounds the filters that all traffic passes. Protocol 5 to
// further addresses is read from a socket.
const maxAddresses = 16

// Steer redirects to the device the unicast ST data that arrives for this host
// on an Ethernet interface: native, or protocol 5 to one of addrs. Control
// messages, fragments and frames for others go their usual way. It replaces any
// earlier steering there, and leaves the operator's filters alone.
func (d *Device) Steer(index int, own encap.MAC, addrs []netip.Addr) error {
	if err := d.replace(index, ingress, rules(own, addrs[:min(len(addrs), maxAddresses)])); err != nil {
		_ = Unsteer(index)
		return kernel.Explain("add tc filters (clsact, u32 and mirred)", err, "CAP_NET_ADMIN")
	}
	return nil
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

// Unsteer removes what Steer added to an interface, in this process or an earlier one.
func Unsteer(index int) error { return remove(index, ingress, 0) }

// Divert redirects to the device what the host sends out of an interface from
// any of addrs to any of groups. Routes cannot do that: Linux sends the multicast
// of a bound or connected socket by the interface that has its source address.
// It replaces any earlier diversion there, and misses no packet that both cover.
func (d *Device) Divert(index int, addrs []netip.Addr, groups []netip.Prefix) error {
	var all []rule
	for _, addr := range addrs[:min(len(addrs), maxAddresses)] {
		for _, group := range groups {
			all = append(all, rule{[]netlink.TcU32Key{
				{Off: 16, Mask: ^uint32(0) << (32 - group.Bits()), Val: binary.BigEndian.Uint32(group.Addr().AsSlice())},
				{Off: 12, Mask: 0xffffffff, Val: binary.BigEndian.Uint32(addr.AsSlice())},
				{Off: 0, Mask: 0xf0000000, Val: 0x40000000},
			}, true})
		}
	}
	if err := d.replace(index, egress, all); err != nil {
		_ = Undivert(index)
		return kernel.Explain("add tc filters (clsact, u32 and mirred)", err, "CAP_NET_ADMIN")
	}
	return nil
}

// Undivert removes what Divert added to an interface, in this process or an earlier one.
func Undivert(index int) error { return remove(index, egress, 0) }
