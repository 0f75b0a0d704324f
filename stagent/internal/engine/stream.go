package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// StreamID is this agent's number for one instance of a stream.
type StreamID uint64

// stream is one passage of a stream through this agent: a previous hop or a
// local program, and the targets that lie beyond.
type stream struct {
	id      StreamID
	name    scmp.Name
	origin  scmp.Origin
	options uint8
	lastRef uint16

	// Exactly one of up and program is set.
	up      *vlink
	program *Opening
	// hids are the HIDs approved for data from the previous hop.
	hids       []uint16
	lastHIDRef stamp
	rejections int
	hidTimer   *timer
	recovery   time.Duration
	// group is where the previous hop may multicast the data.
	group    Group
	groupRef stamp

	groups  []scmp.Group
	fanouts []*fanout

	targets ordered[targetKey, *target]
	// hops includes those that are draining; open only those that take targets.
	hops       ordered[*hop, *hop]
	open       ordered[hopKey, *hop]
	deliveries ordered[Handle, *delivery]
	// resting targets will be asked for again when restTimer fires.
	resting   []*target
	restTimer *timer

	// farewells are the origin's ApplDisconnects that await their ACK, and
	// closeTimer runs while its program awaits them too.
	farewells  ordered[*request, *request]
	closeTimer *timer

	// ended is set when it can gain no more targets, and retired when the last
	// drain is over too.
	ended, retired bool
}

type targetKey struct {
	addr netip.Addr
	sap  string
}

// globalKey names a target whichever way its stream arrives.
type globalKey struct {
	name scmp.Name
	targetKey
}

func (t *target) globalKey() globalKey { return globalKey{t.stream.name, t.targetKey} }

func keyOf(t scmp.Target) targetKey { return targetKey{t.Addr, t.SAP} }

// target is one target of a stream, from this agent's point of view. At any
// time it is with a hop, with a local delivery, or on its way to one.
type target struct {
	stream *stream
	targetKey
	// arrived is its source route as received, and onward what is left of it.
	arrived, onward []scmp.SrcRoute
	setup           *setup
	// spec is the latest FlowSpec from upstream, which came in message asked.
	spec  flowspec.Spec
	asked stamp
	// request is what spec was made from, at the origin only.
	request *flowspec.Request

	hop      *hop
	delivery *delivery
	// parkedOn is the survey, inquiry, hop or stream that it is waiting for.
	parkedOn  any
	timer     *timer
	searching *search
	reverse   *reverse
	// counted is set while it is among its previous hop's pending targets.
	counted, gone bool

	// sent is spec as it went downstream, first in the CONNECT stamped
	// connected, and last in the CONNECT or CHANGE that batch awaits answers to.
	sent      flowspec.Spec
	connected stamp
	batch     *batch
	// stale is set when spec changed while an answer was awaited.
	stale bool

	// acceptance is the latest ACCEPT from downstream.
	acceptance *acceptance
	// reported is the FlowSpec that upstream knows it to have accepted, and
	// answered whether that was in answer to asked.
	reported *flowspec.Spec
	answered bool
	// reporting is the ACCEPT that awaits its ACK.
	reporting *request
}

// setup is what the targets of one CONNECT share.
type setup struct {
	detector netip.Addr
	params   []scmp.Param
	// grants is the LnkReference of a CHANGE: our CHANGE-REQUEST that led to it.
	grants uint16
}

func (t *target) name() scmp.Target { return scmp.Target{Addr: t.addr, SAP: t.sap} }

func namesOf(targets []*target) []scmp.Target {
	names := make([]scmp.Target, len(targets))
	for i, t := range targets {
		names[i] = t.name()
	}
	return names
}

func (e *Engine) newStream(name scmp.Name, origin scmp.Origin, options uint8, params []scmp.Param) *stream {
	return &stream{id: StreamID(e.newID()), name: name, origin: origin, options: options &^ scmp.OptHID, groups: groupsIn[scmp.Group](params)}
}

func (e *Engine) register(s *stream) {
	e.streams.put(s.id, s)
	e.byName[s.name] = append(e.byName[s.name], s)
	e.joinGroups(s)
	e.noteOpened(s)
	e.changed(s)
}

func (e *Engine) addTarget(s *stream, wire scmp.Target, spec flowspec.Spec, shared *setup) *target {
	t := &target{stream: s, targetKey: keyOf(wire), arrived: wire.Routes, onward: wire.Routes, spec: spec, setup: shared}
	s.targets.put(t.targetKey, t)
	return t
}

// remove forgets t, which has already left its hop or delivery.
func (e *Engine) remove(t *target) {
	s := t.stream
	t.gone, t.parkedOn = true, nil
	e.stop(&t.timer)
	e.finish(t.reporting)
	e.closeReverse(t)
	t.settled()
	s.targets.remove(t.targetKey)
	e.agenda.emptied.put(s.id, s)
	if s.program != nil {
		e.changed(s)
	}
}

// retireIfEmpty frees a stream that has no targets, unless its program is
// still there to add some (section 3.4).
func (e *Engine) retireIfEmpty(s *stream) {
	if s.targets.len() > 0 || s.retired || s.program != nil && !s.ended {
		return
	}
	if s.ended = true; s.up != nil {
		e.closeLink(s.up)
		e.stop(&s.hidTimer)
	}
	if rest := slices.DeleteFunc(e.byName[s.name], func(other *stream) bool { return other == s }); len(rest) > 0 {
		e.byName[s.name] = rest
	} else {
		delete(e.byName, s.name)
	}
	if s.hops.len()+s.deliveries.len() > 0 {
		return
	}
	s.retired = true
	e.noteEnded(s)
	e.releaseHIDs(s, s.hids...)
	if s.program != nil {
		e.nameIDs.Release(s.name.ID)
	}
	e.streams.remove(s.id)
	e.leaveGroups(s)
	e.changed(s)
}

// named returns the stream's targets that a message from upstream applies to.
// It leaves out any that were asked for again after the message was sent.
func (e *Engine) named(s *stream, in *inbound) []*target {
	targets := s.targets.values()
	if in.Options&scmp.OptGlobal == 0 {
		targets = lookUp(&s.targets, in.Targets())
	}
	return slices.DeleteFunc(targets, func(t *target) bool { return t.asked.supersedes(in.Reference, e.now) })
}

// lookUp skips unknown targets, which crossing messages explain (section 3.1.9).
func lookUp(in *ordered[targetKey, *target], names []scmp.Target) []*target {
	var found ordered[targetKey, *target]
	for _, name := range names {
		if t := in.get(keyOf(name)); t != nil {
			found.put(t.targetKey, t)
		}
	}
	return found.values()
}
