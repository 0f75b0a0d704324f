package yoid

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// finishFeeds stops them, waits, and checks that all members have had all of each.
func (y *ydpWorld) finishFeeds(wait time.Duration, feeds ...*feed) {
	y.t.Helper()
	for _, f := range feeds {
		f.stopped = true
	}
	y.Run(wait)
	for _, f := range feeds {
		for _, h := range y.members {
			y.must(f.reached(h, 0))
		}
	}
}

// keepHeads cuts what is delivered down to the feed's numbers, which saves memory.
func (y *ydpWorld) keepHeads() {
	done := map[*sim.Host]int{}
	var trim func()
	trim = func() {
		for _, h := range y.members {
			for ; done[h] < len(h.Delivered); done[h]++ {
				d := &h.Delivered[done[h]]
				d.Payload = slices.Clone(d.Payload[:4])
			}
		}
		y.After(200*time.Millisecond, trim)
	}
	trim()
}

func TestSequenceNumbersCountTheBytesOfEachFlow(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	y.record()
	for _, f := range []Frame{
		{Payload: make([]byte, 10)}, {Payload: make([]byte, 7)}, {Stream: true, Payload: make([]byte, 3)}, {Mode: Broadcast},
		{SkipStubs: true}, {Stream: true}, {}, {Mode: TreeAnycast}, {Mode: Unicast, To: ydpAddress(m[1])},
	} {
		y.post(m[0], f)
	}
	var numbers []uint64
	for _, f := range y.sent(m[0], nil, ydpData) {
		numbers = append(numbers, f.Sequence)
	}
	y.expect(slices.Equal(numbers, []uint64{1024, 1034, 1024, 1024, 1024, 1027, 1041, 1, 1}), "the numbers are %v", numbers)
	y.expectDelivered(0, 9)
}

func TestAfterACrashEachSideReplaysWhatTheOtherLacks(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1, 2)
	y.record()
	down, up := y.startFeed(m[0], 100, time.Second), y.startFeed(m[3], 200, time.Second)
	y.Run(2500 * time.Millisecond)
	y.crash(m[1])
	y.Run(12 * time.Second)
	y.finishFeeds(time.Second, down, up)

	sync := y.sent(m[2], m[0], ydpControl(wire.Sync))[0].control
	y.expect(slices.Contains(sync.Points, wire.Point{Source: nodeOf(m[0]).self, Mask: wire.ToAll, Missing: 1024 + 3*100}), "the Sync lists %v", sync.Points)
	first := y.sent(m[2], m[0], ydpData)[0]
	y.expect(first.Sequence == 1024+3*200 && first.Source == wire.Binding{Member: nodeOf(m[3]).self, Code: wire.NoCode}, "the replay starts with %+v", first.Frame)
	y.expect(ydpDrops(m[0], duplicate)+ydpDrops(m[2], duplicate) == 0, "more was replayed than was lacking")
}

func TestAFlowThatBeganDuringAnOutageIsReplayedButNotToANewcomer(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1)
	y.crash(m[1])
	y.post(m[0], Frame{Stream: true})
	y.Run(12 * time.Second)
	y.addBelow(m[0], ydpConfig(nil))
	y.Run(time.Second)
	y.expectDelivered(0, 1, 0)
	y.post(m[0], Frame{Stream: true})
	y.Run(time.Second)
	y.expect(y.members[2].Delivered[0].Lost == 0, "the newcomer was told of a loss")
	y.expectDelivered(0, 1, 1)
}

func TestANewcomerAsksForWhatItsNeighborsLack(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1)
	y.post(m[2], Frame{Stream: true})
	y.crash(m[1])
	// One flow goes on and another begins, before the newcomer joins the root.
	y.post(m[2], Frame{Stream: true})
	y.post(m[2], Frame{Stream: true, SkipStubs: true})
	y.Run(time.Second)
	newcomer := y.addBelow(m[0], ydpConfig(nil))
	y.moveBelow(m[2], newcomer)
	y.Run(time.Second)
	y.expect(len(m[0].Delivered) == 3, "the root got %d frames", len(m[0].Delivered))
}

func TestWhatIsNoLongerKeptIsReportedAsLostAfterTheGapWait(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(map[string]string{"replay-bytes": "2500"}, 0, 1)
	frame := Frame{Stream: true, Payload: make([]byte, 1000)}
	y.post(m[0], frame)
	y.crash(m[1])
	for range 5 {
		y.post(m[0], frame)
	}
	y.Run(20 * time.Second)
	y.expectDelivered(0, 1)
	y.Run(5 * time.Second)
	y.expect(len(m[2].Delivered) == 2 && m[2].Delivered[0].Lost == 3000 && m[2].Delivered[1].Lost == 0, "it got %d frames", len(m[2].Delivered))
}

// forgeStream writes one frame of a's own multicast stream to its link with b.
func (y *ydpWorld) forgeStream(a, b *sim.Host, sequence uint64) {
	y.act(a, func(n *node) { n.write(n.link(nodeOf(b).self.ID).conn, ydpPlain(sequence)) })
	y.Run(100 * time.Millisecond)
}

func TestStreamFramesAreDeliveredInOrderAndHolesAgeTogether(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	for _, i := range []uint64{0, 2, 4, 6, 8} {
		y.forgeStream(m[0], m[1], 1024+5*i)
	}
	y.expectDelivered(0, 1)
	y.forgeStream(m[0], m[1], 1024+5)
	y.expectDelivered(0, 2)
	y.Run(15 * time.Second)
	y.expect(!slices.ContainsFunc(m[1].Delivered, func(d sim.Delivery) bool { return d.Lost != 5 }), "the losses are %v", m[1].Delivered)
	y.expectDelivered(0, 3)
}

func TestALateSyncDoesNotStartAnEndlessExchange(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(map[string]string{"query-wait": "100ms"}, 0)
	y.record()
	y.Delay = func(_, _ *sim.Host) time.Duration { return 200 * time.Millisecond }
	y.act(m[1], func(n *node) { n.startSync(n.parent()) })
	y.Run(5 * time.Second)
	syncs := y.sent(nil, nil, ydpControl(wire.Sync))
	y.expect(len(syncs) == 2, "%d Syncs were sent", len(syncs))
}

func TestASyncOfManyFlowsIsSplit(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0)
	y.act(m[0], func(n *node) {
		for i := range uint32(wire.MaxPoints + 1) {
			f := ydpPlain(1024)
			f.SourceCode, f.Source = wire.SourceInOpts, wire.Binding{Member: wire.Member{ID: wire.ID{Name: "10.9.9.9", IDP: 2 + i}}, Code: wire.NoCode}
			n.write(n.link(nodeOf(m[1]).self.ID).conn, f)
		}
	})
	y.Run(time.Second)
	y.record()
	y.moveBelow(m[2], m[1])
	y.Run(time.Second)
	syncs := y.sent(m[1], m[2], ydpControl(wire.Sync))
	y.expect(len(syncs) == 2 && syncs[0].control.More && !syncs[1].control.More, "%d Syncs were sent", len(syncs))
	y.expect(len(m[2].Delivered) == wire.MaxPoints+1, "%d frames were replayed", len(m[2].Delivered))
}

// Every queue from the source to the slow link is full when the member moves, so the two
// parents are far apart in the stream. The way by the old one makes a cycle meanwhile.
func TestAMoveUnderPushbackLosesNothing(t *testing.T) {
	for name, source := range map[string]int{"from the root": 0, "from below the mover": 5} {
		t.Run(name, func(t *testing.T) {
			y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1, 2, 3, 4, 0)
			y.keepHeads()
			m[3].StreamRate, m[4].StreamRate = 300e3, 300e3
			f := y.startFeed(m[source], 30e3, 20*time.Millisecond)
			y.Run(2 * time.Second)
			y.moveBelow(m[4], m[6])
			y.Run(2 * time.Second)
			before := f.sent
			y.Run(6 * time.Second)
			y.expect(f.sent > before+30, "the stream has stalled")
			y.finishFeeds(15*time.Second, f)
		})
	}
}

func TestALeavingSourceFirstGetsItsFramesOut(t *testing.T) {
	for name, source := range map[string]int{"root": 0, "interior": 1, "leaf": 2} {
		t.Run(name, func(t *testing.T) {
			y, m := newWorld(t, 1, 1).ydpTree(map[string]string{"quit-spread": "10ms"}, 0, 1)
			for _, h := range m {
				h.StreamRate = 40e3
			}
			f := y.startFeed(m[source], 10e3, time.Millisecond)
			y.Run(50 * time.Millisecond)
			f.stopped = true
			y.leave(m[source])
			y.Run(time.Minute)
			y.expect(nodeOf(m[source]).Gone(), "it has not gone")
			y.finishFeeds(0, f)
		})
	}
}

// The sources send more between one child's move and the next than is kept for replay.
func TestALeavingRootKeepsItsChildrenTogether(t *testing.T) {
	eachSeed(t, func(w *world) {
		tune := map[string]string{"replay-bytes": "3000"}
		y, m := w.ydpTree(tune, 0, 0)
		stub := ydpConfig(tune)
		stub.Fanout, stub.Stub = 0, true
		feeds := []*feed{y.startFeed(y.addBelow(m[0], stub), 100, 100*time.Millisecond), y.startFeed(m[2], 100, 100*time.Millisecond)}
		y.leave(m[0])
		y.Run(25 * time.Second)
		y.must(checkTree(y.members))
		y.finishFeeds(time.Second, feeds...)
	})
}

// Two sources send as fast as they may, through slow links and past applications that stall.
// It moves a good deal of data, so it has one seed for every four of the others.
func TestStreamsLoseNothingUnderPushbackAsMembersLeaveAndMove(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+(*seeds+3)/4; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			y := &ydpWorld{world: newWorld(t, seed, 1)}
			y.spreadOut()
			for y.add(Config{}); len(y.members) < 14; {
				y.addAny(0)
			}
			y.settle(5 * time.Minute)
			y.keepHeads()
			for range 3 {
				y.anyone().StreamRate = 20e3 + y.Rand.IntN(30e3)
			}
			feeds := []*feed{y.startFeed(y.members[3], 16e3, 100*time.Millisecond), y.startFeed(y.members[9], 8e3, 100*time.Millisecond)}
			for range 6 {
				if h := y.anyone(); h != feeds[0].source && h != feeds[1].source {
					y.leave(h)
				}
				stalled := y.anyone()
				stalled.Unread = applicationRoom
				y.Run(time.Duration(y.Rand.Int64N(int64(3 * time.Second))))
				stalled.Unread = 0
				y.Run(time.Duration(y.Rand.Int64N(int64(15 * time.Second))))
			}
			y.finishFeeds(5*time.Minute, feeds...)
		})
	}
}
