package delaunay

import (
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
)

func (r *rig) ask(p peer) peer {
	r.tb.Helper()
	r.hear(p, message{kind: serverRequest})
	reply := r.expect(serverReply, p)[0]
	equal(r.tb, "the server's point", reply.src, Point{1, 1})
	return reply.addr1
}

func TestContactIsTheNearestNodeThatIsNotLower(t *testing.T) {
	r, _ := serverRig(t)
	equal(t, "for the first node", r.ask(south), south)
	equal(t, "for a new Leader", r.ask(north), north)
	equal(t, "for a node below the Leader", r.ask(far), north)
	equal(t, "with a lower node nearer", r.ask(peerAt(210, 1)), north)
	equal(t, "with a node to the right nearest", r.ask(peerAt(390, 100)), far)
	equal(t, "for the Leader's twin", r.ask(peer{north.at, elsewhere}), north)
}

func TestSixUsesEndAnEntryButNotTheLeader(t *testing.T) {
	r, _ := serverRig(t)
	r.ask(north)
	r.ask(inner)
	for range 6 {
		equal(t, "the contact", r.ask(home), inner)
	}
	for range 20 {
		equal(t, "the contact", r.ask(home), north)
	}
}

func TestFullCacheTakesOnlyANewLeader(t *testing.T) {
	r, s := serverRig(t)
	for i := range uint32(100) {
		r.ask(peerAt(500, 500+i))
	}
	r.ask(north)
	equal(t, "the contact", r.ask(home), peerAt(500, 500))
	r.ask(peerAt(900, 900))
	equal(t, "the contact", r.ask(peerAt(900, 800)), peerAt(900, 900))
	equal(t, "entries", s.cached(testHash), 100)
}

func TestSilentEntriesExpireEvenTheLeader(t *testing.T) {
	r, _ := serverRig(t)
	r.ask(north)
	r.ask(south)
	moved := peer{Point{201, 1}, south.endpoint}
	for range 5 {
		r.hear(moved, message{kind: cachePong})
		equal(t, "answers to a CachePong", len(r.sent), 0)
		r.run(2 * time.Second)
		r.expect(cachePing, north, moved)
	}
	r.run(2 * time.Second)
	r.expect(cachePing, moved)
}

func TestGoodbyeEmptiesTheCache(t *testing.T) {
	r, s := serverRig(t)
	r.ask(north)
	r.hear(peer{north.at, elsewhere}, message{kind: goodbye})
	equal(t, "entries after a twin's Goodbye", s.cached(testHash), 1)
	r.hear(north, message{kind: goodbye})
	equal(t, "entries", s.cached(testHash), 0)
}

func TestEachOverlayHasItsOwnCache(t *testing.T) {
	r, s := serverRig(t, 7, 7)
	r.ask(north)
	r.hear(home, message{kind: serverRequest, hash: 7})
	reply := r.expect(serverReply, home)[0]
	equal(t, "the reply", reply.message, message{kind: serverReply, hash: 7, src: serverPoint, dst: home.at, addr1: home})
	r.hear(home, message{kind: serverRequest, hash: 8})
	r.expect(serverReply)
	equal(t, "drops", s.tally.Dropped[string(core.OtherOverlay)], 1)
	r.run(2 * time.Second)
	equal(t, "the ping's hash", r.expect(cachePing, home, north)[0].hash, 7)
}
