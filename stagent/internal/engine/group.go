package engine

import (
	"net/netip"
	"time"

	"github.com/st2-net/st2/scmp"
)

// Groups of streams (section 3.7.3). The RFC leaves the Relation numbers open;
// others than these are passed along, and have no effect here.
const (
	// ShareBandwidth streams take turns to send, so they need one reservation
	// where they go to the same next hop.
	ShareBandwidth = 1
	// PreemptTogether streams are of no use alone, so a link that preempts one
	// of them preempts all.
	PreemptTogether = 2
)

type subgroup struct {
	group scmp.Name
	id    uint16
}

// poolKey finds the claim that a subgroup shares on the way to a neighbor.
type poolKey struct {
	subgroup
	to netip.Addr
}

// subgroups lists those in which a stream has the given relation.
func subgroups(groups []scmp.Group, relation uint16) []subgroup {
	var found []subgroup
	for _, g := range groups {
		for _, r := range g.Relations {
			if r.Kind == relation {
				found = append(found, subgroup{g.Name, r.SubGroup})
			}
		}
	}
	return found
}

// poolFor is the zero key for a stream that shares with none.
func poolFor(groups []scmp.Group, to *neighbor) poolKey {
	if sharing := subgroups(groups, ShareBandwidth); len(sharing) > 0 && to.link.Carrier != Overlay {
		return poolKey{sharing[0], to.Addr}
	}
	return poolKey{}
}

// groupsIn returns the Group or the RGroup parameters.
func groupsIn[P scmp.Group | scmp.RGroup](params []scmp.Param) []scmp.Group {
	var groups []scmp.Group
	for _, p := range params {
		if g, ok := p.(P); ok {
			groups = append(groups, scmp.Group(g))
		}
	}
	return groups
}

func (e *Engine) joinGroups(s *stream) {
	for _, key := range subgroups(s.groups, PreemptTogether) {
		if e.together[key] == nil {
			e.together[key] = &ordered[StreamID, *stream]{}
		}
		e.together[key].put(s.id, s)
	}
}

func (e *Engine) leaveGroups(s *stream) {
	for _, key := range subgroups(s.groups, PreemptTogether) {
		if members := e.together[key]; members != nil {
			if members.remove(s.id); members.len() == 0 {
				delete(e.together, key)
			}
		}
	}
}

// NewGroupName returns a name that no other stream or group has (section
// 3.7.3.1). The time is part of it, so it need not be held or released.
func (e *Engine) NewGroupName(now time.Duration, toward netip.Addr) (scmp.Name, error) {
	e.now = now
	name, err := e.newName(toward)
	e.nameIDs.Release(name.ID)
	return name, err
}
