package yoid

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// An input is a list of steps: a byte for the sender and receiver, one for the way, two for
// a length, and so many bytes. Most ways add the headers, so that the bytes reach the handlers.
const (
	fuzzRawDatagram = iota
	fuzzRawStream
	fuzzFrameByDatagram
	fuzzFrameByStream
	fuzzFrameToGroup
	fuzzPacket
	fuzzMessageByDatagram
	fuzzMessageByStream
	fuzzMessageToGroup
	fuzzWays
)

const fuzzMembers = 5

// fuzzGroup is always the same, names and all: a small tree with a mesh, and a cluster of two.
func fuzzGroup(t testing.TB, watch func(*world)) *world {
	w := newWorld(t, 1, 2)
	watch(w)
	w.add(Config{Fanout: 2})
	w.Run(4 * time.Second)
	w.add(Config{})
	w.add(Config{})
	w.addOn(1, Config{Head: true})
	w.addOn(1, Config{})
	w.Run(8 * time.Second)
	for _, h := range w.members {
		_ = w.send(h, Frame{Stream: true, ReversePath: true, Payload: []byte("x")})
	}
	w.Run(100 * time.Millisecond)
	return w
}

func fuzzStep(ends, way byte, data []byte) []byte {
	return append(binary.BigEndian.AppendUint16([]byte{ends, way}, uint16(len(data))), data...)
}

// addFuzzCorpus adds one of each kind of frame that the group sends, and messages that it has no call for.
func addFuzzCorpus(f *testing.F) {
	var p wire.Parser
	seen := map[[4]byte]bool{}
	note := func(way byte, raw []byte) {
		var frame wire.Frame
		if _, err := p.Frame(raw, &frame); err != nil || len(frame.Data) == 0 || seen[[4]byte{way, raw[0], raw[2], frame.Data[0]}] {
			return
		}
		if seen[[4]byte{way, raw[0], raw[2], frame.Data[0]}] = true; frame.Protocol == wire.YTMP && frame.Delivery == wire.Unicast {
			way, raw = way+fuzzMessageByDatagram-fuzzFrameByDatagram, frame.Data
		}
		f.Add(fuzzStep(byte(len(seen)), way, raw))
	}
	w := fuzzGroup(f, func(w *world) {
		w.WatchStream = func(_ *sim.Host, _ netip.AddrPort, data []byte) { note(fuzzFrameByStream, data) }
		w.Watch = func(_ *sim.Host, to netip.AddrPort, packet []byte) bool {
			if _, rest, _ := p.Hop(packet); to.Addr().IsMulticast() {
				note(fuzzFrameToGroup, rest)
			} else {
				note(fuzzFrameByDatagram, rest)
			}
			return true
		}
	})
	a, b := nodeOf(w.members[0]).self, nodeOf(w.members[1]).self
	for _, m := range []wire.Message{
		{Type: wire.Quit, Subtype: wire.QuitReplaced, Authorized: a}, {Type: wire.Switch, Subtype: wire.SwitchCoordinated, JoinTarget: a, Benefit: new(time.Second)},
		{Type: wire.Intent, JoinPath: []wire.Entry{{Member: b}, {Member: a}}}, {Type: wire.Trace, Subtype: wire.TraceProspects},
		{Type: wire.ExtendReservation}, {Type: wire.MemberDown, Reply: true, Down: a},
	} {
		if m.ID = wire.FirstID; m.Reply {
			m.ID = wire.Unasked
		}
		f.Add(fuzzStep(1, fuzzMessageByStream, m.Append(nil)))
	}
	f.Add(fuzzStep(3, fuzzPacket, wire.Packet{Kind: wire.Heartbeat, Number: 9, Oldest: 1}.Append(nil)))
	f.Add(fuzzStep(1, fuzzRawStream, ydpPlain(1024).Append(nodeOf(w.members[1]).appendHop(wire.NextFrames, 0))))
}

func fuzzInject(n *node, to wire.Member, way byte, data []byte) {
	at := n.endpoint(to.Name, to.UDP)
	if way >= fuzzMessageByDatagram {
		f := n.carry(n.self, &wire.Message{})
		f.Data, f.Ready, f.Stream = data, true, way == fuzzMessageByStream
		way, data = way-fuzzMessageByDatagram+fuzzFrameByDatagram, f.Append(nil)
	}
	switch way {
	case fuzzRawDatagram:
		n.env.Out.Send(at, data)
	case fuzzRawStream:
		c := n.env.Transport.Dial(at)
		for piece := range slices.Chunk(data, 37) {
			n.env.Transport.Write(c, piece)
		}
	case fuzzFrameByDatagram:
		n.env.Out.Send(at, append(n.appendHop(wire.NextFrames, 0), data...))
	case fuzzFrameByStream:
		n.env.Transport.Write(n.connTo(to).id, data)
	case fuzzFrameToGroup:
		n.env.Out.Send(testGroup.Cluster(), append(n.appendHop(wire.NextFrames, 0), data...))
	case fuzzPacket:
		n.env.Out.Send(testGroup.Cluster(), append(n.appendHop(wire.NextCluster, 0), data...))
	}
}

// fuzzRunning fails on a panic, on a timer that stays due, and on a flood.
func fuzzRunning(f *testing.F, receiver func(w *world, i int) wire.Member) {
	addFuzzCorpus(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		w := fuzzGroup(t, func(*world) {})
		packets := 0
		count := func() {
			if packets++; packets > 20000 {
				t.Fatal("the input has set off a flood")
			}
		}
		w.WatchStream = func(*sim.Host, netip.AddrPort, []byte) { count() }
		w.Watch = func(*sim.Host, netip.AddrPort, []byte) bool { count(); return true }
		for steps := 0; len(input) >= 4 && steps < 8; steps++ {
			from, to, way := w.members[input[0]%fuzzMembers], receiver(w, int(input[0]/fuzzMembers)), input[1]%fuzzWays
			data := input[4:min(len(input), 4+int(binary.BigEndian.Uint16(input[2:])))]
			input = input[4+len(data):]
			from.Do(func(now time.Duration) { nodeOf(from).event(now, func() { fuzzInject(nodeOf(from), to, way, data) }) })
			w.Run(50 * time.Millisecond)
		}
		w.Run(6 * time.Second)
		for _, h := range slices.Concat(w.members, w.servers) {
			h.Do(h.Machine.Stop)
			w.Run(10 * time.Millisecond)
		}
	})
}

func FuzzRunningMember(f *testing.F) {
	fuzzRunning(f, func(w *world, i int) wire.Member { return nodeOf(w.members[i%fuzzMembers]).self })
}

func FuzzRunningRendezvous(f *testing.F) {
	fuzzRunning(f, func(w *world, i int) wire.Member { return anyoneAt(w.Servers[i%len(w.Servers)]) })
}
