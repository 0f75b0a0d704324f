package route

import (
	"net/netip"
	"slices"
)

// A NextHop is one way toward a destination.
type NextHop struct {
	Index int        // of the outgoing interface
	Addr  netip.Addr // the gateway, or the destination if that is on the link

	// Source is the address of ours to speak from: one on the interface in
	// Addr's subnet, else the route's preferred source, else any on the
	// interface, else any of the host's outside 127.0.0.0/8. It is invalid if
	// there is none.
	Source netip.Addr

	MTU  int // the route's if that is set and smaller, else the interface's
	Bits int // the length of the route's prefix
}

// NextHops returns the best way to dest in the main table, and then every
// alternative: longer prefixes first, then lower metrics, then the kernel's
// order. Each pair of interface and neighbor appears once.
//
// Hops that are dead, on an interface that is not up, or through an IPv6
// gateway are left out. A blackhole, unreachable, prohibit or throw route ends
// the list. The cost does not depend on the size of the table.
func (t *Table) NextHops(dest netip.Addr) []NextHop {
	if dest = dest.Unmap(); !dest.Is4() {
		return nil
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	var found []NextHop
	for bits := 32; bits >= 0; bits-- {
		for _, r := range t.routes[prefixOf(dest.As4(), bits)] {
			if !r.unicast {
				return found
			}
			found = t.appendHops(found, r, dest, bits)
		}
	}
	return found
}

func (t *Table) appendHops(found []NextHop, r entry, dest netip.Addr, bits int) []NextHop {
	var preferred netip.Addr
	if r.source != (ip4{}) {
		preferred = r.source.addr()
	}
	for _, h := range r.hops {
		l := t.links.byIndex[int(h.index)]
		if h.unusable || l == nil || !l.up() {
			continue
		}
		next := NextHop{Index: l.index, Addr: dest, MTU: l.mtu, Bits: bits}
		if h.gateway != (ip4{}) {
			next.Addr = h.gateway.addr()
		}
		if slices.ContainsFunc(found, func(n NextHop) bool { return n.Index == next.Index && n.Addr == next.Addr }) {
			continue
		}
		if r.mtu != 0 {
			next.MTU = min(next.MTU, int(r.mtu))
		}
		next.Source = t.links.source(l, next.Addr, preferred)
		found = append(found, next)
	}
	return found
}
