package engine

import "github.com/st2-net/st2/scmp"

// Failure recovery (section 3.7.2). The agent before the failure looks for
// another way, and refuses upstream if there is none, so the search falls back
// hop by hop toward the origin. The agent after it tears down what lies beyond,
// and the targets wait.

// interrupts reports whether a stream that stops for this reason may come back.
func interrupts(reason scmp.Reason) bool {
	return reason.IsFailure() || reason == scmp.StreamPreempted
}

// repairing reports whether upstream believes that t is served, though it is not.
func (t *target) repairing() bool {
	return t.searching != nil && t.searching.cause.reason != scmp.NoError
}

// vlinkFailed breaks the stream at v. The far end is told too, in case it can
// still hear us, but nothing waits for that.
func (e *Engine) vlinkFailed(v *vlink, reason scmp.Reason) {
	why := refusal{reason: reason, nextHop: v.neighbor.Addr}
	switch {
	case v.closed:
	case v.hop != nil:
		e.abandon(v.hop, v.hop.targets.values(), why)
	default:
		e.sever(v.stream.targets.values(), refusal{reason: reason})
	}
}

// vlinkLost handles a neighbor that is up but no longer has the stream. If it
// is the next hop, the stream may be rebuilt through it.
func (e *Engine) vlinkLost(v *vlink) {
	var targets []*target
	if v.hop != nil {
		targets = v.hop.targets.values()
	}
	e.vlinkFailed(v, scmp.STAgentFailure)
	for _, t := range targets {
		if t.search().retries++; t.search().retries <= maxRetries {
			t.search().tried = nil
		}
	}
}

// sever drops targets at this agent, and tells both directions why.
func (e *Engine) sever(targets []*target, why refusal) {
	e.release(targets, why)
	for _, t := range targets {
		e.refuse(t, why)
	}
}

// reroute looks for another way to targets whose hop has let them down. For
// those that were served, that is a repair, unless the origin forbade it.
func (e *Engine) reroute(targets []*target, why refusal) {
	for _, t := range targets {
		served := t.reported != nil && !t.repairing()
		if t.stream.options&scmp.OptNoRecovery != 0 && (served || interrupts(why.reason)) {
			e.detach(t)
			e.refuse(t, why)
			continue
		}
		if served {
			e.noteInterrupted(t.globalKey(), why)
			t.searching = &search{cause: why}
			e.changed(t.stream)
		}
		e.tryElsewhere([]*target{t}, why)
	}
}
