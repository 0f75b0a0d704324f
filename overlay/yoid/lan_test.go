package yoid

import (
	"bytes"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Frames across a cluster (YTMP 9.9), its reliable multicast, and its mesh links (10.2).

func TestMulticastsAndBroadcastsCrossAClusterToThoseInTheirMask(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, Config{}, Config{}, Config{Stub: true})
		for _, source := range []*sim.Host{s.root, s.head, s.feet[0], s.feet[2]} {
			for i := range 16 {
				f := Frame{Mode: Mode(i & 1), Stream: i&2 != 0, SkipFeet: i&4 != 0, SkipStubs: i&8 != 0}
				want := slices.DeleteFunc(slices.Clone(w.members), func(h *sim.Host) bool {
					return h == source || f.SkipStubs && h == s.feet[2] || f.SkipFeet && slices.Contains(s.feet[:2], h)
				})
				w.record()
				got := w.reachedBy(source, f)
				w.expect(slices.Equal(got, want), "%+v from %v reached %d, not %d", f, source.Endpoint, len(got), len(want))
				copies := len(w.seen(func(s lanSent) bool { return s.grouped && s.frame.Protocol == wire.Application }))
				spared := f.SkipFeet && f.SkipStubs && (source == s.root || source == s.head)
				w.expect(f.Mode == Broadcast || copies == map[bool]int{false: 1}[spared], "%+v from %v crossed the LAN %d times", f, source.Endpoint, copies)
			}
		}
	})
}

func TestAStubHeadRelaysWhatItDoesNotTake(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		root := w.add(Config{})
		w.addOn(theLAN, Config{Stub: true, Head: true})
		feet := []*sim.Host{w.addOn(theLAN, Config{}), w.addOn(theLAN, Config{})}
		w.clustered()
		w.expect(slices.Equal(w.reachedBy(root, Frame{SkipStubs: true}), feet), "it did not pass a frame down")
		w.expect(slices.Equal(w.reachedBy(feet[0], Frame{SkipStubs: true}), []*sim.Host{root, feet[1]}), "it did not pass a frame up")
	})
}

func TestUnicastsCrossAClusterInEveryDirection(t *testing.T) {
	for _, feet := range []int{1, 3} {
		eachLAN(t, func(w *lanWorld) {
			s := w.scene(Config{}, lanFeet(feet)...)
			for _, h := range w.members {
				w.reachedBy(h, Frame{ReversePath: true})
			}
			for _, from := range w.members {
				for _, to := range slices.DeleteFunc(slices.Clone(w.members), func(h *sim.Host) bool { return h == from }) {
					for _, stream := range []bool{false, true} {
						w.record()
						got := w.reachedBy(from, Frame{Mode: Unicast, Stream: stream, To: to.Node().Status().Address})
						w.expect(slices.Equal(got, []*sim.Host{to}), "a unicast from %v to %v, stream %v, reached %d", from.Endpoint, to.Endpoint, stream, len(got))
						grouped := w.seen(func(s lanSent) bool { return s.grouped && s.frame.Protocol == wire.Application })
						byGroup := stream && feet > 1 && (slices.Contains(s.feet, from) || slices.Contains(s.feet, to))
						w.expect(len(grouped) == map[bool]int{true: 1}[byGroup], "from %v to %v, it crossed the LAN %d times", from.Endpoint, to.Endpoint, len(grouped))
						w.expect(!byGroup || grouped[0].frame.Dest.ID == lanID(to), "it does not name its destination")
					}
				}
			}
		})
	}
}

func TestAnycastsGoBetweenHeadAndFeetByUnicast(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, lanFeet(3)...)
		w.record()
		for _, f := range []Frame{{Mode: TreeAnycast}, {Mode: TreeAnycast, Stream: true}, {Mode: MeshAnycast}} {
			for _, source := range []*sim.Host{s.root, s.feet[0]} {
				f.Payload = []byte("anyone")
				for range 100 {
					w.must(w.send(source, f))
				}
				w.Run(time.Second)
				total, atFeet := 0, 0
				for _, h := range w.members {
					if total += len(h.Delivered); slices.Contains(s.feet, h) && len(h.Delivered) > 0 {
						atFeet++
					}
					h.Delivered = nil
				}
				w.expect(total <= 100 && (total == 100 || f.Mode == MeshAnycast && total > 0), "%d of 100 arrived in mode %d", total, f.Mode)
				w.expect(f.Mode == MeshAnycast || source != s.root || atFeet > 1, "they reached %d feet", atFeet)
			}
		}
		toFeet := w.seen(func(sent lanSent) bool {
			return sent.frame.Delivery == wire.MeshAnycast && sent.from == s.head && sent.to == s.feet[1].Endpoint
		})
		w.expect(len(toFeet) > 0 && len(w.seen(func(s lanSent) bool { return s.grouped && s.frame.Protocol == wire.Application })) == 0, "they went the wrong way")
	})
}

func (w *lanWorld) packets(kind wire.PacketKind) []lanSent {
	return w.seen(func(s lanSent) bool { return s.packet.Kind == kind })
}

// quietScene has no mesh, whose echoes would be pieces too.
func (w *lanWorld) quietScene(c Config, feet int) lanScene {
	if c.Tune == nil {
		c.Tune = map[string]string{}
	}
	c.Tune["mesh-links"], c.Tune["search-first"] = "0", "24h"
	s := w.scene(c, lanFeet(feet)...)
	w.record()
	return s
}

func TestALostPieceIsAskedForByUnicastAndRepairedByMulticast(t *testing.T) {
	for _, lost := range []int{0, 2, 4} {
		eachLAN(t, func(w *lanWorld) {
			s := w.quietScene(Config{}, 3)
			pieces, payload := 0, bytes.Repeat([]byte("0123456789"), 500)
			w.drop = func(s lanSent) bool {
				if s.packet.Kind == wire.Piece {
					pieces++
				}
				return s.packet.Kind == wire.Piece && pieces-1 == lost
			}
			w.must(w.send(s.feet[0], Frame{Stream: true, Payload: payload}))
			w.Run(5 * time.Second)
			sent, nacks, beats := w.packets(wire.Piece), w.packets(wire.Nack), w.packets(wire.Heartbeat)
			w.expect(len(sent) == 6 && sent[0].packet.First && sent[4].packet.Last && sent[0].size == defaultDatagram, "%d pieces were sent", len(sent))
			w.expect(sent[5].grouped && sent[5].packet.Number == sent[lost].packet.Number, "the repair was %+v", sent[5].packet.Number)
			w.expect(nacks[0].to == s.feet[0].Endpoint && nacks[0].packet.Missing == 1 && nacks[0].at-sent[0].at >= 5*time.Millisecond, "the NACK was %+v", nacks[0])
			beats = slices.DeleteFunc(beats, func(b lanSent) bool { return b.from != s.feet[0] })
			for i, wait := range []time.Duration{50, 150, 350, 750, 1550, 2550} {
				w.expect(beats[i].at-sent[0].at == wait*time.Millisecond, "heartbeat %d came after %v", i, beats[i].at-sent[0].at)
			}
			for _, h := range []*sim.Host{s.root, s.head, s.feet[1]} {
				w.expect(len(h.Delivered) == 1 && bytes.Equal(h.Delivered[0].Payload, payload), "%v got %d frames", h.Endpoint, len(h.Delivered))
			}
		})
	}
}

func TestWhatTheLANCannotRepairIsReplayedByTheLinks(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.quietScene(Config{}, 2)
		for _, source := range []*sim.Host{s.head, s.feet[0]} {
			w.record()
			cursed := nodeOf(source).lastPiece + 3
			w.drop = func(s lanSent) bool {
				return s.from == source && s.packet.Kind == wire.Piece && s.packet.Number == cursed
			}
			f := w.startFeed(source, 100, 10*time.Millisecond)
			w.Run(25 * time.Millisecond)
			f.stopped = true
			w.Run(3 * time.Second)
			nacks := slices.DeleteFunc(w.packets(wire.Nack), func(n lanSent) bool { return n.from != s.feet[1] })
			w.expect(len(nacks) == 6, "it asked %d times", len(nacks))
			w.expectGaps(nacks, 100*time.Millisecond, 100*time.Millisecond)
			for _, h := range w.members {
				w.must(f.reached(h, 0))
			}
		}
	})
}

func TestASenderKeepsToItsBandwidth(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.quietScene(Config{Bandwidth: 800_000}, 2)
		w.startFeed(s.head, 1000, time.Millisecond)
		w.Run(time.Second)
		total := 0
		for _, p := range w.packets(wire.Piece) {
			total += p.size + ipAndUDP
		}
		w.expect(total > 97_000 && total < 103_000, "it sent %d bytes in a second", total)
	})
}

func TestAFastFeedOnALossyLANKeepsItsRate(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.quietScene(Config{}, 2)
		w.log, w.drop = nil, func(s lanSent) bool { return s.packet.Kind != 0 && w.Rand.IntN(10) == 0 }
		f := w.startFeed(s.feet[0], 200, 250*time.Microsecond)
		w.Run(time.Second)
		f.stopped = true
		w.Run(2 * time.Second)
		for _, h := range w.onLAN() {
			w.must(f.reached(h, 0))
			w.expect(h.Delivered == nil || h.Delivered[2000].At-h.Delivered[0].At < 1500*time.Millisecond, "%v was slow", h.Endpoint)
		}
	})
}

func TestAReceiverThatFallsBehindPausesTheSender(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.quietScene(Config{Tune: map[string]string{"packets-held": "256"}}, 2)
		cursed, until := nodeOf(s.head).lastPiece+2, w.Now()+300*time.Millisecond
		w.drop = func(sent lanSent) bool {
			return sent.from == s.head && sent.packet.Kind == wire.Piece && sent.packet.Number == cursed && sent.at < until
		}
		f := w.startFeed(s.head, 100, 500*time.Microsecond)
		w.Run(400 * time.Millisecond)
		f.stopped = true
		w.Run(time.Second)
		w.must(f.reached(s.feet[0], 0))
		w.expect(nodeOf(s.feet[0]).tally.Dropped[string(lostOnLAN)] == 0, "the sender forgot the piece")
	})
}

func TestASlowFootHoldsUpEverySenderUntilItReadsOrDies(t *testing.T) {
	for _, dies := range []bool{false, true} {
		eachLAN(t, func(w *lanWorld) {
			s := w.quietScene(Config{}, 3)
			w.log = nil
			slow := s.feet[2]
			slow.Unread = highWater
			feeds := []*feed{w.startFeed(s.root, 30_000, 200*time.Millisecond), w.startFeed(s.feet[0], 30_000, 200*time.Millisecond)}
			w.Run(12 * time.Second)
			sent := [2]uint32{feeds[0].sent, feeds[1].sent}
			w.Run(10 * time.Second)
			w.expect(len(slow.Delivered) <= 2 && sent == [2]uint32{feeds[0].sent, feeds[1].sent}, "it was sent %d frames, or a source goes on", len(slow.Delivered))
			if slow.Unread = 0; dies {
				w.crash(slow)
			}
			feeds[0].stopped, feeds[1].stopped = true, true
			w.Run(25 * time.Second)
			for _, h := range w.members {
				w.must(feeds[0].reached(h, 0))
				w.must(feeds[1].reached(h, 0))
			}
		})
	}
}

func TestANewReceiverStartsAtAFirstPieceAndNumbersWrap(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.quietScene(Config{}, 2)
		source := w.addOn(theLAN, Config{Bandwidth: 1e6})
		nodeOf(source).lastPiece = math.MaxUint32 - 40
		w.clustered()
		w.drop = func(s lanSent) bool { return s.packet.Kind == wire.Piece && w.Rand.IntN(5) == 0 }
		f := w.startFeed(source, 5000, 50*time.Millisecond)
		w.Run(time.Millisecond / 2)
		newcomer := w.addOn(theLAN, Config{})
		w.Run(2 * time.Second)
		f.stopped = true
		w.clustered()
		w.must(f.reached(s.feet[0], 0))
		w.must(f.reached(newcomer, -1))
		w.expect(nodeOf(newcomer).tally.Dropped[string(core.Malformed)] == 0, "the newcomer took half a frame for a whole")
	})
}

func TestAFootThatLeavesFirstRepairsItsLastFrame(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.quietScene(Config{}, 3)
		w.drop = func(lanSent) bool { return true }
		w.must(w.send(s.feet[0], Frame{Stream: true, Payload: []byte("last words")}))
		w.drop = nil
		w.leave(s.feet[0])
		w.Run(time.Second)
		w.expect(nodeOf(s.feet[0]).Gone() && len(s.root.Delivered) == 1, "it took them with it")
	})
}

func TestNonsenseOnTheLANIsBounded(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.quietScene(Config{}, 2)
		w.log = nil
		n := nodeOf(s.feet[0])
		for i := range 12_000 {
			sender := wire.Member{ID: wire.ID{Name: "10.9.9.9", IDP: uint32(2 + i%(maxFeet+20)*(i/11_000))}, UDP: 7000}
			p := wire.Packet{Kind: wire.Piece, Number: uint32(1 + 2*i), Oldest: 1, Missing: math.MaxUint16, Data: []byte("x")}
			if i%1000 == 999 {
				p.Kind, p.Number = wire.PacketKind(1+i/1000%3), w.Rand.Uint32()
			}
			s.feet[0].Do(func(now time.Duration) {
				n.Receive(now, core.Datagram{Grouped: true, Data: p.Append(wire.Hop{Next: wire.NextCluster, Tag: n.tag, Sender: sender}.Append(nil))})
			})
			w.expect(n.earlyCount <= maxEarly && len(n.senders) <= maxFeet+1, "it keeps %d pieces of %d senders", n.earlyCount, len(n.senders))
		}
		w.expect(n.tally.Dropped[string(core.Malformed)] > 0, "a sender may claim to hold any number of pieces")
	})
}

func TestTheTableOfMeshTimers(t *testing.T) {
	for own, want := range [][]pairPlan{
		{createSoon, createSoon, noChange, noChange},
		{createLate, noChange, noChange, destroyLate},
		{createLate, noChange, destroySoon, destroySoon},
	} {
		for i, plan := range want {
			if got := planFor(own, 2+i); got != plan {
				t.Errorf("with %d of %d links the plan is %d, not %d", own, 2+i, got, plan)
			}
		}
	}
}

func TestAClusterSharesOutThreeOrFourMeshLinksAndHasNoneInside(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		// Pings are most of the work, and not the point.
		c := Config{Tune: map[string]string{"pair-life": "24h", "ping": "1m", "dead": "4m", "cluster-mesh": "2m"}}
		w.grow(8, c)
		for range 6 {
			w.addOn(theLAN, c)
		}
		head, _ := w.clustered()
		var holders []*sim.Host
		shared := func() bool {
			holders = nil
			for _, h := range w.onLAN() {
				for _, l := range nodeOf(h).all(toMesh) {
					if w.expect(w.hostOf(l.ID).LAN != theLAN, "%v has a link inside the cluster", h.Endpoint); l.own {
						holders = append(holders, h)
					}
				}
			}
			return len(holders) == 4 && len(slices.Compact(slices.Clone(holders))) == 4
		}
		w.until(time.Hour, "four links held by four members", shared)
		w.record()
		w.Run(30 * time.Second)
		said := w.announced(head, wire.IsHead)
		w.expect(!shared() || len(said[len(said)-1].message.Pairs) == 4, "the head lists %v", said[len(said)-1].message.Pairs)

		quitter := holders[slices.IndexFunc(holders, func(h *sim.Host) bool { return h != head })]
		w.leave(quitter)
		w.Run(2 * time.Second)
		said = w.announced(head, wire.IsHead)
		w.expect(!slices.ContainsFunc(said[len(said)-1].message.Pairs, func(p wire.Pair) bool { return p.Near.ID == lanID(quitter) }), "the head lists a foot that has quit")

		// A new head learns of the feet's links from what they say is missing from its list.
		w.kill(head)
		head, _ = w.clustered()
		w.Run(15 * time.Second)
		shared()
		w.expect(len(nodeOf(head).listedPairs()) == min(len(holders), maxPairs), "the new head lists %d of %d", len(nodeOf(head).listedPairs()), len(holders))
	})
}

func TestAHeadsLongestAnnouncementFitsTheSmallestDatagram(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		h := w.addOn(theLAN, Config{Head: true})
		n, longest := nodeOf(h), wire.Member{ID: wire.ID{Name: "203.203.203.203", IDP: 2}}
		n.self, n.pairs = longest, slices.Repeat([]pair{{near: longest, far: longest}}, maxPairs)
		m := n.announcement(0)
		m.HeadParent = longest
		size := len(n.compose(wire.ID{}, m).Append(n.appendHop(wire.NextFrames, 0)))
		w.expect(size <= 548, "it has %d bytes", size)
	})
}

func TestAHoleThatNoLostPieceExplainsIsReplayedToo(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.quietScene(Config{}, 2)
		f := w.startFeed(s.head, 100, 100*time.Millisecond)
		w.Run(150 * time.Millisecond)
		// The third frame is kept, but never sent.
		head := nodeOf(s.head)
		head.busyUntil = w.Now() + time.Hour
		w.Run(60 * time.Millisecond)
		head.requeue(head.lanLink, nil)
		head.busyUntil = 0
		w.Run(time.Second)
		f.stopped = true
		w.Run(2 * time.Second)
		w.must(f.reached(s.feet[0], 0))
	})
}

func TestANewGapIsAskedForWhileAnEarlierOneIsOpen(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.quietScene(Config{}, 2)
		first := nodeOf(s.head).lastPiece + 2
		w.drop = func(s lanSent) bool {
			return s.packet.Kind == wire.Piece && (s.packet.Number == first || s.packet.Number == first+6)
		}
		w.startFeed(s.head, 100, 5*time.Millisecond)
		w.Run(70 * time.Millisecond)
		w.expect(slices.ContainsFunc(w.packets(wire.Nack), func(s lanSent) bool { return s.packet.Number == first+6 }), "it waits for the retry")
	})
}
