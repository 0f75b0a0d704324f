package stagent

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/st2-net/st2/stagent/internal/engine"
)

// IsLocal, NextHops, Source and Address make the host an engine.Network.

func (h *host) IsLocal(addr netip.Addr) bool {
	return addr == h.config.Address || h.routes.IsLocal(addr)
}

// NextHops gives the peers that cover dest, most specific first, or else the
// kernel's routes through configured links.
func (h *host) NextHops(dest netip.Addr) []engine.Via {
	var ways []engine.Via
	bits := map[engine.Via]int{}
	for _, peer := range h.config.Peers {
		if best := peer.covers(dest); best >= 0 {
			via := engine.Via{Link: h.peers[peer.Address].ID, Addr: peer.Address}
			ways, bits[via] = append(ways, via), best
		}
	}
	if len(ways) > 0 {
		slices.SortStableFunc(ways, func(a, b engine.Via) int { return cmp.Compare(bits[b], bits[a]) })
		return h.neverToPlainText(ways)
	}
	for _, next := range h.routes.NextHops(dest) {
		if l := cmp.Or(h.peers[next.Addr], h.byIndex[next.Index]); l != nil {
			ways = append(ways, engine.Via{Link: l.ID, Addr: next.Addr})
		}
	}
	return ways
}

// neverToPlainText removes the peers without a key that come after one that has.
// Whoever could silence that one would otherwise get to read its streams.
func (h *host) neverToPlainText(ways []engine.Via) (kept []engine.Via) {
	afterKey := false
	for _, via := range ways {
		if _, keyed := h.keys[via.Addr]; keyed || !afterKey {
			kept, afterKey = append(kept, via), keyed
		}
	}
	return kept
}

// covers returns the length of the longest of p's prefixes that holds dest, or -1.
func (p Peer) covers(dest netip.Addr) int {
	if dest == p.Address {
		return dest.BitLen()
	}
	best := -1
	for _, prefix := range p.Routes {
		if prefix.Contains(dest) {
			best = max(best, prefix.Bits())
		}
	}
	return best
}

func (h *host) Source(to engine.Via) netip.Addr { return h.adjacency(to).source }

func (h *host) Address(dest netip.Addr) netip.Addr {
	switch ways := h.NextHops(dest); {
	case h.config.Address.IsValid():
		return h.config.Address
	case h.routes.IsLocal(dest):
		return dest
	case len(ways) > 0:
		return h.Source(ways[0])
	}
	for _, l := range h.overlayLinks() {
		if l.Up {
			return l.ownName
		}
	}
	return h.anyAddress()
}

func (h *host) anyAddress() netip.Addr {
	for _, i := range h.routes.Interfaces() {
		if len(i.Addrs) > 0 && !i.Loopback && !h.isDevice(i.Index) {
			return i.Addrs[0].Addr()
		}
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}
