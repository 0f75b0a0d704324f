package engine

import (
	"cmp"
	"log/slog"
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// onNotify handles a NOTIFY (sections 3.5.2, 3.5.7 and 4.2.3.14).
func (e *Engine) onNotify(in *inbound) {
	v := e.findLink(in)
	e.ack(in, v)
	if v == nil {
		return
	}
	if v.hop == nil {
		e.noteGroup(v.stream, in)
		return
	}
	why := refusalIn(in.Message)
	if why.reason == scmp.RouteBack {
		// Our next hops are the operator's choice, so the stream stays.
		e.noteNeighbor(slog.LevelInfo, "neighbor sends a stream back onto its link: a route straight there would save a copy",
			v.neighbor, "stream", in.name, "next_hop", why.nextHop)
		return
	}
	targets := lookUp(&v.hop.targets, in.Targets())
	if len(in.Targets()) == 0 {
		targets = v.hop.targets.values()
	}
	for _, t := range targets {
		if why.offer != nil && t.acceptance != nil {
			e.revise(t, *why.offer)
		}
	}
	m := scmp.Message{Op: scmp.Notify, Reason: in.Reason, Detector: in.Detector}
	m.Params = slices.DeleteFunc(slices.Clone(in.Params), func(p scmp.Param) bool {
		switch p.(type) {
		case scmp.Name, scmp.TargetList, scmp.HID:
			return true
		}
		return false
	})
	e.tellUpstream(targets, m)
}

// tellUpstream sends a NOTIFY or CHANGE-REQUEST about targets of one stream to
// the previous hop, or at the origin to the program.
func (e *Engine) tellUpstream(targets []*target, m scmp.Message) {
	if len(targets) == 0 {
		return
	}
	s := targets[0].stream
	if s.up != nil {
		split(m, namesOf(targets), s.up, func(m *scmp.Message, _, _ int) { e.request(s.up, m, nil) })
		return
	}
	why := refusalIn(&m)
	event := Event{
		Kind: TargetNotified, Stream: s.id, Reason: why.reason,
		Detector: cmp.Or(why.detector, s.name.Addr), NextHop: why.nextHop, Params: why.params(),
	}
	if m.Op == scmp.ChangeRequest {
		event.Kind = ChangeRequested
	}
	if why.offer != nil {
		event.Spec = *why.offer
	}
	for _, t := range targets {
		if why.reason == scmp.RetransTimeout {
			// It explains the silence, should ToEnd2End run out.
			t.search().explain(why)
			continue
		}
		event.Target = t.name()
		e.emit(event)
	}
}

// revise records what the path to an accepted target now gives.
func (e *Engine) revise(t *target, spec flowspec.Spec) {
	revised := *t.acceptance
	revised.spec = spec
	if t.acceptance = &revised; t.reported != nil {
		t.reported = &revised.spec
	}
	e.changed(t.stream)
}
