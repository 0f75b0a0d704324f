package engine

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// refusal is why a target is not served, as a REFUSE or DISCONNECT carries it.
type refusal struct {
	reason scmp.Reason
	// detector is unset for a refusal of our own.
	detector netip.Addr
	// nextHop is the neighbor that the detector could not get through to, and
	// offer the most that it could have carried there.
	nextHop netip.Addr
	offer   *flowspec.Spec
	// passed holds end-to-end parameters, by pointer so that refusals compare.
	passed *[]scmp.Param
}

func refusalIn(m *scmp.Message) refusal {
	why := refusal{reason: m.Reason, detector: m.Detector}.with(endToEnd(m))
	if next, ok := scmp.Find[scmp.NextHop](m); ok {
		why.nextHop = next.Addr
	}
	if offer, ok := scmp.Find[scmp.FlowSpec](m); ok {
		why.offer = &offer.Spec
	}
	return why
}

func (r refusal) with(params []scmp.Param) refusal {
	if len(params) > 0 {
		r.passed = &params
	}
	return r
}

func (r refusal) params() []scmp.Param {
	if r.passed == nil {
		return nil
	}
	return *r.passed
}

// refused is a REFUSE that is yet to be sent for one target.
type refused struct {
	*target
	why refusal
	// linked is the request that it answers, or 0 if that has had its answer.
	linked uint16
}

// refuse drops t, which has already left its hop or delivery, and says so upstream.
func (e *Engine) refuse(t *target, why refusal) {
	s, linked := t.stream, t.asked.ref
	if t.answered && (t.reporting == nil || t.reporting.done) {
		linked = 0
	}
	e.noteRefused(t, why)
	e.remove(t)
	if s.up != nil {
		e.agenda.refused = append(e.agenda.refused, refused{t, why, linked})
		return
	}
	event := Event{
		Kind: TargetRefused, Stream: s.id, Target: t.name(), Reason: why.reason,
		Detector: cmp.Or(why.detector, s.name.Addr), NextHop: why.nextHop, Params: why.params(),
	}
	if why.offer != nil {
		event.Spec = *why.offer
	}
	e.emit(event)
}

func (e *Engine) sendRefusals() {
	all := e.agenda.refused
	e.agenda.refused = nil
	type message struct {
		stream *stream
		why    refusal
		offer  flowspec.Spec
		linked uint16
	}
	for _, group := range groupBy(all, func(r refused) message {
		key := message{stream: r.stream, why: r.why, linked: r.linked}
		if r.why.offer != nil {
			key.offer, key.why.offer = *r.why.offer, nil
		}
		return key
	}) {
		up, why := group[0].stream.up, group[0].why
		m := scmp.Message{Op: scmp.Refuse, Reason: why.reason, Detector: why.detector, LnkReference: group[0].linked}
		m.Params = slices.Clone(why.params())
		if why.nextHop.IsValid() {
			m.Params = append(m.Params, scmp.NextHop{Addr: why.nextHop})
		}
		if why.offer != nil {
			m.Params = append(m.Params, scmp.FlowSpec{Spec: *why.offer})
		}
		names := make([]scmp.Target, len(group))
		for i, r := range group {
			names[i] = r.name()
		}
		split(m, names, up, func(m *scmp.Message, _, _ int) { e.request(up, m, nil) })
	}
}

// onRefuse handles a REFUSE (sections 3.1.9 and 3.3.3).
func (e *Engine) onRefuse(in *inbound) {
	v := e.findLink(in)
	e.ack(in, v)
	if v == nil || v.hop == nil {
		return
	}
	e.acknowledgedBy(in, v)
	why := refusalIn(in.Message)
	for _, t := range lookUp(&v.hop.targets, in.Targets()) {
		switch {
		case in.LnkReference != 0 && t.connected.supersedes(in.LnkReference, e.now),
			t.acceptance != nil && t.acceptance.received.supersedes(in.Reference, e.now):
			// It is about an earlier time that t was in the stream.
		case why.reason == scmp.StreamExists:
			e.insist(t, why)
		case t.mayGoAround(why):
			if up := t.stream.up; t.acceptance == nil && up != nil {
				e.refusedBy.put(e.now, t.refusedKey(v.neighbor.Via), deadEnd{why, up.neighbor.Via, e.now})
			}
			e.reroute([]*target{t}, why)
		default:
			e.detach(t)
			e.refuse(t, why)
		}
	}
}

// mayGoAround reports whether another route could get past a refusal. Codes
// that come from the target itself, and unknown ones, are final.
func (t *target) mayGoAround(why refusal) bool {
	switch why.reason {
	case scmp.CantGetResrc, scmp.HIDNegFails, scmp.RetransTimeout, scmp.AcceptTimeout, scmp.RouteInconsist,
		scmp.NoRouteToAgent, scmp.NoRouteToDest, scmp.NoRouteToHost, scmp.NoRouteToNet,
		scmp.RestartLocal, scmp.RemoteRestart, scmp.FlowVerBad, scmp.UserDataSize, scmp.DropExcdMTU:
		return true
	case scmp.AccessDenied:
		// A router's policy holds only for the link that it was asked on.
		return why.detector != t.addr
	case scmp.RouteLoop:
		// It goes back to whoever started the search (section 3.5.3).
		return t.stream.program != nil || t.hasNews()
	}
	return interrupts(why.reason)
}
