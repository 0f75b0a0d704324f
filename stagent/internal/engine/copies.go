package engine

import (
	"slices"

	"github.com/st2-net/st2/scmp"
)

// The way out of a multicast, for next hops that it cannot serve.

// copyInstead takes h out of its fanout. It needs a reservation of its own, and
// a HID of its own, lest it get the multicast too. A founder that is getting
// its copy keeps both, and the others leave: together if they can.
func (e *Engine) copyInstead(h *hop) {
	f, l := h.fanout, h.neighbor.link
	switch h.solo = true; {
	case f == nil:
		return
	case h == f.founder && !f.active:
		if e.refound(f) {
			return
		}
		for _, other := range f.members.values() {
			if other != h {
				e.copyInstead(other)
			}
		}
		e.leaveFanout(h)
		return
	case h.closed:
		e.endDrain(h)
		return
	}
	e.negotiateApart(f.negotiation, h)
	e.leaveFanout(h)
	if e.vacate(&h.share); l.ledger.Available(nil) >= h.rate {
		e.enter(&h.share, nil, l, poolKey{})
		return
	}
	// Asking afresh lowers the FlowSpec, preempts or refuses, as is right.
	targets := h.targets.values()
	e.abandon(h, targets, refusal{reason: scmp.CantGetResrc, nextHop: h.neighbor.Addr})
	for _, t := range targets {
		t.search().tried, t.search().setback = nil, refusal{}
	}
	h.neighbor.deafUntil = e.now + deafMemory
}

// refound carries f on without its founder, under a new HID and a new claim. It
// reports false if too few are left for that, or the link has no room.
func (e *Engine) refound(f *fanout) bool {
	founder, l := f.founder, f.founder.neighbor.link
	others := slices.DeleteFunc(f.members.values(), func(h *hop) bool { return h == founder })
	room := l.ledger.Available(founder.claim) - founder.rate
	if len(others) < 2 || slices.ContainsFunc(others, func(h *hop) bool { return h.closed || h.rate > room }) {
		return false
	}
	f.founder, f.negotiation = others[0], e.negotiateApart(f.negotiation, others...)
	e.leaveFanout(founder)
	for _, h := range others {
		e.vacate(&h.share)
	}
	for _, h := range others {
		e.enter(&h.share, f.founder.claim, l, poolKey{})
	}
	return true
}

// negotiateApart moves hops to a new negotiation, for a HID that none has had.
func (e *Engine) negotiateApart(from *negotiation, hops ...*hop) *negotiation {
	n := &negotiation{started: true, rejected: []uint16{from.hid, from.candidate}}
	for _, h := range hops {
		n.rejected = append(n.rejected, h.holds...)
		e.negotiateIn(h, n)
	}
	// The length of this list counts rounds, so each HID is in it once.
	n.rejected = slices.Compact(slices.Sorted(slices.Values(n.rejected)))
	n.candidate = e.chooseHID(n, nil)
	return n
}
