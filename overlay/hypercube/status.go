package hypercube

import (
	"cmp"
	"slices"

	"github.com/st2-net/st2/overlay"
)

var stateNames = [...]string{
	outside: "Outside", joining: "Joining", joiningWait: "JoiningWait", startHypercube: "StartHypercube",
	leaving: "Leaving", stable: "Stable", incomplete: "Incomplete", repair: "Repair",
}

func (n *node) stateName() string {
	if n.isHRoot {
		return "HRoot/" + stateNames[n.state]
	}
	return stateNames[n.state]
}

func (n *node) Status() overlay.Status {
	s := overlay.Status{State: overlay.Joining, Detail: n.stateName(), Endpoint: n.env.Self, Counters: n.tally.Snapshot()}
	s.MaxPayload, s.Overhead = n.forwarder.Limits()
	if n.state == outside {
		s.State = overlay.Outside
	}
	if !n.isMember() {
		return s
	}
	s.State, s.Address = overlay.Settling, n.me.address()
	if awaited := n.awaited(); awaited != "" {
		s.Detail += ", waiting for " + awaited
	} else if n.state == stable {
		s.State = overlay.Stable
	}
	return s
}

// awaited names what would keep a member's multicast from reaching everyone, if it
// knows of anything. The protocol's Stable asks less: it is judged once a heartbeat,
// and holds for a node that knows no HRoot and so expects no neighbor.
func (n *node) awaited() string {
	if !n.knowsHRoot() || n.hroot < n.me {
		return "an HRoot"
	}
	if i, ok := n.lowest(n.hroot+1, func(e *entry) bool { return n.isLacking(e) || !e.mutual }); ok {
		return "neighbor " + i.String()
	}
	if n.now < n.tornUntil {
		return "another member to find its neighbors"
	}
	return ""
}

// Neighbors leaves out the stale, and is in order of index.
func (n *node) Neighbors() (neighbors []overlay.Neighbor) {
	for _, e := range slices.SortedFunc(n.entries(), func(a, b *entry) int { return cmp.Compare(a.index, b.index) }) {
		if !n.isStale(e) {
			neighbors = append(neighbors, overlay.Neighbor{Address: e.index.address(), Endpoint: e.endpoint})
		}
	}
	return neighbors
}
