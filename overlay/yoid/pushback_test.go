package yoid

import (
	"errors"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

func emptyFrameSaying(ready bool) func(ydpFrame) bool {
	return func(f ydpFrame) bool { return f.Protocol == wire.YDP && len(f.Data) == 0 && f.Ready == ready }
}

func TestAStalledApplicationStopsTheSourceHopByHop(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1)
	y.record()
	m[2].Unread = highWater
	f := y.startFeed(m[0], 20e3, 50*time.Millisecond)
	y.Run(3 * time.Second)
	y.expect(len(y.sent(m[2], m[1], emptyFrameSaying(false))) == 1 && len(y.sent(m[1], m[0], emptyFrameSaying(false))) == 1, "no empty frame said stop")
	y.expect(len(y.sent(m[1], m[2], emptyFrameSaying(false))) == 0, "a queue holds back its own neighbor")
	y.expect(errors.Is(y.send(m[0], Frame{Stream: true, Payload: []byte("x")}), overlay.ErrBusy) && f.sent < 32, "the source sent %d frames", f.sent)

	// Pings and datagrams still pass.
	y.Run(10 * time.Second)
	y.must(checkTree(m))
	before := len(m[2].Delivered)
	y.post(m[1], Frame{})
	y.expect(before == 1 && len(m[2].Delivered) == 2, "it got %d frames, and then %d", before, len(m[2].Delivered))

	m[2].Unread = 0
	y.finishFeeds(time.Second, f)
	y.expect(len(y.sent(m[2], m[1], emptyFrameSaying(true))) == 1, "no empty frame said go on")
}

func TestFramesOnTheirWayWaitForRoomInTheApplicationsQueue(t *testing.T) {
	for name, mode := range map[string]Mode{"multicast": Multicast, "broadcast": Broadcast, "unicast": Unicast, "anycast": TreeAnycast} {
		t.Run(name, func(t *testing.T) {
			y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
			y.post(m[1], Frame{ReversePath: true})
			y.record()
			m[1].Unread = applicationRoom
			for i := range 3 {
				y.must(y.send(m[0], Frame{Mode: mode, Stream: true, To: ydpAddress(m[1]), Payload: []byte{byte(i)}}))
			}
			y.Run(100 * time.Millisecond)
			y.expectDelivered(0, 0)
			y.expect(len(y.sent(m[1], m[0], emptyFrameSaying(false))) == 1, "the sender was not told")
			m[1].Unread = 0
			y.Run(100 * time.Millisecond)
			y.expect(slices.EqualFunc(m[1].Delivered, []byte{0, 1, 2}, func(d sim.Delivery, b byte) bool { return d.Payload[0] == b }), "it got %v", m[1].Delivered)
		})
	}
}

func TestOpposingSendersOnSlowLinksDoNotDeadlock(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1, 2)
	y.keepHeads()
	m[1].StreamRate, m[2].StreamRate = 300e3, 200e3
	a, b := y.startFeed(m[0], 20e3, 20*time.Millisecond), y.startFeed(m[3], 20e3, 20*time.Millisecond)
	y.Run(5 * time.Second)
	y.expect(min(a.sent, b.sent) > 50 && max(a.sent, b.sent) < 150, "they sent %d and %d frames", a.sent, b.sent)
	y.finishFeeds(6*time.Second, a, b)
}

func TestAFormerParentIsNotHeldBack(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 0, 1)
	m[3].Unread = highWater
	for range 3 {
		y.post(m[0], Frame{Stream: true})
	}
	y.expectDelivered(0, 3, 3, 1)
	y.record()
	y.moveBelow(m[3], m[2])
	y.Run(200 * time.Millisecond)
	y.expect(len(y.sent(m[1], m[3], ydpData)) == 2, "the old parent has kept its queue")
}

// termsWorld has a rendezvous that gives out these terms.
func termsWorld(t *testing.T, terms groupTerms) *world {
	w := newWorld(t, 1, 1)
	w.servers[0].Crash()
	w.terms = terms
	w.servers[0] = w.startServer(0)
	return w
}

// askFor has one member ask another, or a rendezvous.
func (y *ydpWorld) askFor(asker *sim.Host, whom wire.Member, wants wire.Items) (reply *wire.Message) {
	y.act(asker, func(n *node) {
		n.ask(whom, &wire.Message{Type: wire.Information, Wants: &wants}, func(in *incoming) { reply = in.Message })
	})
	y.Run(100 * time.Millisecond)
	return reply
}

func TestMembersLearnTheThreeGroupValuesFromTheRendezvous(t *testing.T) {
	y, m := termsWorld(t, groupTerms{threshold: 5000, minBuffer: 70000, discardAge: 1500 * time.Millisecond}).ydpTree(nil, 0)
	want := []wire.Value{
		{Name: "Discard Threshold, Bytes per Second", Value: "5000"}, {Name: "Minimum Buffer Size, Bytes", Value: "70000"},
		{Name: "Frame Discard Age, Milliseconds", Value: "1500"},
	}
	for _, whom := range []wire.Member{anyoneAt(y.Servers[0]), nodeOf(m[1]).self} {
		got := y.askFor(m[0], whom, wire.WantGroup).Group
		y.expect(slices.Equal(got, want), "%s gives %v", whom.Name, got)
	}
	terms := parseTerms([]wire.Value{
		{Name: "MINIMUM buffer size, bytes", Value: " 1.5e3"}, {Name: want[0].Name, Value: "-4"}, {Name: want[2].Name, Value: "NaN"}, {Name: "Other", Value: "1"},
	})
	y.expect(terms == groupTerms{minBuffer: 1500}, "odd values read as %+v", terms)
}

func TestTheMinimumBufferSizeOverridesAMembersOwn(t *testing.T) {
	y, m := termsWorld(t, groupTerms{minBuffer: 1 << 20}).ydpTree(map[string]string{"replay-bytes": "0"}, 0, 1)
	f := y.startFeed(m[0], 100, time.Second)
	y.crash(m[1])
	y.Run(12 * time.Second)
	y.finishFeeds(time.Second, f)
}

func TestFramesQueuedPastTheDiscardAgeAreDropped(t *testing.T) {
	y, m := termsWorld(t, groupTerms{discardAge: time.Second}).ydpTree(nil, 0)
	m[1].Unread = highWater
	y.post(m[0], Frame{Stream: true})
	y.post(m[0], Frame{Stream: true})
	y.Run(time.Second)
	y.post(m[0], Frame{Stream: true})
	m[1].Unread = 0
	y.Run(16 * time.Second)
	y.expect(ydpDrops(m[0], tooOld) == 1 && len(m[1].Delivered) == 2 && m[1].Delivered[1].Lost == 5, "it got %v", m[1].Delivered)
}

func TestANeighborBelowTheDiscardThresholdLosesFramesAndHoldsNobodyUp(t *testing.T) {
	for rate, loses := range map[int]bool{30e3: true, 100e3: false} {
		y, m := termsWorld(t, groupTerms{threshold: 50e3}).ydpTree(nil, 0, 0)
		m[1].StreamRate = rate
		f := y.startFeed(m[0], 10e3, 50*time.Millisecond)
		y.Run(10 * time.Second)
		y.expect(ydpDrops(m[0], tooSlow) > 0 == loses && f.sent > 150 == loses, "at %d bytes a second, %d frames were sent", rate, f.sent)
		f.stopped = true
		y.Run(100 * time.Millisecond)
		y.must(f.reached(m[2], 0))
	}
}

func TestTheTenStatisticsFollowTheTraffic(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(map[string]string{"ping": "10m", "dead": "1h"}, 0, 1, 1)
	born := nodeOf(m[1]).born
	burst := func(at time.Duration, frames int) {
		y.Run(born + at - y.Now())
		for range frames {
			y.must(y.send(m[0], Frame{Payload: []byte("x")}))
		}
	}
	burst(time.Minute, 180)
	burst(90*time.Minute, 300)
	y.kill(m[3])
	burst(119*time.Minute+30*time.Second, 60)
	burst(120*time.Minute, 0)
	want := map[string]float64{
		"Outgoing Frames per Second, Lifetime Average": (2*180 + 300 + 60) / 7200., "Incoming Frames per Second, Lifetime Average": 540 / 7200.,
		"Outgoing Frames per Second, Hour Average": 360 / 3600., "Incoming Frames per Second, Hour Average": 360 / 3600.,
		"Outgoing Frames per Second, Minute Average": 1, "Incoming Frames per Second, Minute Average": 1,
		"Neighbor Changes per Hour, Last Hour": 1, "Neighbor Changes per Hour, Lifetime Average": 2,
		"Member Age, in Seconds": 7200, "Maximum Available Bandwidth (Bytes per Second)": 12.5e6,
	}
	values := y.askFor(m[0], nodeOf(m[1]).self, wire.WantStatistics).Statistics
	y.expect(len(values) == len(want), "there are %d", len(values))
	for _, v := range values {
		got, err := strconv.ParseFloat(v.Value, 64)
		y.expect(err == nil && got > want[v.Name]*0.98 && got < want[v.Name]*1.02, "%s is %s, and not %v", v.Name, v.Value, want[v.Name])
	}
}
