package engine

import (
	"cmp"
	"log/slog"
	"slices"
	"time"

	"github.com/st2-net/st2/scmp"
)

const (
	helloVLId       = 1
	helloLossFactor = 5
	// minHelloInterval keeps a tiny RecoveryTimeout from becoming a flood.
	minHelloInterval = 2 * time.Millisecond
	// restartedLife is how long one Restarted bit is believed. The neighbor
	// repeats it whenever we speak to it, for as long as it is true.
	restartedLife = 500 * time.Millisecond
)

// liveness is the failure detection of section 3.7.1.2 for one neighbor.
type liveness struct {
	// classes group the shared streams by RecoveryTimeout, shortest first.
	// Each stream fails at its own, so an impatient one harms no other.
	classes []*recoveryClass
	// alive is when it last proved that it still has our streams.
	alive time.Duration
	// lastTimer is the latest valid HelloTimer, if timerKnown.
	lastTimer      uint32
	timerKnown     bool
	restartedUntil time.Duration
	// suspect is set from two missed HELLOs until a STATUS is confirmed.
	suspect bool
	check   *request

	helloTimer, watchTimer *timer
}

type recoveryClass struct {
	timeout time.Duration
	// members counts vlinks, and established those that the neighbor knows of.
	// It owes HELLOs at this pace since the first of those.
	members, established int
	since                time.Duration
}

func (l *liveness) helloInterval() time.Duration {
	return max(minHelloInterval, l.classes[0].timeout/helloLossFactor)
}

// watch puts v in the class for timeout.
func (e *Engine) watch(v *vlink, timeout time.Duration) {
	nb, old := v.neighbor, v.class
	if old != nil && old.timeout == timeout {
		return
	}
	i, found := slices.BinarySearchFunc(nb.classes, timeout, func(c *recoveryClass, t time.Duration) int {
		return cmp.Compare(c.timeout, t)
	})
	if !found {
		nb.classes = slices.Insert(nb.classes, i, &recoveryClass{timeout: timeout})
	}
	class := nb.classes[i]
	class.members++
	if !found && i == 0 {
		e.sendHellos(nb)
	}
	e.unwatch(v)
	if v.class = class; v.remote != 0 {
		e.expectHellos(v)
	}
}

func (e *Engine) expectHellos(v *vlink) {
	if v.class.established++; v.class.established == 1 {
		v.class.since = e.now
		e.watchNeighbor(v.neighbor)
	}
}

func (e *Engine) unwatch(v *vlink) {
	nb, class := v.neighbor, v.class
	if class == nil {
		return
	}
	v.class = nil
	if class.members--; v.remote != 0 {
		class.established--
	}
	if class.members == 0 {
		nb.classes = slices.DeleteFunc(nb.classes, func(c *recoveryClass) bool { return c == class })
	}
	if len(nb.classes) == 0 {
		e.stop(&nb.helloTimer)
		e.stop(&nb.watchTimer)
		nb.timerKnown, nb.suspect = false, false
	}
}

func (e *Engine) hello() *scmp.Message {
	m := &scmp.Message{Op: scmp.Hello, SVLId: helloVLId, HelloTimer: uint32(e.now.Milliseconds())}
	if e.restarted() {
		m.Options = scmp.OptRestarted
	}
	return m
}

func (e *Engine) sendHellos(nb *neighbor) {
	e.transmit(nb, nb.sendsOn(), e.hello())
	e.after(&nb.helloTimer, nb.helloInterval(), func() { e.sendHellos(nb) })
}

func (e *Engine) onHello(in *inbound) {
	if in.Reference != 0 {
		ack := &scmp.Message{Op: scmp.Ack, RVLId: in.SVLId, SVLId: helloVLId, Reference: in.Reference, Params: []scmp.Param{scmp.Name{}}}
		e.transmit(in.from, in.replyOn(), ack)
	}
	restarted := in.Options&scmp.OptRestarted != 0
	if e.restarted() && !restarted {
		// It may think that we still have its streams (R20).
		e.transmit(in.from, in.replyOn(), e.hello())
	}
	for _, nb := range append([]*neighbor{in.from}, e.aliases[in.from.Via]...) {
		if nb.validHello(in.HelloTimer, restarted) {
			e.acceptHello(nb, in, restarted)
		}
	}
}

// validHello tells new HELLOs from delayed and repeated ones (R3).
func (l *liveness) validHello(timer uint32, restarted bool) bool {
	if !l.timerKnown {
		return true
	}
	ahead := time.Duration(int32(timer-l.lastTimer)) * time.Millisecond
	return ahead > 0 || restarted && -ahead >= l.classes[0].timeout
}

func (e *Engine) acceptHello(nb *neighbor, in *inbound, restarted bool) {
	// A probe shows that the neighbor runs, but not that it has our streams.
	if in.Reference == 0 {
		nb.alive = e.now
	}
	nb.lastTimer, nb.timerKnown = in.HelloTimer, len(nb.classes) > 0
	if nb.restartedUntil = 0; !restarted {
		return
	}
	nb.restartedUntil = e.now + restartedLife
	if nb.oldestEstablished() != nil {
		e.noteNeighbor(slog.LevelWarn, "neighbor restarted", nb)
	}
	for _, v := range nb.vlinks.values() {
		// A CONNECT still under way will get an answer of its own.
		if v.remote != 0 {
			e.vlinkFailed(v, scmp.STAgentFailure)
		}
	}
}

// watchNeighbor sets the timer for the next moment at which silence matters.
// HELLOs do not move the timer; it looks again when it fires.
func (e *Engine) watchNeighbor(nb *neighbor) {
	var next time.Duration
	for _, c := range nb.classes {
		if c.established == 0 {
			continue
		}
		at := nb.failsAt(c)
		if doubt := nb.doubtedAt(c); doubt > e.now {
			at = doubt
		}
		if next == 0 || at < next {
			next = at
		}
	}
	if next != 0 {
		e.after(&nb.watchTimer, next-e.now, func() { e.checkSilence(nb) })
	}
}

func (l *liveness) failsAt(c *recoveryClass) time.Duration { return max(l.alive, c.since) + c.timeout }

// doubtedAt is when two HELLOs have been missed, with half an interval's grace.
func (l *liveness) doubtedAt(c *recoveryClass) time.Duration { return l.failsAt(c) - c.timeout/2 }

func (e *Engine) checkSilence(nb *neighbor) {
	for _, c := range slices.Clone(nb.classes) {
		switch {
		case c.established == 0:
		case e.now >= nb.failsAt(c):
			e.classFailed(nb, c)
		case e.now >= nb.doubtedAt(c):
			nb.suspect = true
		}
	}
	e.checkSuspect(nb)
	e.watchNeighbor(nb)
}

func (e *Engine) classFailed(nb *neighbor, c *recoveryClass) {
	nb.shunnedUntil = e.now + shunTime
	if len(nb.classes) == 1 {
		e.neighborFailed(nb, scmp.STAgentFailure)
		return
	}
	e.noteNeighbor(slog.LevelWarn, "neighbor silent too long for some of its streams", nb, "timeout", c.timeout, "count", c.members)
	for _, v := range nb.vlinks.values() {
		if v.class == c {
			e.vlinkFailed(v, scmp.STAgentFailure)
		}
	}
}
