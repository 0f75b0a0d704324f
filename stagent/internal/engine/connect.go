package engine

import (
	"net/netip"
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// onConnect handles a CONNECT (sections 3.1.5, 3.1.6, 3.3.1 and 4.2.3.5).
func (e *Engine) onConnect(in *inbound) {
	v := e.findLink(in)
	wanted := slices.DeleteFunc(in.Targets(), func(t scmp.Target) bool { return e.wasWithdrawn(in, t) })
	if reason := e.vetConnect(in, v, wanted); reason != scmp.NoError {
		e.reject(in, reason)
		return
	}
	if clashing := e.clashes(in, v, wanted); len(clashing) > 0 {
		e.rejectClash(in, clashing)
		return
	}
	if v == nil && reached(e.streams.len(), e.Limits.Streams) {
		e.reject(in, scmp.CantGetResrc, overLimit("max-streams", e.Limits.Streams).params()...)
		return
	}
	if v == nil {
		if v = e.openUplink(in); v == nil {
			e.reject(in, scmp.CantGetResrc)
			return
		}
	}

	s := v.stream
	spec, err := in.spec().Understand()
	shared := &setup{detector: in.Detector, params: e.recordRoute(in)}
	hopeful := s.targets.len() > 0
	for _, wire := range wanted {
		if t := s.targets.get(keyOf(wire)); t != nil {
			e.askedAgain(t, in, spec)
			continue
		}
		t := e.addTarget(s, wire, spec, shared)
		t.asked = stamp{in.Reference, e.now}
		why, ok := refusal{reason: scmp.FlowVerBad}, err == nil
		if ok {
			why, ok = e.vetTarget(t)
		}
		if ok {
			why, ok = e.openReverse(t, in)
		}
		if !ok {
			e.refuse(t, why)
			continue
		}
		hopeful = hopeful || !e.isLocal(t) || e.expects(t)
		e.rest(t, e.chaseDelay(t))
	}
	e.noteGroup(s, in)
	switch {
	case !hopeful:
		// The REFUSE is acknowledgment enough (Figure 10, R15).
	case in.Options&scmp.OptHID != 0:
		e.answerProposal(s, in)
	default:
		e.ack(in, v)
	}
	e.awaitHID(s)
}

// vetConnect finds the faults for which a CONNECT is ignored as a whole.
func (e *Engine) vetConnect(in *inbound, v *vlink, wanted []scmp.Target) scmp.Reason {
	switch {
	case e.stopping:
		return scmp.STAgentFailure
	case e.restarted():
		return scmp.RestartLocal
	case in.from.restartedUntil > e.now:
		return scmp.RemoteRestart
	case v != nil && v.hop != nil:
		return scmp.ProtocolError
	case v == nil && (in.RVLId != 0 || len(wanted) == 0 || e.uplinks[uplinkKey{in.from.Via, in.SVLId}] != nil):
		return scmp.NameUnknown
	}
	ptp, count := in.Options&scmp.OptPTP != 0, len(wanted)
	if v != nil {
		ptp = ptp || v.stream.options&scmp.OptPTP != 0
		count += v.stream.targets.len() - len(lookUp(&v.stream.targets, wanted))
	}
	if ptp && count > 1 {
		return scmp.PTPError
	}
	return scmp.NoError
}

// clashes returns the targets that the stream already reaches through this
// agent by another link: a loop, or a repair that came before the news of the
// failure (R1). The old link is checked at once, in case it is the latter (R22).
func (e *Engine) clashes(in *inbound, v *vlink, wanted []scmp.Target) []*target {
	var clashing []*target
	for _, other := range e.byName[in.name] {
		if v != nil && other == v.stream {
			continue
		}
		before := len(clashing)
		for _, wire := range wanted {
			if t := other.targets.get(keyOf(wire)); t != nil && sameRoutes(t.arrived, wire.Routes) {
				clashing = append(clashing, t)
			}
		}
		if len(clashing) > before && other.up != nil {
			e.checkLink(other.up)
		}
	}
	return clashing
}

// rejectClash lists the clashing targets. If this agent is itself asking a next
// hop for them, its own CONNECT has come round, and waiting will not help. Nor
// will it at the origin, which has no previous hop to lose. It then names that
// next hop, which spares the sender its retries.
func (e *Engine) rejectClash(in *inbound, clashing []*target) {
	params, _ := scmp.Lists(namesOf(clashing), in.from.maxPacket())
	if !slices.ContainsFunc(clashing, func(t *target) bool { return t.hop == nil || t.acceptance != nil && t.stream.up != nil }) {
		params = append(params, scmp.NextHop{Addr: clashing[0].hop.neighbor.Addr})
	}
	e.reject(in, scmp.StreamExists, params...)
}

func (e *Engine) openUplink(in *inbound) *vlink {
	origin, _ := scmp.Find[scmp.Origin](in.Message)
	s := e.newStream(in.name, origin, in.Options, in.Params)
	s.recovery = in.spec().Recovery()
	var ok bool
	if s.up, ok = e.openLink(s, in.from, in.SVLId, s.recovery); ok {
		e.register(s)
	}
	return s.up
}

// askedAgain handles a known target on its own link: the sender is waiting
// for an answer linked to the new Reference (R2).
func (e *Engine) askedAgain(t *target, in *inbound, spec flowspec.Spec) {
	if t.asked.supersedes(in.Reference, e.now) {
		return
	}
	t.asked, t.answered = stamp{in.Reference, e.now}, false
	if out, ok := scmp.Find[scmp.RHID](in.Message); ok && t.reverse != nil && out >= 4 {
		t.reverse.out = uint16(out)
		e.reverseChanged(t.reverse)
	}
	if demands(spec) != demands(t.spec) && spec.Precedence <= in.from.link.MaxPrecedence {
		e.respecify([]*target{t}, spec, t.setup)
	}
	e.report(t)
}

// recordRoute returns a CONNECT's end-to-end parameters, with this agent added
// to any RecordRoute that has room (R17).
func (e *Engine) recordRoute(in *inbound) []scmp.Param {
	params := withoutReverse(endToEnd(in.Message))
	for i, p := range params {
		if route, ok := p.(scmp.RecordRoute); ok && route.Used < len(route.Slots) {
			route.Slots[route.Used] = e.Network.Source(in.from.Via)
			route.Used++
			params[i] = route
		}
	}
	return params
}

// followRoute takes this agent off the front of t's source route. It reports
// false if a strict route names another agent (section 4.2.2.14).
func (e *Engine) followRoute(t *target) bool {
	routes := slices.DeleteFunc(slices.Clone(t.arrived), func(r scmp.SrcRoute) bool { return len(r.Hops) == 0 })
	for first := true; len(routes) > 0 && !routes[0].IP; first = false {
		if !e.Network.IsLocal(routes[0].Hops[0]) {
			if first && routes[0].Strict && t.stream.up != nil {
				return false
			}
			break
		}
		if routes[0].Hops = routes[0].Hops[1:]; len(routes[0].Hops) == 0 {
			routes = routes[1:]
		}
	}
	t.onward = routes
	return true
}

// toward is the address to route by: the next agent on the source route, or
// else the target. A strict route may name any of that agent's addresses, so
// only the agent that receives it can tell whether it was followed.
func (t *target) toward() netip.Addr {
	for _, r := range t.onward {
		if !r.IP {
			return r.Hops[0]
		}
	}
	return t.addr
}

// ipRoute is the list of IP routers on the way to the next agent, if t has one,
// and rest what that agent is told.
func (t *target) ipRoute() (route scmp.SrcRoute, rest []scmp.SrcRoute) {
	route.IP = true
	for rest = t.onward; len(rest) > 0 && rest[0].IP; rest = rest[1:] {
		route.Strict = rest[0].Strict && (route.Strict || len(route.Hops) == 0)
		route.Hops = append(route.Hops, rest[0].Hops...)
	}
	return route, rest
}

func (e *Engine) isLocal(t *target) bool {
	_, rest := t.ipRoute()
	return len(rest) == 0 && e.Network.IsLocal(t.addr)
}

func sameRoutes(a, b []scmp.SrcRoute) bool {
	return slices.EqualFunc(a, b, func(x, y scmp.SrcRoute) bool {
		return x.IP == y.IP && x.Strict == y.Strict && slices.Equal(x.Hops, y.Hops)
	})
}
