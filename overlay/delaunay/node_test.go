package delaunay

import (
	"errors"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

// The node under test is mostly at home. Home, south, east and north are on one circle.
//
//	      north
//	home  inner  east  far
//	      south
var (
	home, south, north = peerAt(100, 100), peerAt(200, 0), peerAt(200, 200)
	inner, east, far   = peerAt(200, 100), peerAt(300, 100), peerAt(400, 100)
	hello              = message{kind: helloNeighbor}
)

func expectNeighbors(t *testing.T, n *node, want ...peer) {
	t.Helper()
	same := func(got overlay.Neighbor, p peer) bool {
		return got.Endpoint == p.endpoint && got.Address == p.at.address()
	}
	if got := n.Neighbors(); !slices.EqualFunc(got, want, same) {
		t.Fatalf("the neighbors are %v; want %v", got, want)
	}
}

func expectState(t *testing.T, n *node, state overlay.State, detail string) {
	t.Helper()
	if s := n.Status(); s.State != state || s.Detail != detail {
		t.Fatalf("the node is %s (%s); want %s (%s)", s.State, s.Detail, state, detail)
	}
}

func TestHelloAddsANeighborAndHurriesTheHeartbeat(t *testing.T) {
	r, n := nodeRig(t, home, south, north)
	expectState(t, n, overlay.Stable, "Not Leader")
	r.hear(inner, hello)
	r.run(0)
	toInner := r.expect(helloNeighbor, south, north, inner)[2]
	equal(t, "CW and CCW", sides{toInner.addr1, toInner.addr2}, sides{south, north})
	expectState(t, n, overlay.Settling, "Not Leader: waiting for the neighbors to agree")
}

func TestHeartbeatIsSlowOnlyWhileStable(t *testing.T) {
	r, _ := nodeRig(t, home, north)
	r.run(4 * time.Second)
	r.expect(helloNeighbor, north, north)
	r.hear(north, message{kind: helloNeighbor, addr1: peerAt(900, 900)})
	r.run(999 * time.Millisecond)
	r.expect(helloNeighbor, north, north, north, north)
}

func TestOnlyTheNearestCandidateIsGreeted(t *testing.T) {
	r, n := nodeRig(t, home, north)
	r.hear(north, message{kind: helloNeighbor, addr1: far, addr2: south})
	r.run(0)
	r.expect(helloNeighbor, south, north)
	expectNeighbors(t, n, north)
	expectState(t, n, overlay.Settling, "Not Leader: waiting for the candidate "+south.endpoint.String())
}

func TestNewNeighborLeadsToACandidateAtOnce(t *testing.T) {
	r, _ := nodeRig(t, home)
	for _, want := range [][]peer{{south}, nil} {
		r.hear(north, message{kind: helloNeighbor, addr2: south})
		r.expect(helloNeighbor, want...)
	}
}

func TestSilentNeighborIsDeletedAfterTenSeconds(t *testing.T) {
	r, n := nodeRig(t, home, north)
	r.run(9700 * time.Millisecond)
	expectNeighbors(t, n, north)
	r.run(2100 * time.Millisecond)
	expectNeighbors(t, n)
}

func TestFailingHelloIsTurnedAway(t *testing.T) {
	r, n := nodeRig(t, home, south, north)
	r.hear(far, hello)
	m := r.expect(helloNotNeighbor, far)[0]
	equal(t, "CW and CCW", sides{m.addr1, m.addr2}, sides{south, north})
	r.hear(far, message{kind: helloNotNeighbor})
	equal(t, "answers to a HelloNotNeighbor", len(r.sent), 0)
	expectNeighbors(t, n, south, north)
}

func TestHelloNotNeighborAddsItsSenderAndNeverRemovesIt(t *testing.T) {
	r, n := nodeRig(t, home)
	for range 2 {
		r.hear(north, message{kind: helloNotNeighbor})
		expectNeighbors(t, n, north)
	}
}

func TestNeighborOnTheRayFillsBothFields(t *testing.T) {
	r, n := nodeRig(t, home, south, inner, north)
	for _, p := range []peer{far, {inner.at, elsewhere}} {
		r.hear(p, hello)
		m := r.expect(helloNotNeighbor, p)[0]
		equal(t, "CW and CCW", sides{m.addr1, m.addr2}, sides{inner, inner})
	}
	expectNeighbors(t, n, south, inner, north)
}

func TestNearerNodeDisplacesANeighbor(t *testing.T) {
	r, n := nodeRig(t, home, far)
	r.hear(inner, hello)
	expectNeighbors(t, n, inner)
}

func TestNeighborThatMovedIsTestedAgain(t *testing.T) {
	r, n := nodeRig(t, home, south, inner, north)
	moved := peer{Point{201, 100}, inner.endpoint}
	r.hear(moved, hello)
	expectNeighbors(t, n, south, north, moved)
	r.hear(peer{far.at, inner.endpoint}, hello)
	expectNeighbors(t, n, south, north)
}

func expectOneStepFromHome(t *testing.T, n *node) {
	t.Helper()
	equal(t, "the step", home.at.to(must(parseAddress(n.Status().Address))).size(), 1)
}

func TestTwinMakesTheNodeShift(t *testing.T) {
	r, n := nodeRig(t, home)
	twin := peer{home.at, elsewhere}
	r.hear(twin, hello)
	expectOneStepFromHome(t, n)
	expectNeighbors(t, n, twin)
}

func TestFourthPointOnACircleMakesTheNodeShift(t *testing.T) {
	r, n := nodeRig(t, home, south, north)
	r.hear(east, hello)
	expectOneStepFromHome(t, n)
}

func TestShiftAvoidsReservedTakenAndWrappedPoints(t *testing.T) {
	_, n := nodeRig(t, peerAt(1, 0), peerAt(2, 0), peerAt(0, 1))
	for range 50 {
		n.table.self.at, n.shifts = Point{1, 0}, 0
		n.shift()
		equal(t, "the one free point", n.table.self.at, Point{2, 1})
	}
	n.table.neighbors = append(n.table.neighbors, neighbor{peer: peerAt(2, 1)})
	n.table.self.at, n.shifts = Point{1, 0}, 0
	n.shift()
	equal(t, "the step when nothing adjacent is free", Point{1, 0}.to(n.table.self.at).size()/2, 1)
}

func TestNewNodeIsGreetedOrPassedNearer(t *testing.T) {
	r, _ := nodeRig(t, home, south, north)
	announce := func(p peer) { r.hear(south, message{kind: newNodeNotice, addr1: p}) }
	announce(inner)
	r.expect(helloNeighbor, inner)
	announce(peerAt(400, 110))
	equal(t, "the newcomer", r.expect(newNodeNotice, north)[0].addr1, peerAt(400, 110))
	announce(home)
	announce(north)
	equal(t, "answers about ourselves and a neighbor", len(r.sent), 0)
}

func TestGoodbyeGoesByEndpoint(t *testing.T) {
	r, n := nodeRig(t, home, south, north)
	r.hear(peer{south.at, elsewhere}, message{kind: goodbye})
	expectNeighbors(t, n, south, north)
	r.hear(south, message{kind: goodbye})
	r.run(0)
	r.expect(helloNeighbor, south, north) // North still reports south, which makes it a candidate.
	expectNeighbors(t, n, north)
}

func TestCachePingIsAnsweredAtItsSource(t *testing.T) {
	r, _ := nodeRig(t, home)
	for _, server := range []peer{firstServer, {serverPoint, elsewhere}} {
		r.hear(server, message{kind: cachePing})
		r.expect(cachePong, server)
	}
}

func TestLeavingNodeSaysOnlyGoodbye(t *testing.T) {
	r, n := nodeRig(t, home, north)
	r.servers = append(r.servers, secondServer.endpoint)
	n.Stop(r.now)
	r.expect(goodbye, firstServer, secondServer, north)
	r.run(9 * time.Second)
	r.hear(north, message{kind: goodbye})
	equal(t, "packets", len(r.sent), 0)
	r.hear(south, hello)
	r.expect(goodbye, south)
	expectState(t, n, overlay.Outside, "Leaving")
	r.run(time.Second)
	r.hear(south, hello)
	r.expect(goodbye)
	expectState(t, n, overlay.Outside, "Stopped")
}

func TestPacketsAreCounted(t *testing.T) {
	r, n := nodeRig(t, home)
	before := n.Status().Control
	r.hear(firstServer, message{kind: cachePing})
	r.hear(north, message{kind: helloNeighbor, hash: 1})
	r.hear(north, message{kind: 9})
	r.hear(north, message{kind: serverRequest})
	r.hear(home, hello)
	s := n.Status()
	equal(t, "control packets", s.Control, before+1)
	for why, want := range map[core.Reason]uint64{core.OtherOverlay: 1, core.Malformed: 1, unexpected: 2} {
		equal(t, string(why), s.Dropped[string(why)], want)
	}
	expectNeighbors(t, n)
}

func TestTableIsBounded(t *testing.T) {
	const center, ring = 1 << 31, maxNeighbors + 1
	r, n := nodeRig(t, peer{Point{center, center}, elsewhere})
	onRing := func(i uint32) peer {
		sin, cos := math.Sincos(2 * math.Pi * float64(i) / ring)
		return peer{Point{uint32(center + 1e9*cos), uint32(center + 1e9*sin)}, peerAt(i, 1).endpoint}
	}
	for i := range uint32(maxNeighbors - 1) {
		n.table.neighbors = append(n.table.neighbors, neighbor{peer: onRing(i)})
	}
	r.hear(onRing(ring-2), hello)
	r.hear(onRing(ring-1), hello)
	r.expect(helloNotNeighbor, onRing(ring-1))
	equal(t, "neighbors", len(n.Neighbors()), maxNeighbors)
	equal(t, "drops", n.Status().Dropped[string(tableFull)], 1)
	r.hear(peer{Point{center + 1000, center}, north.endpoint}, hello)
	equal(t, "a node that displaces others is taken", n.table.find(north.endpoint) != nil, true)
}

func TestCompassTieGoesToTheHigherNeighbor(t *testing.T) {
	_, n := nodeRig(t, home, south, north)
	equal(t, "the parent", compass{n}.Tree(far.at.logical()).Parent, north.hop())
}

func TestUnicastThatWouldGetNoNearerHasNoRoute(t *testing.T) {
	r, n := nodeRig(t, home, south, north)
	if err := n.Unicast(r.now, "110,100", []byte("x")); !errors.Is(err, overlay.ErrNoRoute) {
		t.Errorf("got %v", err)
	}
}
