package yoid

import (
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

func TestSourceCodesAreBoundAcknowledgedAndRewrittenAtEachHop(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1, 2)
	// Member 1's frame takes the first code on the last link, so member 0 gets another there.
	y.post(m[1], Frame{})
	y.record()
	y.post(m[0], Frame{})
	y.post(m[0], Frame{})
	y.expect(y.sent(m[0], m[1], ydpData)[0].SourceCode == wire.HopSender, "the source named itself")
	for i, code := range map[int]uint16{1: 4, 2: 5} {
		frames, acks := y.sent(m[i], m[i+1], ydpData), y.sent(m[i+1], m[i], ydpControl(wire.OptionAck))
		binding := wire.Binding{Member: nodeOf(m[0]).self, Code: code}
		y.expect(frames[0].SourceCode == wire.SourceInOpts && frames[0].Source == binding, "member %d first sent %+v", i, frames[0].Frame)
		y.expect(len(acks) == 1 && !acks[0].datagram && acks[0].control.About.Source == binding, "member %d got %v", i, acks)
		y.expect(frames[1].SourceCode == code && !frames[1].Source.Known(), "member %d then sent %+v", i, frames[1].Frame)
	}
	y.expect(m[3].Delivered[1].From == ydpAddress(m[0]), "it came from %s", m[3].Delivered[1].From)
}

func TestTheOptionIsSentUntilItIsAcknowledged(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1)
	y.record()
	for range 3 {
		y.must(y.send(m[0], Frame{Payload: []byte("x")}))
	}
	y.Run(time.Second)
	bound := y.sent(m[1], m[2], func(f ydpFrame) bool { return f.Source.Code == wire.FirstCode })
	y.expect(len(bound) == 3 && len(y.sent(m[2], m[1], ydpControl(wire.OptionAck))) == 1, "%d frames bound the code", len(bound))
}

func TestCodesAreReassignedWhenTheyRunOut(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1)
	source := func(i uint32) wire.Member { return wire.Member{ID: wire.ID{Name: "10.9.9.9", IDP: 2 + i}} }
	send := func(i uint32, sequence uint64) {
		f := ydpPlain(sequence)
		f.SourceCode, f.Source = wire.SourceInOpts, wire.Binding{Member: source(i), Code: wire.NoCode}
		y.act(m[0], func(n *node) { n.sendDatagram(m[1].Endpoint, 0, f) })
	}
	for i := range uint32(maxCodes + 1) {
		send(i, 1024)
	}
	y.Run(time.Second)
	y.record()
	send(maxCodes, 1029)
	send(0, 1029)
	y.Run(time.Second)
	frames := y.sent(m[1], m[2], ydpData)
	y.expect(frames[0].SourceCode == wire.FirstCode && frames[1].Source.Member == source(0), "they were sent as %+v", frames)
	y.expect(m[2].Delivered[0].From == addressOf(source(maxCodes)) && m[2].Delivered[1].From == addressOf(source(0)), "it got %v", m[2].Delivered)
}

func TestAnUnknownCodeIsReportedAndBoundAgain(t *testing.T) {
	// A datagram is lost to it, but a stream frame is replayed.
	for stream, arrive := range map[bool]int{false: 1, true: 2} {
		y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1)
		y.post(m[0], Frame{Stream: stream})
		clear(nodeOf(m[2]).parent().theirs)
		y.record()
		y.post(m[0], Frame{Stream: stream})
		errs := y.sent(m[2], m[1], ydpControl(wire.CodeUnrecognized))
		y.expect(len(errs) == 1 && errs[0].control.About.SourceCode == wire.FirstCode, "it drew %v", errs)
		y.post(m[0], Frame{Stream: stream})
		y.expectDelivered(0, 2, arrive)
	}
}

func (y *ydpWorld) expectStreamUnicast(from, to *sim.Host) {
	y.t.Helper()
	y.record()
	y.post(from, Frame{Mode: Unicast, Stream: true, To: ydpAddress(to)})
	y.expect(len(to.Delivered) == 1, "nothing from %v has reached %v", from.Endpoint, to.Endpoint)
}

func TestReversePathCodesAreHandedToANewParent(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0, 1, 3)
	y.post(m[4], Frame{ReversePath: true})
	y.post(m[1], Frame{ReversePath: true})
	y.record()
	y.moveBelow(m[3], m[2])
	y.Run(time.Second)
	told := y.sent(m[3], m[2], func(f ydpFrame) bool { return f.message != nil && len(f.message.Codes) > 0 })
	codes := told[0].message.Codes
	y.expect(len(codes) == 1 && codes[0].Reverse && codes[0].Member == nodeOf(m[4]).self, "the new parent was told %v", codes)
	y.expectStreamUnicast(m[1], m[4])
	y.expectStreamUnicast(m[4], m[1])
	y.expectStreamUnicast(y.addBelow(m[2], ydpConfig(nil)), m[4])
}

func TestAFrameThatComesByAFormerParentTeachesNoRoute(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0, 1)
	y.post(m[1], Frame{ReversePath: true})
	y.moveBelow(m[3], m[2])
	y.Run(100 * time.Millisecond)
	// The next multicast reaches member 2 first by way of member 3.
	y.Delay = func(from, to *sim.Host) time.Duration {
		if from == m[0] || to == m[0] {
			return 20 * time.Millisecond
		}
		return time.Millisecond
	}
	y.post(m[1], Frame{})
	y.Run(time.Second)
	y.expectStreamUnicast(m[2], m[1])
}
