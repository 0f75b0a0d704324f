package delaunay

import (
	"net/netip"
	"slices"
	"time"
)

// maxNeighbors is far above what chance gives, which is about 20 among 10,000 members.
// It takes a ring of members around one, or a line of them beside it.
const maxNeighbors = 512

// sides are a node's next neighbors clockwise and counter-clockwise of some direction,
// each less than half a turn away.
type sides struct{ cw, ccw peer }

type neighbor struct {
	peer
	// ours flank the edge to the neighbor as we see it, and theirs as it last reported.
	ours, theirs sides
	heard        time.Duration
}

// agrees reports whether both ends see the same triangles on their edge.
func (e *neighbor) agrees() bool { return e.theirs == sides{cw: e.ours.ccw, ccw: e.ours.cw} }

// table is a node's point and neighbors. After any change to either, prune restores
// its invariants: every neighbor passes the test, and its ours is up to date.
type table struct {
	self      peer
	neighbors []neighbor
}

// find's result is nil for a stranger, and is valid until the table changes.
func (t *table) find(e netip.AddrPort) *neighbor {
	for i := range t.neighbors {
		if t.neighbors[i].endpoint == e {
			return &t.neighbors[i]
		}
	}
	return nil
}

func (t *table) any(match func(*neighbor) bool) bool {
	for i := range t.neighbors {
		if match(&t.neighbors[i]) {
			return true
		}
	}
	return false
}

// remove reports whether any neighbor matched.
func (t *table) remove(match func(neighbor) bool) bool {
	before := len(t.neighbors)
	t.neighbors = slices.DeleteFunc(t.neighbors, match)
	return len(t.neighbors) < before
}

func (t *table) holds(p Point) bool { return t.any(func(e *neighbor) bool { return e.at == p }) }

func (t *table) leads() bool { return !t.any(func(e *neighbor) bool { return e.at.above(t.self.at) }) }

// stable implies that there is no candidate, since all who are reported are neighbors.
func (t *table) stable() bool { return !t.any(func(e *neighbor) bool { return !e.agrees() }) }

// view is what lies in and beside the direction of some node, which is itself left out.
type view struct {
	sides
	// onRay is the nearest neighbor in exactly that direction.
	onRay peer
}

func (t *table) look(toward peer) (v view) {
	here := t.self.at
	ray := here.to(toward.at)
	for i := range t.neighbors {
		p := &t.neighbors[i].peer
		if p.endpoint == toward.endpoint {
			continue
		}
		way := here.to(p.at)
		switch side := turn(ray, way); {
		case side > 0 && (!v.ccw.present() || turn(way, here.to(v.ccw.at)) > 0):
			v.ccw = *p
		case side < 0 && (!v.cw.present() || turn(way, here.to(v.cw.at)) < 0):
			v.cw = *p
		case side == 0 && acute(ray, way) && (!v.onRay.present() || nearer(here, p.at, v.onRay.at)):
			v.onRay = *p
		}
	}
	return v
}

// passes is the neighbor test: would the edge to p be in the triangulation of this
// node, its neighbors and p? A neighbor's twin fails, as it is no nearer on the ray.
func (t *table) passes(p peer) bool { return t.passesIn(t.look(p), p.at) }

func (t *table) passesIn(v view, p Point) bool {
	switch {
	case p == t.self.at:
		return true
	case v.onRay.present():
		return nearer(t.self.at, p, v.onRay.at)
	}
	return t.depth(v.sides, p) >= 0
}

// depth places p inside (1), on (0) or outside (-1) the circle through this node and s.
// If those make no triangle that faces p, no edge could cut p off, which counts as inside.
func (t *table) depth(s sides, p Point) int {
	here := t.self.at
	if !s.cw.present() || !s.ccw.present() || turn(here.to(s.cw.at), here.to(s.ccw.at)) <= 0 {
		return 1
	}
	return inCircle(p, here, s.cw.at, s.ccw.at)
}

// prune deletes neighbors one at a time, since each deletion changes the test for others.
func (t *table) prune() {
	for again := true; again; {
		again = false
		for i := len(t.neighbors) - 1; i >= 0; i-- {
			e := &t.neighbors[i]
			if v := t.look(e.peer); t.passesIn(v, e.at) {
				e.ours = v.sides
			} else {
				t.neighbors, again = slices.Delete(t.neighbors, i, i+1), true
			}
		}
	}
}

// ambiguous reports whether the node is on one circle with three neighbors in a row,
// so that either diagonal of the four would do.
func (t *table) ambiguous() bool {
	return t.any(func(e *neighbor) bool { return t.depth(e.ours, e.at) == 0 })
}

// nearestCandidate picks among the strangers that neighbors report and that pass the test.
func (t *table) nearestCandidate() (best peer) {
	for i := range t.neighbors {
		e := &t.neighbors[i]
		if e.agrees() {
			continue
		}
		for _, p := range [...]peer{e.theirs.cw, e.theirs.ccw} {
			if (!best.present() || nearer(t.self.at, p.at, best.at)) && t.stranger(p) && t.passes(p) {
				best = p
			}
		}
	}
	return best
}

func (t *table) stranger(p peer) bool {
	return p.present() && p.endpoint != t.self.endpoint && t.find(p.endpoint) == nil
}

// nearestTo gives this node itself unless a neighbor is strictly nearer.
func (t *table) nearestTo(target Point) peer {
	best := t.self
	for i := range t.neighbors {
		if p := t.neighbors[i].peer; nearer(target, p.at, best.at) {
			best = p
		}
	}
	return best
}
