package engine

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/st2-net/st2/hid"
	"github.com/st2-net/st2/scmp"
)

// HID negotiation (section 3.7.4), from the next hop's side.

const (
	// maxHIDs bounds the HIDs of one stream; the RFC asks for at least two.
	maxHIDs = 4
	// minHIDRest is the least time before a freed HID is used again. It outlasts
	// a CONNECT that the previous hop may be sending on the link that we closed.
	minHIDRest = 10 * time.Second
	// proposalPatience is how long a stream goes without a HID before its previous
	// hop is asked about it. It outlasts the retries of a HID-CHANGE.
	proposalPatience = 5 * time.Second
)

// RequestHID asks the previous hop to move a stream to another HID (section
// 4.2.3.11). If id is 0, any free one will do.
func (e *Engine) RequestHID(now time.Duration, stream StreamID, id uint16) error {
	e.now = now
	s := e.streams.get(stream)
	if s == nil || s.up == nil || s.ended {
		return errors.New("the stream has no previous hop here: ask at a router or a target")
	}
	free, ok := e.hids.TakeFrom(cmp.Or(id, e.freeInLane(s)))
	if e.hids.Release(free); !ok || id != 0 && free != id {
		return fmt.Errorf("HID %d is not free: choose another from %d up", id, hid.First)
	}
	e.request(s.up, &scmp.Message{Op: scmp.HIDChangeRequest, HID: free}, nil)
	return nil
}

// freeInLane looks for a free HID that keeps s with the same reader. It returns
// some other start for a search if that is hard to find.
func (e *Engine) freeInLane(s *stream) uint16 {
	const attempts = 64
	id := e.random16()
	for i := 0; i < attempts && len(s.hids) > 0; i++ {
		if id = e.random16()/Lanes*Lanes + s.hids[0]%Lanes; e.hids.Take(id) {
			e.hids.Release(id)
			break
		}
	}
	return id
}

// onHIDChange is the next hop's side (section 4.2.3.12).
func (e *Engine) onHIDChange(in *inbound) {
	v := e.findLink(in)
	if v != nil {
		// It may be the answer to a HID-CHANGE-REQUEST (R15).
		if r := v.requests.get(in.LnkReference); r != nil && r.Op == scmp.HIDChangeRequest {
			e.finish(r)
		}
	}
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
	approval := &scmp.Message{Op: scmp.HIDApprove, HID: id, Params: []scmp.Param{s.name}}
	if s.group != (Group{}) {
		approval.Params = append(approval.Params, e.hids.Hint(id))
	}
	e.answer(in, s.up, approval)
	for _, t := range s.targets.values() {
		e.report(t)
	}
}

// awaitHID checks that the previous hop still has s, for as long as s has no HID.
// No ACCEPT goes upstream until then, so nothing else would reveal that the
// CONNECT was a stray copy of one that its sender has given up.
func (e *Engine) awaitHID(s *stream) {
	if len(s.hids) == 0 && !s.hidTimer.Running() {
		e.after(&s.hidTimer, proposalPatience, func() {
			e.checkLink(s.up)
			e.awaitHID(s)
		})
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
		e.stop(&s.hidTimer)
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
		if slices.ContainsFunc(v.requests.values(), (*request).mustArrive) {
			// The sender may be yet to hear that it should stop.
			e.restHID(id, v, rest)
		} else {
			e.hids.Release(id)
		}
	})
}
