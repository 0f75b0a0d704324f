package yoid

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// ydpWorld is a tree of a given shape, which stays so, and a record of the frames sent on it.
type ydpWorld struct {
	*world
	frames []ydpFrame
}

// ydpFrame is a frame as it was sent. One of message and control is set, unless it is the application's or empty.
type ydpFrame struct {
	wire.Frame
	at       time.Duration
	from     *sim.Host
	to       netip.AddrPort
	datagram bool
	message  *wire.Message
	control  *wire.Control
}

// ydpConfig leaves out all that would change the tree or add to the traffic, unless tune asks for it.
func ydpConfig(tune map[string]string) Config {
	c := Config{Fanout: 8, NoCluster: true, Tune: map[string]string{"mesh-links": "0", "relatives": "0", "search-first": "24h"}}
	maps.Copy(c.Tune, tune)
	return c
}

// ydpTree makes member 0 the root, and member i+1 a child of member parents[i].
func (w *world) ydpTree(tune map[string]string, parents ...int) (*ydpWorld, []*sim.Host) {
	y := &ydpWorld{world: w}
	w.add(ydpConfig(tune))
	w.Run(time.Second)
	for _, parent := range parents {
		y.addBelow(w.members[parent], ydpConfig(tune))
	}
	w.must(checkTree(w.members))
	return y, slices.Clone(w.members)
}

func (y *ydpWorld) addBelow(parent *sim.Host, c Config) *sim.Host {
	h := y.add(c)
	if y.Run(200 * time.Millisecond); nodeOf(h).parent().ID != nodeOf(parent).self.ID {
		y.moveBelow(h, parent)
		y.Run(time.Second)
	}
	return h
}

// act runs f as one of the member's events.
func (y *ydpWorld) act(h *sim.Host, f func(n *node)) {
	h.Do(func(now time.Duration) { nodeOf(h).event(now, func() { f(nodeOf(h)) }) })
}

func (y *ydpWorld) moveBelow(h, parent *sim.Host) {
	p := nodeOf(parent)
	y.act(h, func(n *node) {
		n.moveTo(&report{Member: p.self, path: p.rootPath(), rtt: wire.UnknownRTT}, moveTerms{}, func(result outcome) {
			y.expect(result == joined, "%v could not move: %d", h.Endpoint, result)
		})
	})
}

// meshLink joins two members as a Pairwise Knowledge exchange would have.
func (y *ydpWorld) meshLink(a, b *sim.Host) {
	for _, pair := range [][2]*sim.Host{{a, b}, {b, a}} {
		y.act(pair[0], func(n *node) {
			far := nodeOf(pair[1]).self
			n.addLink(toMesh, far, wire.Transit, n.connTo(far))
		})
		y.Run(50 * time.Millisecond)
	}
}

func (y *ydpWorld) expect(holds bool, format string, args ...any) {
	if y.t.Helper(); !holds {
		y.t.Fatalf("seed %d at %v: "+format, append([]any{y.seed, y.Now()}, args...)...)
	}
}

// record starts afresh, and empties what has been delivered.
func (y *ydpWorld) record() {
	var p wire.Parser
	note := func(from *sim.Host, to netip.AddrPort, datagram bool, raw []byte) {
		f := ydpFrame{at: y.Now(), from: from, to: to, datagram: datagram}
		if _, err := p.Frame(slices.Clone(raw), &f.Frame); err != nil {
			return
		}
		if f.Protocol == wire.YTMP {
			f.message, _, _ = p.Message(f.Data)
		} else if c, _, err := p.Control(f.Data); f.Protocol == wire.YDP && err == nil {
			f.control = &c
		}
		y.frames = append(y.frames, f)
	}
	y.Watch = func(from *sim.Host, to netip.AddrPort, packet []byte) bool {
		if _, rest, err := p.Hop(packet); err == nil {
			note(from, to, true, rest)
		}
		return true
	}
	y.WatchStream = func(from *sim.Host, to netip.AddrPort, data []byte) { note(from, to, false, data) }
	y.frames = nil
	for _, h := range y.members {
		h.Delivered = nil
	}
}

// sent picks from the record. A nil host is any.
func (y *ydpWorld) sent(from, to *sim.Host, which func(ydpFrame) bool) (found []ydpFrame) {
	for _, f := range y.frames {
		if (from == nil || f.from == from) && (to == nil || f.to == to.Endpoint) && which(f) {
			found = append(found, f)
		}
	}
	return found
}

func ydpData(f ydpFrame) bool { return f.Protocol == wire.Application }

func ydpControl(kind wire.ControlType) func(ydpFrame) bool {
	return func(f ydpFrame) bool { return f.control != nil && f.control.Type == kind }
}

func ydpMessage(kind wire.Type, reply bool) func(ydpFrame) bool {
	return func(f ydpFrame) bool { return f.message != nil && f.message.Type == kind && f.message.Reply == reply }
}

// post sends a frame, and gives it time to arrive.
func (y *ydpWorld) post(h *sim.Host, f Frame) {
	if y.t.Helper(); f.Payload == nil {
		f.Payload = []byte("hello")
	}
	y.must(y.send(h, f))
	y.Run(100 * time.Millisecond)
}

// expectDelivered takes the count for each member, in the order that they joined.
func (y *ydpWorld) expectDelivered(want ...int) {
	y.t.Helper()
	var got []int
	for _, h := range y.members {
		got, h.Delivered = append(got, len(h.Delivered)), nil
	}
	y.expect(slices.Equal(got, want), "the members got %v frames, and not %v", got, want)
}

// forge sends bytes as a datagram's frame, in the name of a member.
func (y *ydpWorld) forge(from, to *sim.Host, raw []byte) {
	y.act(from, func(n *node) { n.env.Out.Send(to.Endpoint, append(n.appendHop(wire.NextFrames, 0), raw...)) })
	y.Run(100 * time.Millisecond)
}

// ydpPlain is an application's multicast datagram, whose source is whoever sends it.
func ydpPlain(sequence uint64) *wire.Frame {
	return &wire.Frame{
		Delivery: wire.Multicast, Ready: true, Protocol: wire.Application, SourceCode: wire.HopSender,
		DestCode: wire.ToAll, Hops: 64, Sequence: sequence, Data: []byte("hello"),
	}
}

func ydpAddress(h *sim.Host) overlay.Address { return h.Node().Status().Address }

func ydpDrops(h *sim.Host, why core.Reason) uint64 { return h.Node().Status().Dropped[string(why)] }
