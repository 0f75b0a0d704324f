package engine

import (
	"log/slog"
	"slices"
	"time"

	"github.com/st2-net/st2/scmp"
)

const (
	// idleLife is how long a neighbor outlives the last packet to or from it.
	// By then it has missed our HELLOs for longer than any RecoveryTimeout, so
	// whatever we still owe it no longer matters.
	idleLife = 70 * time.Second
	// shunTime is how long other routes are preferred to a silent neighbor.
	shunTime = 10 * time.Second
)

// neighbor is an agent one hop away.
type neighbor struct {
	Via
	link *link
	// alias is another address from which it has answered what we sent to this one.
	alias Via

	// carrier and pathMTU are what the survey found; until then carrier is Auto.
	carrier    Carrier
	pathMTU    int
	survey     *survey
	surveyedAt time.Duration
	// guessed is set if the survey went unanswered.
	guessed bool
	// heardOn is the carrier of its latest request about a stream.
	heardOn Carrier

	// vlinks are those of the streams that we share, oldest first.
	vlinks ordered[uint16, *vlink]
	liveness
	roundTrip

	// inFlight counts requests in the window, and backlog waits for it.
	inFlight int
	backlog  []*request
	// owed requests were never acknowledged, and go again when it is next heard.
	owed []*request

	// pending counts the targets that it awaits answers for.
	pending int
	// standbyFor counts the hops that it would take over from.
	standbyFor   int
	standbyTimer *timer
	// deafUntil is set when it has missed multicast probes.
	deafUntil time.Duration

	lastHeard, lastUsed time.Duration
	everHeard           bool
	shunnedUntil        time.Duration
	idleTimer           *timer
}

func (e *Engine) neighbor(via Via) *neighbor {
	if nb := e.neighbors.get(via); nb != nil {
		return nb
	}
	nb := &neighbor{Via: via, link: e.links.get(via.Link), lastUsed: e.now}
	e.neighbors.put(via, nb)
	nb.link.neighbors.put(via, nb)
	e.forgetWhenIdle(nb)
	return nb
}

func (e *Engine) forgetWhenIdle(nb *neighbor) {
	if nb.vlinks.len() > 0 {
		nb.lastUsed = e.now
	}
	if left := max(nb.lastUsed, nb.lastHeard) + idleLife - e.now; left > 0 {
		e.after(&nb.idleTimer, left, func() { e.forgetWhenIdle(nb) })
		return
	}
	for _, r := range nb.owed {
		e.finish(r)
	}
	e.setAlias(nb, Via{})
	e.neighbors.remove(nb.Via)
	nb.link.neighbors.remove(nb.Via)
}

// setAlias records that nb speaks from another of its addresses. A native
// packet has no destination address, so a neighbor with two on one link cannot
// know which of them we meant.
func (e *Engine) setAlias(nb *neighbor, alias Via) {
	if rest := slices.DeleteFunc(e.aliases[nb.alias], func(n *neighbor) bool { return n == nb }); len(rest) > 0 {
		e.aliases[nb.alias] = rest
	} else {
		delete(e.aliases, nb.alias)
	}
	if nb.alias = alias; alias.Addr.IsValid() {
		e.aliases[alias] = append(e.aliases[alias], nb)
	}
}

func (nb *neighbor) is(from Via) bool { return from == nb.Via || from == nb.alias }

// heard notes a valid packet from nb.
func (e *Engine) heard(nb *neighbor) {
	nb.lastHeard, nb.everHeard, nb.shunnedUntil = e.now, true, 0
	owed := nb.owed
	nb.owed = nil
	for _, r := range owed {
		e.start(r)
	}
}

// sendsOn is the carrier for our own messages to nb.
func (nb *neighbor) sendsOn() Carrier {
	for _, c := range [...]Carrier{nb.link.Carrier, nb.carrier, nb.heardOn} {
		if c != Auto {
			return c
		}
	}
	return IP
}

// maxPacket is the largest ST packet that reaches nb.
func (nb *neighbor) maxPacket() int { return nb.maxPacketOn(nb.sendsOn()) }

func (nb *neighbor) maxPacketOn(carrier Carrier) int {
	mtu := nb.link.MTU
	if nb.pathMTU != 0 {
		mtu = min(mtu, nb.pathMTU)
	}
	return min(mtu, 0xffff) - nb.link.wrapping(carrier)
}

// neighborFailed breaks every stream shared with nb.
func (e *Engine) neighborFailed(nb *neighbor, reason scmp.Reason) {
	if nb.vlinks.len() > 0 {
		e.noteNeighbor(slog.LevelWarn, "neighbor down", nb, "reason", reason, "cause", reason.Meaning())
	}
	for _, v := range nb.vlinks.values() {
		e.vlinkFailed(v, reason)
	}
	// What comes back may be another agent, or lie beyond another bridge.
	nb.carrier, nb.pathMTU = Auto, 0
}

// roundTrip estimates a neighbor's round-trip time as TCP does (section 3.7.6).
type roundTrip struct {
	mean, deviation time.Duration
	measured        bool
	// remeasureAt is the earliest time for another probe.
	remeasureAt time.Duration
}

const (
	// initialTimeout is every ToXxx of section 4.3.
	initialTimeout = time.Second
	minTimeout     = 30 * time.Millisecond
)

func (r *roundTrip) sample(rtt time.Duration) {
	if !r.measured {
		r.mean, r.deviation, r.measured = rtt, rtt/2, true
		return
	}
	r.deviation += ((rtt - r.mean).Abs() - r.deviation) / 4
	r.mean += (rtt - r.mean) / 8
}

// remeasure follows the acknowledgment of a retransmitted request, which cannot
// be timed because either copy may have earned it. If the round trip has outgrown
// the timeout, that is true of every request, and only a probe can show it.
func (e *Engine) remeasure(nb *neighbor) {
	if e.now >= nb.remeasureAt {
		nb.remeasureAt = e.now + initialTimeout
		e.sendProbe(nb, nb.sendsOn(), 0)
	}
}

// timeout is how long to wait before the first retransmission (R21).
func (r *roundTrip) timeout() time.Duration {
	if !r.measured {
		return initialTimeout
	}
	return max(minTimeout, r.mean+4*r.deviation)
}
