package engine

import (
	"net/netip"
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// acceptance is a target's ACCEPT, which travels to the origin unchanged.
type acceptance struct {
	spec     flowspec.Spec
	options  uint8
	detector netip.Addr
	params   []scmp.Param
	// received stamps the next hop's Reference for it.
	received stamp
}

// onAccept handles an ACCEPT (sections 3.1.7 and 3.1.8).
func (e *Engine) onAccept(in *inbound) {
	v := e.findLink(in)
	var targets []*target
	if v != nil && v.hop != nil {
		targets = slices.DeleteFunc(lookUp(&v.hop.targets, in.Targets()), func(t *target) bool {
			return t.batch != nil && t.batch.Reference != in.LnkReference && t.acceptance == nil
		})
	}
	if len(targets) == 0 {
		e.reject(in, scmp.LnkRefUnknown)
		return
	}
	e.ack(in, v)
	for _, t := range targets {
		if t.batch == nil || t.batch.Reference != in.LnkReference {
			// It repeats an answer that we have.
			continue
		}
		e.acknowledgedBy(in, v)
		e.answered(t, true)
		e.accepted(t, &acceptance{in.spec(), in.Options, in.Detector, endToEnd(in.Message), stamp{in.Reference, e.now}})
	}
}

// acknowledgedBy stops the retransmission of a request whose answer overtook
// its ACK. Nothing stands in for a HID-APPROVE (R15).
func (e *Engine) acknowledgedBy(in *inbound, v *vlink) {
	if r := v.requests.get(in.LnkReference); r != nil && !r.proposesHID() && (r.Op == scmp.Connect || r.Op == scmp.Change) {
		e.complete(r, in.Message)
	}
}

func (e *Engine) accepted(t *target, a *acceptance) {
	if t.stream.program != nil && t.stream.clashesWith(a) {
		e.sever([]*target{t}, refusal{reason: scmp.AccessDenied}.saying("this target and an earlier one disagree on timestamps"))
		return
	}
	e.noteAccepted(t, a)
	t.acceptance, t.searching = a, nil
	if t.stream.program != nil {
		e.changed(t.stream)
	}
	if t.stale {
		e.respecify([]*target{t}, t.spec, t.setup)
	}
	e.report(t)
}

// clashesWith reports whether a requires timestamps where another target forbids
// them, or the reverse. All targets get the same packets.
func (s *stream) clashesWith(a *acceptance) bool {
	tsr := a.options & scmp.OptTimestamps
	return (tsr == timestampsNever || tsr == timestampsAlways) && slices.ContainsFunc(s.targets.values(), func(t *target) bool {
		return t.acceptance != nil && t.acceptance.options&scmp.OptTimestamps == timestampsNever+timestampsAlways-tsr
	})
}

// report passes t's ACCEPT upstream once HIDs are agreed on both sides of this
// agent (section 3.7.4). After a repair upstream hears nothing, unless the new
// path gives less or more (section 3.7.2).
func (e *Engine) report(t *target) {
	s, a := t.stream, t.acceptance
	if a == nil || t.batch != nil || t.hop != nil && !t.hop.ready() || s.up != nil && len(s.hids) == 0 {
		return
	}
	was, answered := t.reported, t.answered
	t.reported, t.answered = &a.spec, true
	t.settled()
	switch {
	case !answered:
		e.sendAccept(t)
	case was.Size() != a.spec.Size() || was.Rate() != a.spec.Rate() || was.BestEffort() != a.spec.BestEffort():
		m := scmp.Message{Op: scmp.Notify, Reason: scmp.FailureRecovery, Params: []scmp.Param{scmp.FlowSpec{Spec: a.spec}}}
		e.tellUpstream([]*target{t}, m)
	}
}

func (e *Engine) sendAccept(t *target) {
	s, a := t.stream, t.acceptance
	if s.program != nil {
		e.emit(Event{Kind: TargetAccepted, Stream: s.id, Target: t.name(), Spec: a.spec, Options: a.options, Detector: a.detector, Params: a.params})
		return
	}
	m := &scmp.Message{Op: scmp.Accept, Options: a.options, LnkReference: t.asked.ref, Detector: a.detector}
	m.Params = append([]scmp.Param{scmp.FlowSpec{Spec: a.spec}, scmp.TargetList{t.name()}}, a.params...)
	e.finish(t.reporting)
	t.reporting = e.request(s.up, m, func(reply *scmp.Message) {
		t.reporting = nil
		switch {
		case reply != nil && reply.Op == scmp.Ack, m.LnkReference != t.asked.ref:
		case reply == nil:
			e.sever([]*target{t}, refusal{reason: scmp.AcceptTimeout})
		case reply.Reason == scmp.LnkRefUnknown:
			// Upstream has given up on this path, perhaps for another.
			e.release([]*target{t}, refusal{reason: scmp.FailureRecovery})
			e.remove(t)
		default:
			e.sever([]*target{t}, refusal{reason: reply.Reason})
		}
	})
}
