package engine

import (
	"cmp"
	"slices"

	"github.com/st2-net/st2/scmp"
)

// checkSuspect asks a neighbor that missed HELLOs about the oldest stream that
// we share (section 3.7.2). If it has kept that one, it has kept them all.
func (e *Engine) checkSuspect(nb *neighbor) {
	if v := nb.oldestEstablished(); nb.suspect && v != nil && (nb.check == nil || nb.check.done) {
		nb.check = e.checkLink(v)
	}
}

func (nb *neighbor) oldestEstablished() *vlink {
	for v := range nb.vlinks.all() {
		if v.remote != 0 {
			return v
		}
	}
	return nil
}

// checkLink asks the far end of v whether it still has the stream.
func (e *Engine) checkLink(v *vlink) *request {
	if v.check != nil && !v.check.done {
		return v.check
	}
	nb := v.neighbor
	v.check = e.request(v, &scmp.Message{Op: scmp.Status}, func(reply *scmp.Message) {
		if reply == nil || reply.Op != scmp.StatusResponse {
			return
		}
		if _, known := scmp.Find[scmp.FlowSpec](reply); known {
			nb.alive = e.now
			nb.suspect = nb.suspect && v != nb.oldestEstablished()
			return
		}
		nb.timerKnown = false
		e.vlinkLost(v)
		e.checkSuspect(nb)
	})
	return v.check
}

// onStatus answers a STATUS (section 4.2.3.16, R8, R18).
func (e *Engine) onStatus(in *inbound) {
	_, hasName := scmp.Find[scmp.Name](in.Message)
	hasHID := in.Options&scmp.OptHID != 0
	var s *stream
	switch {
	case in.RVLId != 0:
		if v := e.findLink(in); v != nil {
			if q, ok := traceQuestionIn(in.Message); ok {
				e.onTraceQuestion(in, v, q)
				return
			}
			s = v.stream
		}
	case hasHID:
		s = e.streamWithHID(in)
		if s != nil && hasName && s.name != in.name || s == nil && len(e.byName[in.name]) > 0 {
			e.reject(in, scmp.InconsistHID)
			return
		}
	default:
		s = e.instanceFor(in)
	}
	reply := &scmp.Message{Op: scmp.StatusResponse, Options: in.Options & scmp.OptQuery}
	if s == nil || s.targets.len() == 0 || in.Options&scmp.OptQuery == 0 && !s.sharedWith(in.from.Via) {
		if hasHID {
			reply.Options, reply.HID = reply.Options|scmp.OptHID, in.HID
		}
		if hasName {
			reply.Params = []scmp.Param{in.name}
		}
	} else {
		s.describe(reply, in.from)
	}
	e.answer(in, nil, reply)
}

// streamWithHID finds the stream that a STATUS means by its HID. A previous hop
// asks about one that we receive under, and a next hop about one that we send under.
func (e *Engine) streamWithHID(in *inbound) *stream {
	received := e.byHID[in.HID]
	named := func(s *stream) bool { return in.name == s.name || in.name == scmp.Name{} }
	if received != nil && named(received) && received.comesFrom(in.from.Via) {
		return received
	}
	for v := range in.from.vlinks.all() {
		if v.hop != nil && slices.Contains(v.hop.holds, in.HID) && named(v.stream) {
			return v.stream
		}
	}
	return received
}

// instanceFor picks the instance of a named stream that the asker most likely means.
func (e *Engine) instanceFor(in *inbound) *stream {
	instances := e.byName[in.name]
	if len(instances) == 0 {
		return nil
	}
	return instances[max(0, slices.IndexFunc(instances, func(s *stream) bool { return s.sharedWith(in.from.Via) }))]
}

func (s *stream) sharedWith(via Via) bool {
	for h := range s.hops.all() {
		if !h.closed && h.neighbor.is(via) {
			return true
		}
	}
	return s.comesFrom(via)
}

// describe fills in a STATUS-RESPONSE, with as many targets as fit.
func (s *stream) describe(reply *scmp.Message, to *neighbor) {
	targets, hids := s.targets.values(), s.hids
	if h := cmp.Or(s.open.get(hopKey{Via: to.Via}), s.open.get(hopKey{Via: to.alias})); h != nil && (s.up == nil || s.up.neighbor != to) {
		targets, hids = h.targets.values(), nil
		if h.hid() != 0 {
			hids = []uint16{h.hid()}
		}
	}
	reply.Params = append([]scmp.Param{s.name, scmp.FlowSpec{Spec: targets[0].spec}}, paramsOf[scmp.Group](targets[0].setup.params)...)
	for i, id := range hids {
		if i == 0 {
			reply.Options, reply.HID = reply.Options|scmp.OptHID, id
		} else {
			reply.Params = append(reply.Params, scmp.HID(id))
		}
	}
	lists, _ := scmp.Lists(namesOf(targets), roomAfter(reply, to.maxPacket()))
	reply.Params = append(reply.Params, lists...)
}
