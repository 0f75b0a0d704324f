package engine

import (
	"fmt"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

const (
	// drainTime is how long data still flows after ApplDisconnect, because the
	// DISCONNECT may have overtaken it.
	drainTime = time.Second
	// endToEndTimeout is ToEnd2End (R6).
	endToEndTimeout = 5 * time.Second
	// silenceTimeout is when a next hop that has not answered a first CONNECT is
	// bypassed or reported. ToEnd2End ends before the CONNECT's retries do, so
	// without this the origin would never learn where its stream stopped.
	silenceTimeout = 2500 * time.Millisecond
	// gateDelay lets the DISCONNECT of a silent target get ahead of the data
	// that its program sends on hearing of it. Until then, hops that the target
	// shared with others forward nothing (section 4.1).
	gateDelay = 250 * time.Millisecond
)

// hop is a stream's branch to one next-hop agent.
type hop struct {
	*vlink
	targets ordered[targetKey, *target]
	// connecting is the first CONNECT. Further targets are parked until it is
	// acknowledged, so that the next hop never meets an addition first.
	connecting *request
	parked     []*target
	timer      *timer

	key      hopKey
	standbys []*neighbor
	// plea is the latest CHANGE-REQUEST from the next hop that no CHANGE has granted.
	plea *plea

	share
	standing
	membership
	// accepted opens the hop to data: a CONNECT is fully answered, and by at
	// least one ACCEPT (section 4.1). It lasts while some target has accepted.
	accepted bool
}

// hopKey tells a stream's hops apart. Two IP source routes to one agent are two hops.
type hopKey struct {
	Via
	route string
}

func (t *target) hopKey(via Via) hopKey {
	if route, _ := t.ipRoute(); len(route.Hops) > 0 {
		return hopKey{via, fmt.Sprint(route)}
	}
	return hopKey{Via: via}
}

// batch is the targets of one CONNECT or CHANGE that are yet to answer.
type batch struct {
	*request
	targets   []*target
	waiting   int
	anyAccept bool
	deadline  *timer
}

// ready reports whether data could reach the next hop.
func (h *hop) ready() bool {
	f := h.fanout
	return h.hid() != 0 && (f == nil || f.active && h.verified || !f.active && h == f.founder)
}

func (h *hop) forwarding() bool { return h.accepted && h.ready() }

func (h *hop) multicast() bool { return h.fanout != nil && h.fanout.active }

func (h *hop) branch() Branch {
	nb := h.neighbor
	b := Branch{To: nb.Via, Carrier: nb.sendsOn(), HID: h.hid(), MaxPacket: h.maxPacket(), Rate: h.charged, Route: h.route}
	h.claim.shareOut(&b)
	return b
}

func (e *Engine) openHop(t *target, nb *neighbor, recovery time.Duration) *hop {
	s := t.stream
	v, ok := e.openLink(s, nb, 0, recovery)
	if !ok {
		return nil
	}
	h := &hop{vlink: v, key: t.hopKey(nb.Via)}
	v.route, _ = t.ipRoute()
	v.hop, h.share.hop = h, h
	s.open.put(h.key, h)
	s.hops.put(h, h)
	e.negotiateIn(h, &negotiation{})
	e.findStandbys(h, t)
	return h
}

// sendConnects asks the next hop for targets that have just been attached.
func (e *Engine) sendConnects(h *hop, targets []*target) {
	for _, group := range groupBy(targets, (*target).messageKey) {
		first := group[0]
		m := scmp.Message{Op: scmp.Connect, Options: h.stream.options, Detector: first.setup.detector}
		m.Params = slices.Concat([]scmp.Param{h.stream.origin, scmp.FlowSpec{Spec: first.sent}}, first.reverse.connectParams(), first.setup.params)
		if h.fanout != nil && h.connecting == nil {
			m.Params = append(m.Params, h.fanout.param())
		}
		wire := namesOf(group)
		for i, t := range group {
			_, wire[i].Routes = t.ipRoute()
		}
		split(m, wire, h.vlink, func(m *scmp.Message, from, to int) { e.sendConnect(h, m, group[from:to]) })
	}
}

// messageKey is equal for targets that can share a CONNECT or CHANGE.
func (t *target) messageKey() any {
	return struct {
		*hop
		*setup
		*reverse
		flowspec.Spec
		repair bool
	}{t.hop, t.setup, t.reverse, t.sent, t.repairing()}
}

func (e *Engine) sendConnect(h *hop, m *scmp.Message, targets []*target) {
	if roomAfter(m, h.maxPacket()) < nameLen {
		why := refusal{reason: scmp.DropExcdMTU, nextHop: h.neighbor.Addr}
		if _, ok := scmp.Find[scmp.UserData](m); ok {
			why.reason = scmp.UserDataSize
		}
		e.tryElsewhere(targets, why)
		return
	}
	if h.remote == 0 && h.connecting != nil {
		for _, t := range targets {
			e.detach(t)
			t.parkedOn, h.parked = h, append(h.parked, t)
		}
		return
	}
	if targets[0].repairing() {
		m.Detector = e.Network.Source(h.neighbor.Via)
	}
	if h.connecting == nil {
		m.Options, m.HID = m.Options|scmp.OptHID, e.firstProposal(h)
	}
	b := e.await(h, m, targets)
	for _, t := range targets {
		t.connected = stamp{m.Reference, e.now}
	}
	if h.connecting == nil {
		if h.connecting, h.proposal = b.request, b.request; h.fanout != nil {
			h.telling = b.request
		}
		e.after(&h.timer, silenceTimeout, func() { e.hopSilent(h) })
	}
}

// await sends a CONNECT or CHANGE, and expects an answer from each target.
func (e *Engine) await(h *hop, m *scmp.Message, targets []*target) *batch {
	b := &batch{targets: targets, waiting: len(targets)}
	for _, t := range targets {
		t.batch = b
	}
	b.request = e.request(h.vlink, m, func(reply *scmp.Message) { e.batchAcknowledged(h, b, reply) })
	return b
}

func (b *batch) unanswered() []*target {
	return slices.DeleteFunc(slices.Clone(b.targets), func(t *target) bool { return t.batch != b })
}

func (e *Engine) batchAcknowledged(h *hop, b *batch, reply *scmp.Message) {
	switch {
	case reply == nil:
		e.hopUnresponsive(h, b)
	case reply.Op == scmp.ErrorInRequest:
		e.batchRejected(h, b, reply)
	default:
		if targets := b.unanswered(); len(targets) > 0 && (h.stream.program != nil || targets[0].repairing()) {
			// A repair may have to outwait the old path (R22).
			wait := endToEndTimeout
			if targets[0].repairing() {
				wait = max(wait, targets[0].spec.Recovery()+2*time.Second)
			}
			e.after(&b.deadline, wait, func() { e.targetsSilent(b.unanswered()) })
		}
		if b.proposesHID() {
			e.groupTold(h, b.request)
			e.proposalAnswered(h, reply)
		}
	}
}

// answered takes t out of the batch that awaits it.
func (e *Engine) answered(t *target, accepted bool) {
	b, h := t.batch, t.hop
	if b == nil {
		return
	}
	t.batch, b.anyAccept = nil, b.anyAccept || accepted
	if b.waiting--; b.waiting > 0 {
		return
	}
	if e.stop(&b.deadline); !b.proposesHID() {
		e.finish(b.request)
	}
	if b.anyAccept && !h.accepted {
		h.accepted = true
		e.changed(h.stream)
	}
}

func (e *Engine) hopEstablished(h *hop) {
	e.stop(&h.timer)
	e.unpark(h.parked, h)
	h.parked = nil
}

// detach takes t off its hop, and closes the hop behind the last target.
func (e *Engine) detach(t *target) { e.detachAll([]*target{t}, false) }

// detachAll is detach for targets of one hop, which may then drain.
func (e *Engine) detachAll(targets []*target, drain bool) {
	h := targets[0].hop
	for _, t := range targets {
		e.answered(t, false)
		h.targets.remove(t.targetKey)
		e.releaseReverseHID(t)
		t.hop, t.acceptance = nil, nil
	}
	if h.targets.len() > 0 {
		e.agenda.shrunk.put(h, h)
		if drain && h.forwarding() {
			e.after(&h.timer, drainTime, func() { e.shutIfUnaccepted(h) })
		} else if !h.timer.Running() {
			e.shutIfUnaccepted(h)
		}
		return
	}
	e.closeHop(h)
	if drain && h.forwarding() {
		h.neighbor.link.draining.put(h, h)
		e.after(&h.timer, drainTime, func() { e.endDrain(h) })
	} else {
		e.endDrain(h)
	}
}

// shutIfUnaccepted stops the data on a hop whose targets are all yet to accept.
// The next hop may never have heard of them, and so have freed the HID. After a
// clean restart it would give that to another stream at once (R20).
func (e *Engine) shutIfUnaccepted(h *hop) {
	if !h.accepted {
		return
	}
	for t := range h.targets.all() {
		if t.acceptance != nil {
			return
		}
	}
	h.accepted = false
	e.changed(h.stream)
}

func (e *Engine) closeHop(h *hop) {
	nb := h.neighbor
	e.retireHop(h)
	e.closeLink(h.vlink)
	e.hopEstablished(h)
	e.negotiateIn(h, nil)
	e.dismissStandbys(h)
	if h.remote == 0 && nb.shunnedUntil > e.now && nb.vlinks.len() == 0 {
		// The survey went unanswered too, so its result was only a guess.
		nb.carrier = Auto
	}
}

// retireHop makes further targets open a new hop to the same neighbor.
func (e *Engine) retireHop(h *hop) {
	if s := h.stream; s.open.get(h.key) == h {
		s.open.remove(h.key)
	}
}

func (e *Engine) endDrain(h *hop) {
	s, l := h.stream, h.neighbor.link
	e.stop(&h.timer)
	l.draining.remove(h)
	e.vacate(&h.share)
	e.leaveFanout(h)
	s.hops.remove(h)
	e.changed(s)
	e.agenda.emptied.put(s.id, s)
}
