package engine

import (
	"cmp"
	"slices"

	"github.com/st2-net/st2/hid"
	"github.com/st2-net/st2/scmp"
)

// HID negotiation (section 3.7.4), from the previous hop's side.

const (
	// maxRejections is NHIDAbort.
	maxRejections = 10
	// multicastRounds is how many common HIDs are tried before the next hops that
	// stand in the way get copies of their own.
	multicastRounds = 4
)

// Lanes is the most that an agent divides data into, by HID modulo their number.
// A stream whose new HID leaves the same remainder as the old one stays with one
// reader, and so in order.
const Lanes = 4

// negotiation agrees on one HID with a set of next hops: those of a multicast,
// or else just one. It goes in rounds, each of which waits for all of them.
type negotiation struct {
	members ordered[*hop, *hop]
	// hid is what data goes out with, or 0 before the first agreement.
	hid uint16
	// candidate is on trial, or equals hid. It is 0 if the next hop is to choose.
	candidate uint16
	started   bool
	rejected  []uint16
	// grace runs while packets under the former HID may still be on their way.
	grace *timer
}

// standing is one next hop's part in a negotiation.
type standing struct {
	negotiation *negotiation
	// proposal is the latest CONNECT or HID-CHANGE; answers to others are ignored.
	proposal *request
	// holds are the HIDs that it has approved.
	holds []uint16
	// objects and hints are its answer about the candidate.
	objects bool
	hints   []scmp.FreeHIDs
	// wish is the Reference of a HID-CHANGE-REQUEST that awaits its HID-CHANGE.
	wish uint16
}

// hid is the HID that data goes to this next hop with, or 0.
func (s *standing) hid() uint16 {
	if id := s.negotiation.hid; slices.Contains(s.holds, id) {
		return id
	}
	return 0
}

// negotiateIn moves h to n, or out of its negotiation if n is nil.
func (e *Engine) negotiateIn(h *hop, n *negotiation) {
	if old := h.negotiation; old != nil {
		old.members.remove(h)
		e.agenda.negotiating.put(old, old)
	}
	if n != nil {
		h.negotiation, h.objects, h.hints = n, false, nil
		n.members.put(h, h)
		e.agenda.negotiating.put(n, n)
	}
}

// firstProposal is the HID for a hop's first CONNECT. Where data can never be
// multicast it is 0: the next hop then picks one, and never has to reject it
// (section 3.6.1).
func (e *Engine) firstProposal(h *hop) uint16 {
	n := h.negotiation
	if !n.started {
		if n.started = true; !h.neighbor.link.Peer && h.stream.options&scmp.OptPTP == 0 {
			n.candidate = e.chooseHID(n, nil)
		} else {
			n.candidate = e.pick(h, 0)
		}
	}
	return n.candidate
}

func (e *Engine) pick(h *hop, suggested uint16) uint16 {
	if e.PickHID != nil {
		return e.PickHID(h.neighbor.Via, suggested)
	}
	return suggested
}

// chooseHID picks a HID that the hints all offer, or failing that any.
func (e *Engine) chooseHID(n *negotiation, hints []scmp.FreeHIDs) uint16 {
	unusable := n.unusable()
	usable := func(id uint16) bool { return !slices.Contains(unusable, id) }
	keepsOrder := func(id uint16) bool { return usable(id) && (n.hid == 0 || id%Lanes == n.hid%Lanes) }
	id, ok := hid.Choose(hints, keepsOrder)
	if !ok {
		id, ok = hid.Choose(hints, usable)
	}
	for !ok {
		id = e.random16()
		ok = id >= hid.First && keepsOrder(id)
	}
	if picked := e.pick(n.members.first.value, id); picked == 0 || usable(picked) {
		return picked
	}
	return id
}

// unusable lists the HIDs that were rejected, and those that would give a next
// hop that hears the stream's multicast a second copy.
func (n *negotiation) unusable() []uint16 {
	ids, first := slices.Clone(n.rejected), n.members.first.value
	if len(first.stream.fanouts) == 0 {
		return ids
	}
	for h := range first.stream.hops.all() {
		if other := h.negotiation; other != n && h.neighbor.link == first.neighbor.link {
			ids = append(append(ids, other.hid, other.candidate), h.holds...)
		}
	}
	return ids
}

// propose sends a HID-CHANGE.
func (e *Engine) propose(h *hop, options uint8, id uint16) {
	m := &scmp.Message{Op: scmp.HIDChange, Options: options, HID: id, LnkReference: h.wish}
	h.wish = 0
	h.proposal = e.request(h.vlink, m, func(reply *scmp.Message) { e.proposalAnswered(h, reply) })
}

func (e *Engine) proposalAnswered(h *hop, reply *scmp.Message) {
	r, n := h.proposal, h.negotiation
	approved := reply != nil && reply.Op == scmp.HIDApprove && reply.HID >= hid.First && (r.HID == 0 || r.HID == reply.HID)
	adding, deleting := r.Op == scmp.HIDChange && r.Options == scmp.OptAdd, r.Op == scmp.HIDChange && r.Options == scmp.OptDelete
	switch {
	case reply != nil && deleting:
		h.holds = slices.DeleteFunc(h.holds, func(id uint16) bool { return id == r.HID })
	case approved && adding:
		h.holds = append(h.holds, reply.HID)
	case approved:
		if h.holds = []uint16{reply.HID}; n.candidate == 0 && r.HID == 0 && !slices.Contains(n.unusable(), reply.HID) {
			n.candidate = reply.HID
		}
	case reply != nil && (reply.Op == scmp.HIDReject || adding):
		h.objects = r.HID == n.candidate
	default:
		e.abandon(h, h.targets.values(), refusal{reason: scmp.HIDNegFails, nextHop: h.neighbor.Addr})
		return
	}
	if hint, ok := scmp.Find[scmp.FreeHIDs](reply); ok {
		h.hints = []scmp.FreeHIDs{hint}
	}
	if !deleting {
		e.reportAll(h)
	}
	e.agenda.negotiating.put(n, n)
}

// reportAll passes on the ACCEPTs that were waiting for h to be ready.
func (e *Engine) reportAll(h *hop) {
	if h.ready() {
		e.changed(h.stream)
		for _, t := range h.targets.values() {
			e.report(t)
		}
	}
}

// negotiate takes the next step, if the last one is over (Figures 18 to 20).
func (e *Engine) negotiate(n *negotiation) {
	members := n.members.values()
	if len(members) == 0 {
		e.stop(&n.grace)
		return
	}
	if n.grace.Running() || slices.ContainsFunc(members, func(h *hop) bool { return !h.proposal.done }) {
		return
	}
	if n.candidate == 0 || slices.ContainsFunc(members, func(h *hop) bool { return h.objects }) {
		if !e.nextCandidate(n, members) {
			return
		}
	}
	if !e.deleteUnused(n, members) && !e.offerCandidate(n, members) && n.hid != n.candidate {
		e.adopt(n, members)
	}
	if f := members[0].fanout; f != nil {
		e.activate(f)
	}
}

// nextCandidate reports false if it changed the membership instead.
func (e *Engine) nextCandidate(n *negotiation, members []*hop) bool {
	n.rejected = append(n.rejected, n.candidate)
	var hints []scmp.FreeHIDs
	var stuck []*hop
	for _, h := range members {
		if hints = append(hints, h.hints...); h.hid() == 0 && (h.objects || n.hid != 0) {
			stuck = append(stuck, h)
		}
		h.objects, h.hints = false, nil
	}
	switch multicast := members[0].fanout != nil; {
	case n.hid != 0 && len(stuck) == 0:
		// Nobody needs the change.
		n.candidate, n.rejected = n.hid, nil
	case len(stuck) == 0 || len(n.rejected) < multicastRounds || !multicast && len(n.rejected) < maxRejections:
		n.candidate = e.chooseHID(n, hints)
	case multicast:
		n.candidate, n.rejected = cmp.Or(n.hid, n.candidate), nil
		for _, h := range stuck {
			e.copyInstead(h)
		}
		return false
	default:
		e.abandon(stuck[0], stuck[0].targets.values(), refusal{reason: scmp.HIDNegFails, nextHop: stuck[0].neighbor.Addr})
		return false
	}
	return true
}

// deleteUnused reports whether there was any HID to withdraw. Until one is in
// use there is no need: the next proposal replaces the last.
func (e *Engine) deleteUnused(n *negotiation, members []*hop) (sent bool) {
	for _, h := range members {
		if i := slices.IndexFunc(h.holds, func(id uint16) bool { return id != n.hid && id != n.candidate }); i >= 0 && n.hid != 0 {
			e.propose(h, scmp.OptDelete, h.holds[i])
			sent = true
		}
	}
	return sent
}

// offerCandidate reports whether anyone still had to be asked. A next hop that
// is getting data takes it as a second HID, so that no packet is lost.
func (e *Engine) offerCandidate(n *negotiation, members []*hop) (sent bool) {
	for _, h := range members {
		switch {
		case slices.Contains(h.holds, n.candidate):
			continue
		case h.hid() != 0:
			e.propose(h, scmp.OptAdd, n.candidate)
		default:
			e.propose(h, 0, n.candidate)
		}
		sent = true
	}
	return sent
}

func (e *Engine) adopt(n *negotiation, members []*hop) {
	if n.hid != 0 {
		e.after(&n.grace, drainTime, func() { e.agenda.negotiating.put(n, n) })
	}
	n.hid, n.rejected = n.candidate, nil
	e.changed(members[0].stream)
	for _, h := range members {
		e.reportAll(h)
	}
}

// onHIDChangeRequest grants a next hop's wish for another HID (section
// 4.2.3.11), unless a negotiation is under way.
func (e *Engine) onHIDChangeRequest(in *inbound) {
	v := e.findLink(in)
	if v == nil || v.hop == nil {
		e.reject(in, scmp.NameUnknown)
		return
	}
	h, n := v.hop, v.hop.negotiation
	switch {
	case in.HID < hid.First:
		e.reject(in, scmp.InvalidHID)
	case h.hid() == 0 || n.hid != n.candidate || n.grace.Running() || !h.proposal.done,
		in.HID == n.hid || slices.Contains(n.unusable(), in.HID):
		e.reject(in, scmp.HIDNegFails)
	case in.Options&scmp.OptDelete != 0:
		h.wish = in.Reference
		e.propose(h, scmp.OptDelete, in.HID)
	default:
		h.wish, n.candidate = in.Reference, in.HID
		e.agenda.negotiating.put(n, n)
	}
}
