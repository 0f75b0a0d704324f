package yoid

import (
	"cmp"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// The parent-side member list (YTMP 8.6.1, 8.7).

const (
	maxKnown = 32
	// The nearest stay in the list however long ago they were heard of.
	keptNearest = 8
	maxDown     = 16
)

type acquaintance struct {
	wire.Member
	rtt time.Duration
}

type sighting struct {
	id wire.ID
	at time.Duration
}

type knowledge struct {
	// known has the most recently heard of last.
	known []acquaintance
	// down are members that stale root paths may still name.
	down []sighting
}

func (n *node) knownAt(id wire.ID) int {
	return slices.IndexFunc(n.known, func(a acquaintance) bool { return a.ID == id })
}

// learn adds or refreshes a member. An unknown rtt keeps any that was measured.
func (n *node) learn(m wire.Member, rtt time.Duration) {
	if !m.Known() || m.ID == n.self.ID || n.isDown(m.ID) {
		return
	}
	if i := n.knownAt(m.ID); i >= 0 {
		if rtt == wire.UnknownRTT {
			rtt = n.known[i].rtt
		}
		n.known = slices.Delete(n.known, i, i+1)
	}
	if n.known = append(n.known, acquaintance{m, rtt}); len(n.known) > maxKnown {
		near := n.nearest()[:keptNearest]
		oldest := slices.IndexFunc(n.known, func(a acquaintance) bool { return !slices.Contains(near, a) })
		n.known = slices.Delete(n.known, oldest, oldest+1)
	}
}

// nearest lists the known members by RTT, and those not measured by how lately they were heard of.
func (n *node) nearest() []acquaintance {
	sorted := slices.Clone(n.known)
	slices.Reverse(sorted)
	slices.SortStableFunc(sorted, func(a, b acquaintance) int { return cmp.Compare(a.rtt, b.rtt) })
	return sorted
}

func (n *node) forget(id wire.ID) {
	n.known = slices.DeleteFunc(n.known, func(a acquaintance) bool { return a.ID == id })
}

// noteReport keeps a member and its ancestors if it is on our parent's side.
func (n *node) noteReport(r *report) {
	if lists(r.path, n.self.ID) {
		n.forget(r.ID)
		return
	}
	for _, e := range r.path[:min(len(r.path), 2)] {
		n.learn(e.Member, wire.UnknownRTT)
	}
	if n.couldBeParent(r) {
		n.learn(r.Member, r.rtt)
	} else {
		n.forget(r.ID)
	}
}

func (n *node) noteDown(id wire.ID) {
	n.forget(id)
	n.down = append(n.down[max(0, len(n.down)+1-maxDown):], sighting{id, n.now})
}

// isDown lasts until the member's other neighbors have noticed too.
func (n *node) isDown(id wire.ID) bool {
	return slices.ContainsFunc(n.down, func(s sighting) bool { return s.id == id && n.now-s.at < 2*n.dead })
}
