package engine

import (
	"slices"
	"time"

	"github.com/st2-net/st2/scmp"
)

const (
	// NConnect, and every other N of section 4.3, count retransmissions (R6, R7).
	connectRetries = 5
	otherRetries   = 3
	// window bounds the requests to one neighbor that are on their first try,
	// so that thousands of streams failing at once do not overrun its socket.
	window = 128
)

// request is a message that is sent until it is acknowledged (section 3.7.6).
type request struct {
	link *vlink
	*scmp.Message
	// then receives the acknowledgment or error, or nil if none came.
	then func(reply *scmp.Message)

	firstSent time.Duration
	wait      time.Duration
	resent    bool
	timer     *timer

	inWindow, owed, done bool
}

type requestKey struct{ vlid, ref uint16 }

func (r *request) key() requestKey { return requestKey{r.link.local, r.Reference} }

// mustArrive marks the requests whose loss would leave state behind in the
// neighbor. Where the RFC gives up on them, we keep them until it is heard from.
func (r *request) mustArrive() bool { return r.Op == scmp.Disconnect || r.Op == scmp.Refuse }

// travelsOn marks a trace's questions, whose answers tell nothing of one hop's round trip.
func (r *request) travelsOn() bool { return r.Op == scmp.Status && r.Options&scmp.OptQuery != 0 }

func (r *request) patience() time.Duration {
	if r.Op == scmp.Connect {
		return (connectRetries + 1) * initialTimeout
	}
	return (otherRetries + 1) * initialTimeout
}

// request gives m a Reference and the stream's Name, and starts sending it.
func (e *Engine) request(v *vlink, m *scmp.Message, then func(reply *scmp.Message)) *request {
	s := v.stream
	s.lastRef = max(1, s.lastRef+1)
	m.Reference, m.SVLId = s.lastRef, v.local
	m.Params = append([]scmp.Param{s.name}, m.Params...)
	r := &request{link: v, Message: m, then: then}
	e.finish(e.requests[r.key()])
	e.requests[r.key()] = r
	v.requests.put(m.Reference, r)
	e.start(r)
	return r
}

func (e *Engine) start(r *request) {
	nb := r.link.neighbor
	r.owed = false
	switch {
	case r.done:
	case r.Op == scmp.Status:
		// It decides whether the neighbor is alive, so it waits for nothing.
		e.sendFirst(r)
	default:
		nb.backlog = append(nb.backlog, r)
		e.sendBacklog(nb)
	}
}

func (e *Engine) sendBacklog(nb *neighbor) {
	for len(nb.backlog) > 0 && nb.inFlight < window {
		r := nb.backlog[0]
		nb.backlog[0], nb.backlog = nil, nb.backlog[1:]
		if !r.done {
			r.inWindow = true
			nb.inFlight++
			e.sendFirst(r)
		}
	}
}

func (e *Engine) sendFirst(r *request) {
	r.firstSent, r.wait = e.now, r.link.neighbor.timeout()
	if r.travelsOn() {
		r.wait = max(r.wait, traceResend)
	}
	e.send(r)
}

func (e *Engine) send(r *request) {
	nb := r.link.neighbor
	r.RVLId = r.link.remote
	e.transmitPacket(Packet{To: nb.Via, Carrier: nb.sendsOn(), Route: r.link.route}, r.Message)
	nb.lastUsed = e.now
	wait := r.wait
	if left := r.firstSent + r.patience() - e.now; left > 0 {
		wait = min(wait, left)
	}
	e.after(&r.timer, wait, func() { e.unanswered(r) })
}

func (e *Engine) unanswered(r *request) {
	nb := r.link.neighbor
	e.leaveWindow(r)
	switch {
	case e.now-r.firstSent < r.patience(), r.mustArrive() && !r.link.closed:
		r.resent, r.wait = true, min(2*r.wait, max(initialTimeout, nb.timeout()))
		e.send(r)
	case r.mustArrive():
		r.owed = true
		nb.owed = append(nb.owed, r)
	default:
		e.complete(r, nil)
	}
}

func (e *Engine) leaveWindow(r *request) {
	if nb := r.link.neighbor; r.inWindow {
		r.inWindow = false
		if nb.inFlight--; len(nb.backlog) > 0 {
			e.agenda.unblocked.put(nb.Via, nb)
		}
	}
}

// finish stops sending r, which may be nil, without telling its owner.
func (e *Engine) finish(r *request) {
	if r == nil || r.done {
		return
	}
	r.done = true
	e.stop(&r.timer)
	e.leaveWindow(r)
	delete(e.requests, r.key())
	r.link.requests.remove(r.Reference)
}

func (e *Engine) complete(r *request, reply *scmp.Message) {
	e.finish(r)
	if r.then != nil {
		r.then(reply)
	}
	// Its owner may keep it for as long as the stream lasts, but needs only the header.
	header := *r.Message
	r.Message, header.Params, r.then = &header, nil, nil
}

// onResponse matches an acknowledgment or an error to its request. One that
// matches nothing is a duplicate, or answers a request since given up.
func (e *Engine) onResponse(in *inbound) {
	if in.RVLId == helloVLId {
		if in.Op == scmp.Ack {
			e.onProbeAck(in)
		}
		return
	}
	r := e.requests[requestKey{in.RVLId, in.Reference}]
	if r == nil || in.name != r.link.stream.name && in.name != (scmp.Name{}) || !e.cameOver(r.link, in) {
		return
	}
	switch {
	case in.isError() && slices.Contains(damagedInTransit, in.Reason):
		// The timer will send it again.
	case r.answeredBy(in.Op):
		switch nb := r.link.neighbor; {
		case r.travelsOn():
		case r.resent:
			e.remeasure(nb)
		default:
			nb.sample(e.now - r.firstSent)
		}
		e.complete(r, in.Message)
	case !in.isError():
		e.reject(in, scmp.AckUnexpected)
	}
}

var damagedInTransit = []scmp.Reason{scmp.CksumBadCtl, scmp.CksumBadST, scmp.TruncatedCtl, scmp.TruncatedPDU}

func (r *request) proposesHID() bool {
	return r.Op == scmp.HIDChange || r.Op == scmp.Connect && r.Options&scmp.OptHID != 0
}

func (r *request) answeredBy(op scmp.Op) bool {
	switch {
	case op == scmp.ErrorInRequest:
		return true
	case op == scmp.ErrorInResponse:
		return r.Op == scmp.Accept || r.Op == scmp.Refuse
	case r.proposesHID():
		return op == scmp.HIDApprove || op == scmp.HIDReject
	case r.Op == scmp.Status:
		return op == scmp.StatusResponse
	case r.Op == scmp.HIDChangeRequest:
		return false
	}
	return op == scmp.Ack
}

// roomAfter is how many bytes can be added to m before it exceeds maxPacket.
func roomAfter(m *scmp.Message, maxPacket int) int {
	b, _ := m.AppendBinary(make([]byte, 0, usualLen(m)))
	return maxPacket - len(b)
}

// nameLen is the Name that request adds.
const nameLen = 12

// split makes copies of m that each list as many of the targets as fit on
// v (section 4.2.2.15), and calls each with the range that it covers.
// A target that fits in no message is sent alone, for IP to fragment.
func split(m scmp.Message, targets []scmp.Target, v *vlink, each func(m *scmp.Message, from, to int)) {
	room := roomAfter(&m, v.maxPacket()) - nameLen
	for done := 0; done < len(targets); {
		lists, rest := scmp.Lists(targets[done:], room)
		if len(lists) == 0 {
			lists, rest = []scmp.Param{scmp.TargetList(targets[done : done+1])}, targets[done+1:]
		}
		part := m
		part.Params = slices.Concat(m.Params, lists)
		each(&part, done, len(targets)-len(rest))
		done = len(targets) - len(rest)
	}
}
