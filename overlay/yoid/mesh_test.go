package yoid

import (
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

func pairwiseOf(subtype uint8, reply bool) func(ydpFrame) bool {
	return func(f ydpFrame) bool { return ydpMessage(wire.Pairwise, reply)(f) && f.message.Subtype == subtype }
}

// meshedTree is a binary tree of fourteen that has had time to make its mesh.
func meshedTree(t *testing.T, tune map[string]string) (*ydpWorld, []*sim.Host) {
	y, m := newWorld(t, 1, 1).ydpTree(tune, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6)
	y.record()
	y.Run(90 * time.Second)
	return y, m
}

func TestTransitMembersMakeMeshLinksByAnycastAndBothEndsKnowThem(t *testing.T) {
	y, m := meshedTree(t, map[string]string{"mesh-links": "3"})
	for _, h := range m {
		y.expect(len(nodeOf(h).ownMeshLinks()) == 3, "%v has made %d links", h.Endpoint, len(nodeOf(h).ownMeshLinks()))
		for _, l := range nodeOf(h).all(toMesh) {
			far := nodeOf(y.hostOf(l.ID)).link(nodeOf(h).self.ID)
			y.expect(far.is(toMesh) && far.own != l.own, "%v and %s disagree", h.Endpoint, l.Name)
		}
	}
	query, reply := y.sent(nil, nil, pairwiseOf(wire.CreateMesh, false))[0], y.sent(nil, nil, pairwiseOf(wire.CreateMesh, true))[0]
	y.expect(query.datagram && query.Delivery == wire.MeshAnycast && *query.message.Lifetime == 15*time.Minute, "the query is %+v", query)
	y.expect(!reply.datagram && *reply.message.Lifetime == 15*time.Minute, "the reply is %+v", reply)

	stub := y.add(Config{Stub: true})
	y.record()
	y.Run(30 * time.Second)
	y.expect(len(y.sent(nil, nil, pairwiseOf(wire.CreateMesh, false))) == 0 && len(nodeOf(stub).all(toMesh)) == 0, "a full mesh is still sought")
}

func TestAMemberWithTooManyMeshLinksIgnoresRequests(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(map[string]string{"mesh-most": "1"}, 0, 0, 0)
	y.meshLink(m[1], m[2])
	y.record()
	for range 10 {
		y.act(m[3], (*node).seekMeshLink)
	}
	y.Run(time.Second)
	y.expect(len(y.sent(nil, nil, pairwiseOf(wire.CreateMesh, true))) == 0, "a request was granted")
}

// meshPair is a root and two children, of which the second seeks a mesh link and can only find the first.
func meshPair(t *testing.T, tune map[string]string) (y *ydpWorld, far, near *sim.Host) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	c := ydpConfig(tune)
	c.Tune["mesh-links"] = "1"
	near = y.addBelow(m[0], c)
	y.record()
	y.Run(5 * time.Second)
	y.expect(y.linked(near, m[1]) && y.linked(m[1], near), "there is no mesh link")
	return y, m[1], near
}

func TestAMeshLinkIsKeptAliveAndDiesWithItsMember(t *testing.T) {
	y, far, near := meshPair(t, nil)
	y.Run(time.Minute)
	y.expect(y.linked(near, far) && len(y.sent(nil, nil, pairwiseOf(wire.CreateMesh, true))) == 1, "the link has not lasted")
	y.crash(far)
	y.Run(9 * time.Second)
	y.expect(!y.linked(near, far), "it has outlasted its member")
	newcomer := y.addBelow(y.members[0], ydpConfig(nil))
	y.Run(5 * time.Second)
	y.expect(y.linked(near, newcomer), "it has not been replaced")
}

func TestAMeshLinkExpiresAtTheLowerLifetimeWithoutADestroy(t *testing.T) {
	for _, lowerIsNear := range []bool{true, false} {
		y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
		near := y.addBelow(m[0], ydpConfig(map[string]string{"mesh-links": "1", "mesh-short": "1h"}))
		nodeOf(map[bool]*sim.Host{true: near, false: m[1]}[lowerIsNear]).pairLife = 21 * time.Second
		y.record()
		y.act(near, (*node).seekMeshLink)
		y.Run(20 * time.Second)
		y.expect(y.linked(near, m[1]) && y.linked(m[1], near), "it ended early")
		y.Run(1500 * time.Millisecond)
		y.expect(!y.linked(near, m[1]) && !y.linked(m[1], near) && len(y.sent(nil, nil, pairwiseOf(wire.Destroy, true))) == 0, "it has not expired")
	}
}

func TestAFullMeshIsRemixedByDestroyingTheOldestLink(t *testing.T) {
	y, far, near := meshPair(t, map[string]string{"mesh-full": "20s"})
	others := []*sim.Host{y.addBelow(far, ydpConfig(nil)), y.addBelow(y.members[0], ydpConfig(nil))}
	for y.linked(near, far) && y.Now() < 3*time.Minute {
		y.Run(time.Second)
	}
	y.Run(100 * time.Millisecond)
	y.expect(len(y.sent(near, far, pairwiseOf(wire.Destroy, true))) == 1 && !y.linked(far, near), "the old link was not destroyed")
	y.expect(slices.ContainsFunc(others, func(h *sim.Host) bool { return y.linked(near, h) }), "there is no new link")
}

func TestALeavingMemberDestroysItsMeshLinks(t *testing.T) {
	y, far, near := meshPair(t, nil)
	y.leave(far)
	y.Run(100 * time.Millisecond)
	y.expect(len(y.sent(far, near, pairwiseOf(wire.Destroy, true))) == 1 && !y.linked(near, far), "no Destroy was sent")
}

func TestAMeshLinkGivesWayToATreeLink(t *testing.T) {
	y, far, near := meshPair(t, nil)
	y.moveBelow(near, far)
	y.Run(time.Second)
	y.must(checkTree(y.members))
	y.expect(nodeOf(near).parent().ID == nodeOf(far).self.ID && len(nodeOf(far).all(toMesh)) == 0, "the mesh link is still there")
	y.carries()
}
