package yoid

import (
	"fmt"
	"strings"

	"github.com/st2-net/st2/overlay"
)

// Neighbors leaves out the mesh, which carries no multicast.
func (n *node) Neighbors() (neighbors []overlay.Neighbor) {
	roles := map[linkKind]string{toParent: "parent", toChild: "child", toHead: "head", toFoot: "foot"}
	for _, l := range n.links {
		if role := roles[l.kind]; role != "" {
			neighbors = append(neighbors, overlay.Neighbor{Address: addressOf(l.Member), Endpoint: l.endpoint, Role: role})
		}
	}
	return neighbors
}

func (n *node) Status() overlay.Status {
	s := overlay.Status{
		State: overlay.Stable, Address: addressOf(n.self), Counters: n.tally.Snapshot(),
		MaxPayload: n.maxPayload(n.config.stream), Overhead: frameOverhead + ipAndUDP,
	}
	s.Detail = strings.Join(n.stateNames(), ", ") + fmt.Sprintf(", mesh links: %d", len(n.all(toMesh)))
	if wait := n.waitingFor(); wait != "" {
		s.State, s.Detail = overlay.Settling, s.Detail+"; "+wait
	}
	if n.gone {
		s.State = overlay.Outside
	} else if !n.attached {
		s.State = overlay.Joining
	}
	return s
}

// stateNames are those of YTMP 6.
func (n *node) stateNames() (names []string) {
	for _, state := range []struct {
		name  string
		holds bool
	}{
		{"newcomer", !n.attached}, {"root", n.root}, {"child", n.parent() != nil},
		{"orphan", n.attached && !n.root && n.parent() == nil && !n.isFoot()}, {"parent", n.hasChildren()},
		{"head", n.hasFeet()}, {"foot", n.isFoot() && n.role == foot}, {"candidate", n.role == candidate},
		{"clusterless", !n.isClustered() && n.role != candidate},
	} {
		if state.holds {
			names = append(names, state.name)
		}
	}
	return names
}

// waitingFor is empty for a member that has settled.
func (n *node) waitingFor() string {
	shared, _ := n.spare()
	switch placed := n.root || n.parent() != nil; {
	case n.leaving:
		return "leaving"
	case n.isFoot() && (n.role == candidate || n.headIsLeaving() || n.headIsSilent()):
		return "the cluster's head is silent or leaving"
	case n.isFoot() && (placed || n.hasChildren() || n.parting != nil || !n.isAdmitted()):
		return "moving from the tree to the cluster"
	case n.isFoot():
		return ""
	case !n.attached && !n.introduced:
		r := n.rendezvous()
		return fmt.Sprintf("no answer from the rendezvous at %s:%d, whose URL must be the same", r.Name, r.TCP)
	case !placed && (n.stranded || n.roomless > 0):
		return "no member has room for another child"
	case !placed:
		return "looking for a parent"
	case n.evicted || n.parting != nil:
		return "changing parents"
	case shared < 0 && n.hasChildren():
		return "more children than its fan-out"
	case n.role != head && n.othersHeard:
		return "the members on this LAN are choosing a head"
	}
	return ""
}
