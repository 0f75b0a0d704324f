package yoid

import (
	"cmp"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// The background search for a better parent (YTMP 8.7). A place in the tree costs the round
// trip to the parent, and a share of the parent's own to the root. By the first alone,
// links get short but paths get long.

const (
	// depthPercent is that share. hopDelay is added to each link's round trip, for the relaying.
	depthPercent = 50
	hopDelay     = 3 * time.Millisecond
	// maxDepth keeps a voluntary change from taking a member deeper than this.
	maxDepth = 16
)

type optimizerState struct {
	budget
	probeTimer   *timer
	searchPeriod time.Duration
	// probeDue is when a probe is made even if nothing has paid for it.
	probeDue time.Duration
	probing  bool
	// staggered is set once we have waited our turn, until a probe goes unpaid.
	staggered bool
}

// depthCost is the part of a place's cost that the parent's root path makes.
func depthCost(path []wire.Entry) (cost time.Duration) {
	for _, e := range path {
		cost += linkCost(e.RTT)
	}
	return cost
}

func linkCost(rtt time.Duration) time.Duration {
	if rtt == wire.UnknownRTT {
		rtt = 0
	}
	return (rtt + hopDelay) * depthPercent / 100
}

func costUnder(r *report) time.Duration { return r.rtt + depthCost(r.path) }

// isSignificant weighs a gain against the round trip that it is to improve on.
func (n *node) isSignificant(gain, rtt time.Duration) bool {
	return rtt != wire.UnknownRTT && gain >= max(rtt*time.Duration(n.gainPercent)/100, time.Duration(n.gainMicros)*time.Microsecond)
}

// isBetter compares a cost with that of our present place.
func (n *node) isBetter(cost time.Duration) bool {
	parent := n.parent()
	return parent != nil && len(n.path) > 0 && n.isSignificant(parent.conn.rtt+depthCost(n.path[1:])-cost, parent.conn.rtt)
}

func (n *node) isTooDeep(r *report) bool { return len(r.path) >= max(maxDepth, len(n.path)) }

// putOffFreeProbe gives each member a period of its own, so that those who start together drift apart.
func (n *node) putOffFreeProbe() {
	n.probeDue = n.now + n.searchLast - n.searchLast/4*time.Duration(n.self.IDP%256)/256
}

func (n *node) tendOptimizer() {
	if n.isSteady() && !n.probing && !n.probeTimer.Running() {
		if n.probeDue == 0 {
			n.putOffFreeProbe()
		}
		n.searchPeriod = max(n.searchPeriod, n.searchFirst)
		wait := n.between(n.searchPeriod*3/4, n.searchPeriod*5/4)
		n.after(&n.probeTimer, min(wait, max(n.probeDue-n.now, n.searchFirst)), n.startProbe)
	}
}

func (n *node) startProbe() {
	switch paid := n.balance() >= probeCredit; {
	case !n.isSteady() || n.probing:
	case paid && !n.staggered:
		n.staggered = true
		n.after(&n.probeTimer, n.between(0, n.startSpread()), n.startProbe)
	case paid || n.now >= n.probeDue:
		n.staggered = paid
		n.sendProbe(&probe{unpaid: !paid, asked: []wire.ID{n.self.ID}})
	}
}

// startSpread grows with our depth, as the number of members there does. A stream gives them all
// credit at the same moment, and most of their first inquiries and intents meet near the root.
func (n *node) startSpread() time.Duration {
	const deepest = 7
	return min(n.searchFirst<<min(len(n.path), deepest)/2, n.searchLast)
}

func (n *node) sendProbe(p *probe) {
	n.probing = true
	n.putOffFreeProbe()
	m := &wire.Message{Type: wire.Information, Wants: new(wire.WantCapacity | wire.WantRootPath | wire.WantStatistics)}
	n.expect(m, n.queryWait, func(in *incoming) {
		if in != nil {
			n.echo(in)
			p.add(lead{Member: in.source, most: wire.UnknownRTT})
		}
		n.addKnownLeads(p)
		n.measureNext(p)
	})
	f := n.compose(wire.ID{}, m)
	f.Delivery, f.DestCode = wire.TreeAnycast, wire.ToTransits
	n.transmit(n.parent(), f)
}

// measureNext makes a few inquiries even of members who cannot be better, for their neighbors may be.
func (n *node) measureNext(p *probe) {
	next, ok := p.next()
	if !ok || len(p.measured) >= shortestProbe && !n.isBetter(next.bound()) || !n.isSteady() || !p.unpaid && n.balance() <= 0 {
		n.judgeProbe(p)
		return
	}
	n.inquire(next.Member, wire.WantTransits|wire.WantStubs, func(r *report) {
		if r != nil && len(n.path) > 0 && n.couldBeParent(r) && r.rtt != wire.UnknownRTT {
			n.follow(p, r)
		}
		n.measureNext(p)
	})
}

// judgeProbe measures the parent afresh before it acts, for the old figure may be from a busy moment.
func (n *node) judgeProbe(p *probe) {
	parent := n.parent()
	if !n.isSteady() || len(n.betterOf(p.measured)) == 0 {
		n.endProbe(refused)
		return
	}
	n.inquire(parent.Member, 0, func(above *report) {
		if above == nil {
			n.endProbe(refused)
		} else {
			n.tryPlaces(n.betterOf(p.measured), above)
		}
	})
}

// betterOf lists the members that would be better parents, the best first.
func (n *node) betterOf(measured []*report) []*report {
	better := slices.DeleteFunc(slices.Clone(measured), func(r *report) bool {
		return !n.isBetter(costUnder(r)) || r.ID == n.parent().ID || n.isTooDeep(r) || !n.hasRoom(r) && !n.maySwitchFor(r)
	})
	slices.SortStableFunc(better, func(a, b *report) int { return cmp.Compare(costUnder(a), costUnder(b)) })
	return better
}

// tryPlaces asks for one switch at most, and only if no member with room is about as good.
func (n *node) tryPlaces(better []*report, above *report) {
	if len(better) == 0 || !n.isSteady() || n.parent().ID != above.ID {
		n.endProbe(refused)
		return
	}
	best, roomy := better[0], slices.DeleteFunc(slices.Clone(better), func(r *report) bool { return !n.hasRoom(r) })
	next := func(result outcome) {
		if result == refused {
			n.tryPlaces(roomy, above)
		} else {
			n.endProbe(result)
		}
	}
	if len(roomy) == 0 || n.isSignificant(costUnder(roomy[0])-costUnder(best), roomy[0].rtt) {
		n.startSwitch(best, above, next)
	} else {
		best, roomy = roomy[0], roomy[1:]
		n.moveTo(best, moveTerms{}, next)
	}
}

// endProbe backs off after a failure. A new parent starts the period afresh.
func (n *node) endProbe(result outcome) {
	switch n.probing, n.dirty = false, true; result {
	case joined:
	case refused:
		n.searchPeriod = min(2*n.searchPeriod, n.searchLast)
	default:
		n.after(&n.probeTimer, n.between(n.forcedRetry, n.voluntaryRetry), n.startProbe)
	}
}
