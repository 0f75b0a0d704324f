package yoid

import (
	"cmp"
	"math/bits"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Whom a probe measures. A report gives the round trips from its member to that one's children
// and ancestors, and so, by the triangle inequality, bounds ours to them. The member that could
// cost the least is measured next. Delays that break the inequality only make that a worse guess.

const (
	// A probe measures so many members, and always has leads to sureAncestors of each.
	shortestProbe = 4
	longestProbe  = 12
	sureAncestors = 2
	maxLeads      = 128
)

type probe struct {
	// unpaid is set for the probe that is made whatever the credit.
	unpaid   bool
	leads    []lead
	asked    []wire.ID
	measured []*report
}

// lead is a member that is yet to be measured.
type lead struct {
	wire.Member
	// least and most bound our round trip to it. depth is its depthCost, or 0 if unknown.
	least, most, depth time.Duration
}

func (l lead) bound() time.Duration { return l.least + l.depth }

// step gives the lead for a neighbor of l's.
func (l lead) step(e wire.Entry, depth time.Duration) lead {
	if e.RTT == wire.UnknownRTT {
		return lead{e.Member, 0, wire.UnknownRTT, depth}
	}
	return lead{e.Member, max(0, l.least-e.RTT, e.RTT-l.most), l.most + e.RTT, depth}
}

// add narrows the bounds of a lead that is there already.
func (p *probe) add(l lead) {
	switch i := slices.IndexFunc(p.leads, func(other lead) bool { return other.ID == l.ID }); {
	case i >= 0:
		old := p.leads[i]
		p.leads[i] = lead{old.Member, max(old.least, l.least), min(old.most, l.most), max(old.depth, l.depth)}
	case l.Known() && len(p.leads) < maxLeads && !slices.Contains(p.asked, l.ID):
		p.leads = append(p.leads, l)
	}
}

func (p *probe) next() (best lead, ok bool) {
	if len(p.leads) == 0 || len(p.asked) > longestProbe {
		return best, false
	}
	best = slices.MinFunc(p.leads, func(a, b lead) int { return cmp.Compare(a.bound(), b.bound()) })
	p.leads, p.asked = slices.DeleteFunc(p.leads, func(l lead) bool { return l.ID == best.ID }), append(p.asked, best.ID)
	return best, true
}

func (n *node) follow(p *probe, r *report) {
	p.measured = append(p.measured, r)
	at := lead{r.Member, r.rtt, r.rtt, depthCost(r.path)}
	for _, child := range r.transits[min(1, len(r.transits)):] {
		p.add(at.step(child, at.depth+linkCost(child.RTT)))
	}
	n.climb(p, at, r.path)
}

// climb takes each further ancestor with half the chance, unless it seems nearer than our
// parent. Every path ends in the same few members, who would otherwise hear from every probe.
func (n *node) climb(p *probe, at lead, path []wire.Entry) {
	reach := sureAncestors + bits.TrailingZeros64(n.env.Rand.Uint64())
	for i, e := range path {
		if at = at.step(e, at.depth-linkCost(e.RTT)); i < reach || (at.least+at.most)/2 < n.path[0].RTT {
			p.add(at)
		}
	}
}

// addKnownLeads adds our ancestors, the nearest that we have measured, and the mesh
// neighbors, who are a random sample that the pings have measured already.
func (n *node) addKnownLeads(p *probe) {
	n.climb(p, lead{depth: depthCost(n.path)}, n.path)
	for _, a := range n.nearest()[:min(len(n.known), keptNearest)] {
		p.add(lead{}.step(wire.Entry{Member: a.Member, RTT: a.rtt}, 0))
	}
	for _, l := range n.all(toMesh) {
		p.add(lead{}.step(l.entry(), 0))
	}
}
