package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// A cluster's mesh links (YTMP 10.2): three or four in all, each held by a different member if it can be.

const (
	fewestPairs, mostPairs = 3, 4
	// maxPairs bounds the list, so that it fits the head's announcement in the smallest datagram.
	maxPairs = 5
)

// pair is a mesh link that one of the head's feet has asked for.
type pair struct {
	near, far wire.Member
	ends      time.Duration
}

type pairPlan uint8

const (
	noChange pairPlan = iota
	createSoon
	createLate
	destroySoon
	destroyLate
)

type clusterMeshState struct {
	pairs []pair
	// pairChanges counts the changes to what the head lists.
	pairChanges int
	pairPlan    pairPlan
	pairTimer   *timer
}

func (n *node) listedPairs() (listed []wire.Pair) {
	for _, l := range n.ownMeshLinks() {
		listed = append(listed, wire.Pair{Near: n.self, Far: l.Member, Lifetime: l.ends - n.now})
	}
	for _, p := range n.pairs {
		listed = append(listed, wire.Pair{Near: p.near, Far: p.far, Lifetime: max(0, p.ends-n.now)})
	}
	return listed[:min(len(listed), maxPairs)]
}

func (n *node) meshLinkMade(l *link) {
	n.pairChanges++
	n.echoPair(l.Member, wire.CreateMesh, l.ends-n.now)
}

func (n *node) meshLinkEnded(l *link) {
	if l.own {
		n.pairChanges++
		n.echoPair(l.Member, wire.Destroy, 0)
	}
}

// echoPair names the far end as the initiator, as it is of the reply that made the link.
func (n *node) echoPair(far wire.Member, subtype uint8, life time.Duration) {
	if !n.isClustered() || !n.maySendOnLAN() {
		return
	}
	m := &wire.Message{Reply: true, Type: wire.Pairwise, Subtype: subtype, Flags: wire.Transit, ID: wire.Unasked}
	if subtype == wire.CreateMesh {
		m.Lifetime = &life
	}
	n.echoAs(far, m)
}

func (n *node) onPairEcho(in *incoming) {
	// Listing a stranger's link, only to drop it, would have it echoed again without end.
	if !n.link(in.from.ID).is(toFoot) {
		return
	}
	n.dropPairs(func(p pair) bool { return p.near.ID == in.from.ID && p.far.ID == in.source.ID })
	if in.Subtype == wire.CreateMesh && in.Lifetime != nil && len(n.pairs) < maxPairs {
		n.pairs, n.pairChanges = append(n.pairs, pair{in.from, in.source, n.now + *in.Lifetime}), n.pairChanges+1
	}
}

func (n *node) dropPairs(which func(pair) bool) {
	before := len(n.pairs)
	n.pairs = slices.DeleteFunc(n.pairs, which)
	n.pairChanges += before - len(n.pairs)
}

func (n *node) dropPairsOf(member wire.ID) {
	n.dropPairs(func(p pair) bool { return p.near.ID == member })
}

func (n *node) tendPairs() {
	n.dropPairs(func(p pair) bool { return p.ends <= n.now || !n.link(p.near.ID).is(toFoot) })
}

// takePairs is a foot's part: it says again whatever the head's list has wrong about it.
func (n *node) takePairs(listed []wire.Pair) {
	for _, p := range listed {
		if l := n.link(p.Far.ID); p.Near.ID == n.self.ID && (l == nil || !l.own) {
			n.echoPair(p.Far, wire.Destroy, 0)
		}
	}
	for _, l := range n.ownMeshLinks() {
		if len(listed) < maxPairs && !slices.ContainsFunc(listed, func(p wire.Pair) bool { return p.Near.ID == n.self.ID && p.Far.ID == l.ID }) {
			n.echoPair(l.Member, wire.CreateMesh, l.ends-n.now)
		}
	}
	n.judgePairs(len(listed))
}

func planFor(own, all int) pairPlan {
	switch {
	case own == 0 && all <= fewestPairs:
		return createSoon
	case all < fewestPairs:
		return createLate
	case own > 1 && all >= mostPairs:
		return destroySoon
	case own == 1 && all > mostPairs:
		return destroyLate
	}
	return noChange
}

// judgePairs follows each of the head's announcements. Members act at random times, and
// the first to do so changes the list, which calls the others off.
func (n *node) judgePairs(all int) {
	plan := planFor(len(n.ownMeshLinks()), all)
	if !n.keepsMesh() || !n.isClustered() || !n.maySendOnLAN() {
		plan = noChange
	}
	if plan == n.pairPlan && n.pairTimer.Running() {
		return
	}
	wait := n.between(0, n.clusterMesh)
	if n.pairPlan = plan; plan == createLate || plan == destroyLate {
		wait += n.clusterMesh
	}
	if plan == noChange {
		n.stop(&n.pairTimer)
	} else {
		n.after(&n.pairTimer, wait, func() { n.changePairs(all) })
	}
}

func (n *node) changePairs(all int) {
	switch own := n.ownMeshLinks(); {
	case !n.keepsMesh() || !n.isClustered():
	case n.pairPlan == createSoon || n.pairPlan == createLate:
		// A search that fails leaves the list as it is, and so no announcement would bring another.
		n.seekMeshLink()
		n.judgePairs(all)
	case len(own) > 0:
		n.destroy(own[0])
	}
}
