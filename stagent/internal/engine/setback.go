package engine

import (
	"slices"
	"time"

	"github.com/st2-net/st2/scmp"
)

// What to do when a next hop does not simply accept or refuse (section 3.5).

const (
	// maxRetries is NRetryRoute (R7).
	maxRetries     = 5
	minRetryPeriod = 10 * time.Millisecond
)

// tryElsewhere takes targets off their hop and goes on with their search.
func (e *Engine) tryElsewhere(targets []*target, why refusal) {
	for _, t := range targets {
		t.ruleOut(t.hop.neighbor.Via, why)
		e.detach(t)
		e.agenda.unplaced = append(e.agenda.unplaced, t)
	}
}

// abandon is tryElsewhere for targets that the next hop may have state for.
func (e *Engine) abandon(h *hop, targets []*target, why refusal) {
	if len(targets) == 0 {
		return
	}
	if len(targets) == h.targets.len() {
		// Those parked behind them would fare no better.
		for _, t := range h.parked {
			if t.parkedOn == h {
				t.ruleOut(h.neighbor.Via, why)
			}
		}
	}
	notice := why
	if slices.ContainsFunc(targets, func(t *target) bool { return t.reported != nil || t.acceptance != nil }) && !interrupts(why.reason) {
		// Their programs should wait for the stream, not take it as ended.
		notice = refusal{reason: scmp.FailureRecovery}
	}
	e.sendDisconnects(h, targets, notice)
	e.reroute(targets, why)
}

// hopUnresponsive handles a CONNECT or CHANGE that was never acknowledged
// (section 3.5.1).
func (e *Engine) hopUnresponsive(h *hop, b *batch) {
	targets := b.unanswered()
	if b.proposesHID() {
		targets = h.targets.values()
	}
	if h.remote == 0 {
		h.neighbor.shunnedUntil = e.now + shunTime
	}
	e.abandon(h, targets, refusal{reason: scmp.RetransTimeout, nextHop: h.neighbor.Addr})
}

// hopSilent handles a next hop that seems to run no agent. Targets that have
// another route take it.
func (e *Engine) hopSilent(h *hop) {
	nb := h.neighbor
	if nb.everHeard && e.now-nb.lastHeard < silenceTimeout {
		return
	}
	nb.shunnedUntil = e.now + shunTime
	e.reportSilence(nb, h.targets.values())
	movable := slices.DeleteFunc(h.targets.values(), func(t *target) bool {
		return !t.hasNews() && !e.mayInquire(t) && !slices.ContainsFunc(e.candidates(t), func(via Via) bool { return via != nb.Via && !t.stream.comesFrom(via) })
	})
	e.abandon(h, movable, refusal{reason: scmp.RetransTimeout, nextHop: nb.Addr})
}

// reportSilence tells the origins whom these targets are waiting for.
func (e *Engine) reportSilence(nb *neighbor, targets []*target) {
	for _, group := range groupBy(slices.DeleteFunc(targets, (*target).hasNews), func(t *target) *stream { return t.stream }) {
		e.tellUpstream(group, scmp.Message{Op: scmp.Notify, Reason: scmp.RetransTimeout, Params: []scmp.Param{scmp.NextHop{Addr: nb.Addr}}})
	}
}

func (s *stream) comesFrom(via Via) bool { return s.up != nil && s.up.neighbor.is(via) }

// targetsSilent handles targets that did not answer within ToEnd2End (R6).
func (e *Engine) targetsSilent(targets []*target) {
	h, why := targets[0].hop, refusal{reason: scmp.RetransTimeout}
	if targets[0].repairing() {
		e.abandon(h, targets, why)
		return
	}
	// Those that a member of an overlay only offered a route to may yet be found.
	e.abandon(h, slices.DeleteFunc(slices.Clone(targets), func(t *target) bool { return !t.search().byRoute }), why)
	if targets = slices.DeleteFunc(targets, func(t *target) bool { return t.search().byRoute }); len(targets) == 0 {
		return
	}
	e.sendDisconnects(h, targets, why)
	e.detachAll(targets, false)
	for _, t := range targets {
		why := why
		if t.search().setback.reason == scmp.RetransTimeout {
			why = t.search().setback
		}
		e.after(&t.timer, gateDelay, func() { e.refuse(t, why) })
	}
}

// batchRejected handles an ERROR-IN-REQUEST, after which the next hop has kept
// nothing of the message.
func (e *Engine) batchRejected(h *hop, b *batch, reply *scmp.Message) {
	targets, why := b.unanswered(), refusalIn(reply)
	switch {
	case b.Op == scmp.Change:
		e.abandon(h, targets, why)
	case b.proposesHID() && h.remote != 0:
		// It took one copy of the first CONNECT and rejected another, so it restarted
		// in between. What it holds now is unknown, and no HID was agreed.
		e.vlinkLost(h.vlink)
	case reply.Reason == scmp.StreamExists || reply.Reason == scmp.RouteLoop:
		listed := lookUp(&h.targets, reply.Targets())
		for _, t := range targets {
			if len(listed) == 0 || slices.Contains(listed, t) {
				e.insist(t, why)
			} else {
				e.retry(t, 0, why)
			}
		}
	case reply.Reason == scmp.NameUnknown:
		// The next hop closed its end as this CONNECT set out.
		e.retireHop(h)
		for _, t := range targets {
			e.retry(t, 0, why)
		}
	case reply.Reason == scmp.RemoteRestart:
		// Our hold-down is over, or we would not have asked.
		for _, t := range targets {
			e.retry(t, restartedLife/2, why)
		}
	default:
		e.tryElsewhere(targets, why)
	}
}

// retry asks for t again after a wait, a bounded number of times.
func (e *Engine) retry(t *target, wait time.Duration, why refusal) {
	if t.search().retries++; t.search().retries > maxRetries {
		e.tryElsewhere([]*target{t}, why)
		return
	}
	e.placeAfter(t, wait)
}

// insist keeps asking for a target that the next hop already serves another
// way. If that way has failed, the next hop will soon notice; if it has not,
// this is a loop (R1, R22). One wait serves the whole search, since by its end
// every agent has had the time to notice.
func (e *Engine) insist(t *target, why refusal) {
	if t.search().insistUntil == 0 {
		t.search().insistUntil = e.now + t.spec.Recovery() + time.Second
	}
	if e.now < t.search().insistUntil && !why.nextHop.IsValid() {
		e.placeAfter(t, max(minRetryPeriod, 2*t.hop.neighbor.mean))
		return
	}
	e.tryElsewhere([]*target{t}, refusal{reason: scmp.RouteLoop, nextHop: why.detector})
}

func (e *Engine) placeAfter(t *target, wait time.Duration) {
	e.detach(t)
	e.rest(t, wait)
}

// rest places t again after a wait.
func (e *Engine) rest(t *target, wait time.Duration) {
	if wait == 0 {
		e.agenda.unplaced = append(e.agenda.unplaced, t)
		return
	}
	// Targets that wait together are placed together, and share a CONNECT again.
	s := t.stream
	if t.parkedOn, s.resting = s, append(s.resting, t); !s.restTimer.Running() {
		e.after(&s.restTimer, wait, func() {
			e.unpark(s.resting, s)
			s.resting = nil
		})
	}
}
