package engine

import (
	"slices"
	"time"

	"github.com/st2-net/st2/hid"
	"github.com/st2-net/st2/scmp"
)

// HID negotiation (section 3.7.4).

const (
	// maxRejections is NHIDAbort.
	maxRejections = 10
	// maxHIDs bounds the HIDs of one stream; the RFC asks for at least two.
	maxHIDs = 4
	// minHIDRest is the least time before a freed HID is used again. It outlasts
	// a CONNECT that the previous hop may be sending on the link that we closed.
	minHIDRest = 10 * time.Second
)

// negotiation is the previous hop's side.
type negotiation struct {
	// hid is the HID that data goes out with, or 0 if none is agreed yet.
	hid uint16
	// proposal is the latest CONNECT or HID-CHANGE; answers to others are ignored.
	proposal *request
	rejected []uint16
}

// firstProposal is the HID for a hop's first CONNECT. Where data can never be
// multicast it is 0: the next hop then picks one, and never has to reject it
// (section 3.6.1).
func (e *Engine) firstProposal(h *hop) uint16 {
	if e.PickHID != nil {
		return e.PickHID(h.neighbor.Via)
	}
	if h.neighbor.link.Peer || h.stream.options&scmp.OptPTP != 0 {
		return 0
	}
	return e.randomHID(nil)
}

func (e *Engine) randomHID(avoid []uint16) uint16 {
	for {
		if id := e.random16(); id >= hid.First && !slices.Contains(avoid, id) {
			return id
		}
	}
}

// chooseHID picks a HID that the hints all offer, or failing that any.
func (e *Engine) chooseHID(hints []scmp.FreeHIDs, avoid []uint16) uint16 {
	if id, ok := hid.Choose(hints, func(id uint16) bool { return !slices.Contains(avoid, id) }); ok {
		return id
	}
	return e.randomHID(avoid)
}

// propose sends a HID-CHANGE.
func (e *Engine) propose(h *hop, m *scmp.Message) {
	m.Op = scmp.HIDChange
	e.finish(h.proposal)
	var r *request
	r = e.request(h.vlink, m, func(reply *scmp.Message) { e.proposalAnswered(h, r, reply) })
	h.proposal = r
}

func (e *Engine) proposalAnswered(h *hop, r *request, reply *scmp.Message) {
	if h.closed || r != h.proposal {
		return
	}
	approved := reply != nil && reply.Op == scmp.HIDApprove
	switch {
	case r.Op == scmp.HIDChange && r.Options&scmp.OptDelete != 0:
	case approved && reply.HID >= hid.First && (r.HID == 0 || r.HID == reply.HID):
		old := h.hid
		e.useHID(h, reply.HID)
		if r.Op == scmp.HIDChange && r.Options&scmp.OptAdd != 0 && old != 0 && old != h.hid {
			e.propose(h, &scmp.Message{Options: scmp.OptDelete, HID: old})
		}
	case h.hid != 0 && reply != nil:
		// The HID in use still stands.
	case reply != nil && reply.Op == scmp.HIDReject && len(h.rejected)+1 < maxRejections:
		h.rejected = append(h.rejected, r.HID)
		e.propose(h, &scmp.Message{HID: e.chooseHID(hintsIn(reply), h.rejected)})
	default:
		e.abandon(h, h.targets.values(), refusal{reason: scmp.HIDNegFails, nextHop: h.neighbor.Addr})
	}
}

func hintsIn(m *scmp.Message) []scmp.FreeHIDs {
	if hint, ok := scmp.Find[scmp.FreeHIDs](m); ok {
		return []scmp.FreeHIDs{hint}
	}
	return nil
}

func (e *Engine) useHID(h *hop, id uint16) {
	h.hid, h.rejected = id, nil
	e.changed(h.stream)
	for _, t := range h.targets.values() {
		e.report(t)
	}
}

// onHIDChangeRequest grants a next hop's wish for another HID (section
// 4.2.3.11). A replacement is made by adding and then deleting, so that no
// packet is lost between the two.
func (e *Engine) onHIDChangeRequest(in *inbound) {
	v := e.findLink(in)
	switch {
	case v == nil || v.hop == nil:
		e.reject(in, scmp.NameUnknown)
	case in.HID < hid.First:
		e.reject(in, scmp.InvalidHID)
	case !v.hop.proposal.done || in.Options&scmp.OptDelete != 0 && in.HID == v.hop.hid:
		e.reject(in, scmp.HIDNegFails)
	case in.Options&scmp.OptDelete != 0:
		e.propose(v.hop, &scmp.Message{Options: scmp.OptDelete, HID: in.HID, LnkReference: in.Reference})
	default:
		e.propose(v.hop, &scmp.Message{Options: scmp.OptAdd, HID: in.HID, LnkReference: in.Reference})
	}
}

// onHIDChange is the next hop's side (section 4.2.3.12).
func (e *Engine) onHIDChange(in *inbound) {
	v := e.findLink(in)
	switch {
	case v == nil || v.hop != nil:
		e.reject(in, scmp.NameUnknown)
	case v.stream.lastHIDRef.supersedes(in.Reference, e.now):
		// Only the last HID-CHANGE counts.
	case in.Options&scmp.OptDelete != 0:
		v.stream.lastHIDRef = stamp{in.Reference, e.now}
		e.releaseHIDs(v.stream, in.HID)
		e.answer(in, v, &scmp.Message{Op: scmp.HIDApprove, Params: []scmp.Param{in.name}})
	case in.Options&scmp.OptAdd != 0 && len(v.stream.hids) >= maxHIDs:
		e.reject(in, scmp.TooManyHIDs)
	default:
		e.answerProposal(v.stream, in)
	}
}

// answerProposal approves or rejects the HID in a CONNECT or HID-CHANGE.
func (e *Engine) answerProposal(s *stream, in *inbound) {
	s.lastHIDRef = stamp{in.Reference, e.now}
	id, ok := e.claimHID(s, in.HID)
	if !ok {
		if s.rejections++; s.rejections >= maxRejections && len(s.hids) == 0 {
			e.sever(s.targets.values(), refusal{reason: scmp.HIDNegFails})
			return
		}
		e.answer(in, s.up, &scmp.Message{Op: scmp.HIDReject, HID: in.HID, Params: []scmp.Param{s.name, e.hids.Hint(in.HID)}})
		return
	}
	if in.Op == scmp.Connect || in.Options&scmp.OptAdd == 0 {
		e.releaseHIDs(s, slices.DeleteFunc(slices.Clone(s.hids), func(other uint16) bool { return other == id })...)
	}
	e.answer(in, s.up, &scmp.Message{Op: scmp.HIDApprove, HID: id, Params: []scmp.Param{s.name}})
	for _, t := range s.targets.values() {
		e.report(t)
	}
}

// claimHID takes id for s, or any free HID if id is 0.
func (e *Engine) claimHID(s *stream, id uint16) (claimed uint16, ok bool) {
	switch {
	case slices.Contains(s.hids, id):
		return id, true
	case id == 0:
		id, ok = e.hids.TakeFrom(e.random16())
	default:
		ok = e.hids.Take(id)
	}
	if ok {
		s.hids, e.byHID[id] = append(s.hids, id), s
		e.changed(s)
	}
	return id, ok
}

// releaseHIDs stops taking data under ids. The previous hop may go on sending
// until it hears of that or misses our HELLOs, so they rest before another
// stream may have them.
func (e *Engine) releaseHIDs(s *stream, ids ...uint16) {
	for _, id := range slices.Clone(ids) {
		if e.byHID[id] != s {
			continue
		}
		delete(e.byHID, id)
		s.hids = slices.DeleteFunc(s.hids, func(other uint16) bool { return other == id })
		e.changed(s)
		e.restHID(id, s.up, max(minHIDRest, 2*s.recovery))
	}
}

func (e *Engine) restHID(id uint16, v *vlink, rest time.Duration) {
	var slot *timer
	e.after(&slot, rest, func() {
		if v.closed && v.requests.len() > 0 {
			// The previous hop has yet to acknowledge the REFUSE.
			e.restHID(id, v, rest)
		} else {
			e.hids.Release(id)
		}
	})
}
