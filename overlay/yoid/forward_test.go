package yoid

import (
	"bytes"
	"errors"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

func TestAMulticastCrossesEachTreeLinkOnceAndNoMeshLink(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0, 1, 2)
	y.meshLink(m[3], m[4])
	for _, stream := range []bool{false, true} {
		y.record()
		y.post(m[3], Frame{Stream: stream})
		copies := y.sent(nil, nil, ydpData)
		y.expect(len(copies) == 4 && len(y.sent(m[3], m[4], ydpData)) == 0, "it took %d copies", len(copies))
		for i, f := range copies {
			y.expect(f.datagram != stream && f.Stream == stream && int(f.Hops) == 64-i, "copy %d is %+v", i, f)
		}
		y.expect(m[4].Delivered[0].From == ydpAddress(m[3]), "it came from %s", m[4].Delivered[0].From)
		y.expectDelivered(1, 1, 1, 0, 1)
	}
}

func TestAMulticastThatHasBeenSeenGoesNoFurther(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1)
	y.record()
	// Only the first three are new, though they are out of order. The last overlaps two.
	for _, sequence := range []uint64{1024, 1034, 1029, 1024, 1034, 1029, 1036} {
		y.forge(m[0], m[1], ydpPlain(sequence).Append(nil))
	}
	y.expectDelivered(0, 3, 3)
	y.expect(len(y.sent(m[1], m[2], ydpData)) == 3 && ydpDrops(m[1], duplicate) == 4, "the duplicates were not dropped at once")
}

func TestTheMaskLeavesOutStubsAndFeet(t *testing.T) {
	y := &ydpWorld{world: newWorld(t, 1, 1)}
	source := y.add(Config{})
	y.Run(time.Second)
	y.add(Config{Stub: true})
	y.addOn(1, Config{Head: true})
	y.addOn(1, Config{})
	y.Run(2 * time.Minute)
	y.settle(time.Minute)
	for _, mode := range []Mode{Multicast, Broadcast} {
		for _, stream := range []bool{false, true} {
			y.record()
			y.post(source, Frame{Mode: mode, Stream: stream, SkipStubs: true})
			y.expect(len(y.sent(nil, y.members[1], ydpData)) == 0, "a frame was sent to the stub")
			y.expectDelivered(0, 0, 1, 1)
			y.post(source, Frame{Mode: mode, Stream: stream, SkipFeet: true})
			y.expectDelivered(0, 1, 1, 0)
			y.post(y.members[1], Frame{Mode: mode, Stream: stream, SkipFeet: true, SkipStubs: true})
			y.expectDelivered(1, 0, 1, 0)
		}
	}
}

func TestATreeAnycastEndsAtEachMemberWithTheSpecifiedChance(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0, 1, 1)
	stub := ydpConfig(nil)
	stub.Fanout, stub.Stub = 0, true
	y.addBelow(m[1], stub)
	const count = 1200
	for i := range count {
		y.must(y.send(m[3], Frame{Mode: TreeAnycast, Stream: i%2 == 0, SkipStubs: true, Payload: []byte("x")}))
	}
	y.Run(time.Second)
	// Half go up from member 1, and the root shares those evenly with its other child.
	total := 0
	for i, share := range []float64{0.25, 0.25, 0.25, 0, 0.25, 0} {
		got := len(y.members[i].Delivered)
		total += got
		y.expect(math.Abs(float64(got)-share*count) <= share*count/6, "member %d got %d of %d", i, got, count)
	}
	y.expect(total == count, "%d of %d arrived", total, count)
}

func TestAMeshAnycastWalksTreeAndMeshUntilItsBudgetIsSpent(t *testing.T) {
	// The mesh link closes a ring of seven, so five steps end two short of the source.
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1, 2, 3, 4, 5)
	y.meshLink(m[0], m[6])
	for range 12 {
		y.record()
		y.post(m[0], Frame{Mode: MeshAnycast})
		steps := y.sent(nil, nil, ydpData)
		for i, f := range steps {
			y.expect(f.datagram && f.DestCode == uint16(5-i)<<8|wire.ToAll, "step %d has Dest Code %#x", i, f.DestCode)
		}
		if y.expect(len(steps) == 5, "it took %d steps", len(steps)); steps[0].to == m[6].Endpoint {
			y.expectDelivered(0, 0, 1, 0, 0, 0, 0)
			y.expect(y.send(m[0], Frame{Mode: MeshAnycast, Stream: true, Payload: []byte("x")}) != nil, "a stream was accepted")
			return
		}
		y.expectDelivered(0, 0, 0, 0, 0, 1, 0)
	}
	t.Fatal("no walk took the mesh link")
}

func TestAMeshAnycastStopsAtADeadEndButNotAtItsSource(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1, 2)
	y.post(m[0], Frame{Mode: MeshAnycast})
	y.expectDelivered(0, 0, 0, 1)
	y.meshLink(m[1], m[3])
	for range 20 {
		y.post(m[0], Frame{Mode: MeshAnycast})
	}
	got := len(m[1].Delivered) + len(m[2].Delivered) + len(m[3].Delivered)
	y.expect(got == 20 && len(m[0].Delivered) == 0, "%d of 20 arrived", got)
}

func TestABroadcastFloodsTreeAndMeshAndIsDeliveredOnce(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0, 1, 2)
	y.meshLink(m[3], m[4])
	for _, stream := range []bool{false, true} {
		y.record()
		y.post(m[3], Frame{Mode: Broadcast, Stream: stream})
		y.expectDelivered(1, 1, 1, 0, 1)
		y.expect(len(y.sent(nil, nil, ydpData)) == 6, "a ring of five took %d copies", len(y.sent(nil, nil, ydpData)))
	}
	y.crash(m[0])
	y.post(m[1], Frame{Mode: Broadcast, Stream: true})
	y.expectDelivered(0, 1, 1, 1)
}

func TestAUnicastGoesStraightAsADatagramAndAlongTheTreeAsAStream(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0, 1, 2)
	y.record()
	toFour := Frame{Mode: Unicast, To: ydpAddress(m[4]), Payload: []byte("x")}
	y.post(m[3], toFour)
	y.expect(len(y.sent(nil, nil, ydpData)) == 1 && y.sent(m[3], m[4], ydpData)[0].datagram, "it did not go straight")
	y.expectDelivered(0, 0, 0, 0, 1)

	toFour.Stream = true
	y.post(m[4], Frame{})
	y.expect(errors.Is(y.send(m[3], toFour), overlay.ErrNoRoute), "a plain multicast has left a route")
	y.post(m[4], Frame{ReversePath: true})
	y.record()
	y.post(m[3], toFour)
	for _, hop := range [][2]int{{3, 1}, {1, 0}, {0, 2}, {2, 4}} {
		f := y.sent(m[hop[0]], m[hop[1]], ydpData)
		y.expect(len(f) == 1 && !f[0].datagram && f[0].DestCode >= wire.FirstCode && !f[0].Dest.Known(), "hop %v is %+v", hop, f)
	}
	y.expect(m[4].Delivered[0].From == ydpAddress(m[3]), "it came from %s", m[4].Delivered[0].From)
	y.expectDelivered(0, 0, 0, 0, 1)
}

func TestFrameBoundariesAreKeptInBothModes(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1)
	for stream, sizes := range map[bool][]int{false: {1, 3, 1100}, true: {1, 3, 65536, 2}} {
		y.record()
		for i, size := range sizes {
			y.must(y.send(m[0], Frame{Stream: stream, Payload: bytes.Repeat([]byte{byte(i)}, size)}))
		}
		y.Run(time.Second)
		for i, size := range sizes {
			y.expect(bytes.Equal(m[2].Delivered[i].Payload, bytes.Repeat([]byte{byte(i)}, size)), "frame %d has changed", i)
		}
		for _, size := range []int{0, slices.Max(sizes) + 1} {
			y.expect(errors.Is(y.send(m[0], Frame{Stream: stream, Payload: make([]byte, size)}), overlay.ErrSize), "%d bytes were taken", size)
		}
	}
}

func TestAStreamIsReadInPiecesOfAnySize(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	for _, piece := range []int{1, 7, 30, 1000} {
		var stream []byte
		for i := range uint64(4) {
			f := ydpPlain(wire.NoSequence)
			f.Stream, f.Data = true, []byte{byte(i), 1, 2}
			stream = f.Append(stream)
		}
		for data := range slices.Chunk(stream, piece) {
			m[1].Do(func(now time.Duration) { nodeOf(m[1]).Read(now, nodeOf(m[1]).parent().conn.id, data) })
		}
		y.expect(len(m[1].Delivered) == 4 && bytes.Equal(m[1].Delivered[3].Payload, []byte{3, 1, 2}), "it got %v", m[1].Delivered)
		m[1].Delivered = nil
	}
}

func TestAFrameFromAStrangerDrawsInvalidNeighbor(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0)
	for _, delivery := range []wire.Delivery{wire.Multicast, wire.Broadcast, wire.TreeAnycast, wire.MeshAnycast, wire.Unicast} {
		y.Run(2 * time.Second)
		y.record()
		f := ydpPlain(1024)
		f.Delivery, f.SourceCode, f.Source = delivery, wire.SourceInOpts, wire.Binding{Member: nodeOf(m[0]).self, Code: wire.NoCode}
		y.forge(m[1], m[2], f.Append(nil))
		y.forge(m[1], m[2], f.Append(nil))
		errs := y.sent(m[2], m[1], ydpControl(wire.InvalidNeighbor))
		y.expect(len(errs) == 1 && errs[0].control.About.Delivery == delivery && errs[0].control.About.Source == f.Source, "mode %d drew %v", delivery, errs)
		y.expectDelivered(0, 0, 0)
	}
	// An anycast may start outside the group, as a rendezvous's does.
	probe := ydpPlain(wire.NoSequence)
	probe.Delivery, probe.DestCode = wire.MeshAnycast, 1<<8|wire.ToAll
	y.forge(m[1], m[2], probe.Append(nil))
	y.expectDelivered(0, 0, 1)
}

func TestInvalidNeighborIsWithheldDuringAChangeOfParent(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0, 0)
	y.Run(time.Second)
	y.record()
	y.moveBelow(m[2], m[1])
	y.forge(m[3], m[2], ydpPlain(1024).Append(nil))
	y.Run(500 * time.Millisecond)
	y.forge(m[0], m[2], ydpPlain(1024).Append(nil))
	y.expect(ydpDrops(m[2], notNeighbor) == 2 && len(y.sent(m[2], nil, ydpControl(wire.InvalidNeighbor))) == 0, "the error was sent")
	y.Run(time.Second)
	y.forge(m[0], m[2], ydpPlain(1024).Append(nil))
	y.expect(len(y.sent(m[2], m[0], ydpControl(wire.InvalidNeighbor))) == 1, "the error is still withheld")
}

func TestInvalidNeighborEndsALinkThatOnlyOneEndHas(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(map[string]string{"ping": "1m", "dead": "4m"}, 0)
	y.act(m[0], func(n *node) { n.dropLink(n.first(toChild)) })
	y.post(m[1], Frame{})
	y.Run(time.Second)
	y.must(checkTree(m))
}

// ydpSink stands for the sockets, and allocates nothing.
type ydpSink struct{ sent, delivered int }

func (s *ydpSink) Send(netip.AddrPort, []byte)     { s.sent++ }
func (s *ydpSink) Deliver(overlay.Address, []byte) { s.delivered++ }

func TestRelayingADatagramAllocatesNothing(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1, 2, 2)
	y.post(m[0], Frame{})
	var packet []byte
	y.Watch = func(from *sim.Host, to netip.AddrPort, sent []byte) bool {
		if from == m[1] && to == m[2].Endpoint {
			packet = slices.Clone(sent)
		}
		return true
	}
	y.post(m[0], Frame{Payload: make([]byte, 1000)})
	n, sink, sequence := nodeOf(m[2]), &ydpSink{}, uint64(1<<20)
	n.env.Out = sink
	var f wire.Frame
	hop, rest, _ := n.parser.Hop(packet)
	_, err := n.parser.Frame(rest, &f)
	y.must(err)
	allocations := testing.AllocsPerRun(100, func() {
		f.Sequence, sequence = sequence, sequence+1000
		f.AppendHeader(hop.Append(packet[:0]))
		n.Receive(y.Now(), core.Datagram{From: m[1].Endpoint, Data: packet})
	})
	y.expect(allocations == 0 && *sink == ydpSink{202, 101}, "%v allocations each for %+v", allocations, *sink)
}
