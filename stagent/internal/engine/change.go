package engine

import (
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// onChange handles a CHANGE (sections 3.3.4 and 4.2.3.4).
func (e *Engine) onChange(in *inbound) {
	v := e.findLink(in)
	if v == nil || v.hop != nil {
		e.reject(in, scmp.NameUnknown)
		return
	}
	spec, err := in.spec().Understand()
	if err != nil {
		e.reject(in, scmp.FlowVerBad)
		return
	}
	if spec.Precedence > in.from.link.MaxPrecedence {
		e.reject(in, scmp.AccessDenied, tooHigh(in.from.link).params()...)
		return
	}
	e.ack(in, v)
	targets := e.named(v.stream, in)
	for _, t := range targets {
		t.asked, t.answered = stamp{in.Reference, e.now}, false
	}
	e.respecify(targets, spec, &setup{detector: in.Detector, params: paramsOf[scmp.UserData](in.Params), grants: in.LnkReference})
}

// respecify gives targets a new FlowSpec. A target has one CONNECT or CHANGE
// outstanding at a time, so one that is yet to answer is changed when it has.
func (e *Engine) respecify(targets []*target, spec flowspec.Spec, shared *setup) {
	var changing []*target
	for _, t := range targets {
		t.spec, t.stale = spec, t.batch != nil
		if s := t.stream; s.up != nil {
			s.recovery = spec.Recovery()
			e.watch(s.up, s.recovery)
		}
		switch {
		case t.delivery != nil:
			e.changeDelivery(t.delivery, shared.params)
		case t.hop != nil && !t.stale && e.readmit(t):
			changing = append(changing, t)
		}
	}
	changing = slices.DeleteFunc(changing, func(t *target) bool { return t.hop == nil })
	for _, group := range groupBy(changing, (*target).messageKey) {
		h := group[0].hop
		m := scmp.Message{Op: scmp.Change, Detector: shared.detector, LnkReference: h.grantPlea(spec, shared)}
		m.Params = append([]scmp.Param{scmp.FlowSpec{Spec: group[0].sent}}, paramsOf[scmp.UserData](shared.params)...)
		e.watch(h.vlink, spec.Recovery())
		split(m, namesOf(group), h.vlink, func(m *scmp.Message, from, to int) { e.await(h, m, group[from:to]) })
	}
}

// readmit reserves for t's new FlowSpec on its hop. If even the limits do not
// fit, the branch is broken and another is sought (section 3.5.6).
func (e *Engine) readmit(t *target) bool {
	h := t.hop
	spec, ok := e.fit(t, h.neighbor, func() *claim { return h.claim })
	if !ok {
		e.abandon(h, []*target{t}, refusal{reason: scmp.CantGetResrc, nextHop: h.neighbor.Addr, offer: &spec})
		return false
	}
	t.sent = spec
	e.reserveFor(t)
	e.agenda.shrunk.put(h, h)
	return true
}

// onChangeRequest relays a CHANGE-REQUEST toward the origin (section 4.2.3.3).
func (e *Engine) onChangeRequest(in *inbound) {
	v := e.findLink(in)
	if v == nil || v.hop == nil {
		e.reject(in, scmp.NameUnknown)
		return
	}
	e.ack(in, v)
	targets := lookUp(&v.hop.targets, in.Targets())
	if in.Options&scmp.OptGlobal != 0 && len(targets) == 0 {
		targets = v.hop.targets.values()
	}
	m := scmp.Message{Op: scmp.ChangeRequest, Options: in.Options, Detector: in.Detector}
	m.Params = append([]scmp.Param{scmp.FlowSpec{Spec: in.spec()}}, paramsOf[scmp.UserData](in.Params)...)
	e.tellUpstream(targets, m)
	v.hop.plea = &plea{ref: in.Reference, relayedAs: v.stream.lastRef, rate: in.spec().Rate(), size: in.spec().Size()}
}

// plea is a CHANGE-REQUEST, kept so that the CHANGE can be linked to it (section 4.2.3.4).
type plea struct {
	ref, relayedAs uint16
	rate           flowspec.Rate
	size           int
}

// grantPlea returns the Reference of the CHANGE-REQUEST that a CHANGE results
// from, or 0. At the origin it does if it gives what was asked.
func (h *hop) grantPlea(spec flowspec.Spec, change *setup) uint16 {
	switch p := h.plea; {
	case p == nil:
	case h.stream.up == nil && spec.Rate() == p.rate && spec.Size() == p.size,
		h.stream.up != nil && change.grants != 0 && change.grants == p.relayedAs:
		h.plea = nil
		return p.ref
	}
	return 0
}

// mtuChanged treats packets that no longer fit as a CHANGE would: their size is
// lowered if the limits allow, and otherwise the branch is repaired. Either way
// the origin hears of it (section 3.5.7).
func (e *Engine) mtuChanged(nb *neighbor) {
	for _, v := range nb.vlinks.values() {
		if e.changed(v.stream); v.hop == nil {
			continue
		}
		tooBig := slices.DeleteFunc(v.hop.targets.values(), func(t *target) bool { return t.sent.Size()+v.stream.headerLen() <= v.maxPacket() })
		for _, group := range groupBy(tooBig, func(t *target) flowspec.Spec { return t.spec }) {
			e.respecify(group, group[0].spec, &setup{})
		}
	}
}
