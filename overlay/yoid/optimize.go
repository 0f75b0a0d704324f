package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// The background search for a closer parent (YTMP 8.7, 11.7).

const (
	// A probe measures up to this many members. It goes on from each nearer one to its neighbors.
	probeLength = 8
	// These are about what an inquiry and a tree anycast cost, with their replies, in bytes.
	inquiryCost, anycastCost = 700, 2000
	probeCost                = anycastCost + (probeLength+2)*inquiryCost
	maxCredit                = 4 * probeCost
	// maxDepth keeps voluntary changes from making paths that the first Hop Count cannot cross.
	maxDepth = 16
)

type optimizerState struct {
	probeTimer   *timer
	searchPeriod time.Duration
	probedAt     time.Duration
	probing      bool
	// credit is what the application's traffic has earned for probes, in bytes.
	credit int
}

type probe struct {
	queue    []wire.Member
	measured []*report
	asked    []wire.ID
}

func (n *node) earn(bytes int) { n.credit = min(n.credit+(bytes*n.sharePercent+99)/100, maxCredit) }

func (n *node) tendOptimizer() {
	if n.isSteady() && !n.probing && !n.probeTimer.Running() {
		n.searchPeriod = max(n.searchPeriod, n.searchFirst)
		n.after(&n.probeTimer, n.between(n.searchPeriod*3/4, n.searchPeriod*5/4), n.startProbe)
	}
}

func (n *node) startProbe() {
	if !n.isSteady() || n.credit < probeCost && n.now-n.probedAt < n.searchLast {
		return
	}
	n.credit, n.probedAt, n.probing = max(0, n.credit-probeCost), n.now, true
	m := &wire.Message{Type: wire.Information, Wants: new(wire.WantCapacity | wire.WantRootPath | wire.WantStatistics)}
	n.expect(m, n.queryWait, func(in *incoming) {
		p := &probe{asked: []wire.ID{n.self.ID}}
		if in != nil {
			n.echo(in)
			p.queue = append(p.queue, in.source)
		}
		// The nearest so far may have gained room or neighbors, and the rest are yet to be measured.
		for i, a := range n.nearest() {
			if i < 2 || a.rtt == wire.UnknownRTT {
				p.queue = append(p.queue, a.Member)
			}
		}
		n.measureNext(p)
	})
	f := n.compose(wire.ID{}, m)
	f.Delivery, f.DestCode = wire.TreeAnycast, wire.ToTransits
	n.transmit(n.parent(), f)
}

func (n *node) measureNext(p *probe) {
	parent := n.parent()
	p.queue = slices.DeleteFunc(p.queue, func(m wire.Member) bool {
		return !m.Known() || slices.Contains(p.asked, m.ID) || parent != nil && m.ID == parent.ID
	})
	if len(p.queue) == 0 || len(p.asked) > probeLength || !n.isSteady() {
		n.judgeProbe(p)
		return
	}
	next := p.queue[0]
	p.asked = append(p.asked, next.ID)
	n.inquire(next, wire.WantTransits, func(r *report) {
		if r != nil && n.couldBeParent(r) && r.rtt != wire.UnknownRTT {
			n.follow(p, r)
		}
		n.measureNext(p)
	})
}

// follow queues a member's neighbors. Those close to a near member are near too, so they go first.
func (n *node) follow(p *probe, r *report) {
	p.measured = append(p.measured, r)
	for _, e := range r.transits {
		if parent := n.parent(); parent != nil && n.isGain(parent.conn.rtt, r.rtt+e.RTT/2) {
			p.queue = slices.Insert(p.queue, 0, e.Member)
		} else if n.knownAt(e.ID) < 0 {
			p.queue = append(p.queue, e.Member)
		}
	}
}

func (n *node) isGain(was, now time.Duration) bool {
	return was != wire.UnknownRTT && was-now >= max(was*time.Duration(n.gainPercent)/100, time.Duration(n.gainMicros)*time.Microsecond)
}

// judgeProbe measures the parent afresh before it acts, for the old figure may be from a busy moment.
func (n *node) judgeProbe(p *probe) {
	parent := n.parent()
	if !n.isSteady() || n.bestOf(p.measured) == nil {
		n.endProbe(refused)
		return
	}
	n.inquire(parent.Member, 0, func(above *report) {
		switch best := n.bestOf(p.measured); {
		case !n.isSteady() || n.parent() != parent || best == nil || above == nil:
			n.endProbe(refused)
		case n.hasRoom(best):
			n.moveTo(best, moveTerms{}, n.endProbe)
		default:
			n.startSwitch(best, above, n.endProbe)
		}
	})
}

// bestOf prefers a member with room, unless a full one is significantly nearer still.
func (n *node) bestOf(measured []*report) (best *report) {
	var roomy *report
	for _, r := range measured {
		if parent := n.parent(); parent == nil || !n.isGain(parent.conn.rtt, r.rtt) || len(r.path) >= max(maxDepth, len(n.path)) {
			continue
		}
		if best == nil || r.rtt < best.rtt {
			best = r
		}
		if n.hasRoom(r) && (roomy == nil || r.rtt < roomy.rtt) {
			roomy = r
		}
	}
	if roomy != nil && (!n.isTransit() || !n.isGain(roomy.rtt, best.rtt) || n.isGain(n.parent().conn.rtt/2, roomy.rtt)) {
		return roomy
	}
	return best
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
