package yoid

import (
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

func (y *ydpWorld) linked(a, b *sim.Host) bool { return nodeOf(a).link(nodeOf(b).self.ID) != nil }

func TestASilentNeighborIsPingedAndGivenUpAfterEightSeconds(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1)
	y.post(m[1], Frame{})
	y.record()
	y.crash(m[1])
	y.Run(7700 * time.Millisecond)
	for _, h := range y.members {
		pings := y.sent(h, m[1], ydpMessage(wire.Information, false))
		y.expect(y.linked(h, m[1]) && len(pings) == 3 && !pings[0].datagram, "%v sent %d pings", h.Endpoint, len(pings))
	}
	y.Run(400 * time.Millisecond)
	y.expect(!y.linked(m[0], m[1]) && !y.linked(m[2], m[1]), "it is still a neighbor")
	y.settle(time.Minute)
}

func TestFramesTakeThePlaceOfPings(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	y.record()
	for range 10 {
		y.post(m[0], Frame{})
		y.post(m[1], Frame{})
		y.Run(time.Second)
	}
	ping := ydpMessage(wire.Information, false)
	y.expect(len(y.sent(m[0], m[1], ping))+len(y.sent(m[1], m[0], ping)) == 0, "a busy link was pinged")
}

func TestAConnectionThatClosesIsADeathAtOnce(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1)
	y.kill(m[1])
	y.Run(200 * time.Millisecond)
	y.must(checkTree(y.members))
}

func TestANeighborBehindASlowPathIsNotTakenForDead(t *testing.T) {
	// What is ahead of a ping takes 16 s to send.
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	// The probes of the rendezvous would be a sign of life.
	y.servers[0].Kill()
	m[1].StreamRate = 4000
	y.record()
	f := y.startFeed(m[0], 1000, 10*time.Millisecond)
	y.Run(time.Second)
	y.finishFeeds(30*time.Second, f)
	y.expect(len(y.sent(m[1], nil, ydpMessage(wire.Join, false))) == 0 && y.linked(m[0], m[1]), "the link was broken")
}

func TestAPeerThatAsksAndDoesNotReadIsCutOff(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	m[1].StreamRate = 1000
	y.act(m[1], func(n *node) {
		for range maxUnsent / 500 {
			n.sendOn(n.parent().conn, &wire.Message{Type: wire.Information, Wants: new(wire.WantStatistics)})
		}
	})
	y.Run(100 * time.Millisecond)
	y.expect(ydpDrops(m[0], notTaken) == 1 && !y.linked(m[0], m[1]), "the replies are still queued")
}

func TestWhatIsForAnotherGroupOrMemberGetsNoReply(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0)
	n := nodeOf(m[1])
	query := n.compose(wire.ID{}, &wire.Message{Type: wire.Information, Wants: new(wire.WantStubs)}).Append(nil)
	// The bytes changed are in the magic, the version, the tag and the receiver. The last is a control.
	for _, at := range []int{0, 2, 4, 15, -1} {
		y.record()
		raw := append(slices.Clone(n.appendHop(wire.NextFrames, nodeOf(m[2]).self.IDP)), query...)
		want, open := 2, m[2].Connections()+1
		if at >= 0 {
			raw[at]++
			want, open = 0, open-1
		}
		n.env.Out.Send(m[2].Endpoint, raw)
		n.env.Transport.Write(n.env.Transport.Dial(m[2].Endpoint), raw)
		y.Run(100 * time.Millisecond)
		replies := y.sent(m[2], m[1], ydpMessage(wire.Information, true))
		y.expect(len(replies) == want && m[2].Connections() == open, "byte %d drew %d replies", at, len(replies))
	}
}

func TestAMalformedFrameClosesItsConnection(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	c := nodeOf(m[1]).parent().conn
	nodeOf(m[1]).env.Transport.Write(c.id, make([]byte, wire.FrameFixed))
	y.Run(100 * time.Millisecond)
	y.expect(c.closed && ydpDrops(m[0], core.Malformed) == 1, "it is still open")
}

func TestAConnectionWithoutALinkIsClosedWhenIdle(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0)
	y.servers[0].Kill()
	y.Run(30 * time.Second)
	y.act(m[1], func(n *node) { n.dial(nodeOf(m[2]).self) })
	nodeOf(m[0]).env.Transport.Dial(m[2].Endpoint)
	y.Run(time.Second)
	y.expect(m[2].Connections() == 3, "it has %d connections", m[2].Connections())
	y.Run(15 * time.Second)
	y.expect(m[2].Connections() == 1, "it still has %d connections", m[2].Connections())
}

func TestAMemberWithADNSNameIsReachedWhereItsDatagramsCameFrom(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	for _, name := range []string{"host.example", "node7"} {
		y.record()
		named := wire.Member{ID: wire.ID{Name: name, IDP: 9}, UDP: m[1].Endpoint.Port()}
		query := nodeOf(m[1]).carry(named, &wire.Message{Type: wire.Information, ID: 2, Wants: new(wire.WantStubs)})
		nodeOf(m[1]).env.Out.Send(m[0].Endpoint, query.Append(wire.Hop{Next: wire.NextFrames, Tag: testGroup.Tag(), Sender: named}.Append(nil)))
		y.Run(100 * time.Millisecond)
		y.expect(len(y.sent(m[0], m[1], func(f ydpFrame) bool { return f.datagram })) == 1, "%s got no reply", name)
	}
}
