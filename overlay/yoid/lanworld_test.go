package yoid

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// theLAN is the one that the cluster tests share.
const theLAN = 1

// lanWorld is a world whose wire is tapped.
type lanWorld struct {
	*world
	// log has all that was sent since record, and is nil before.
	log []lanSent
	// drop, if set, picks the datagrams to lose.
	drop   func(lanSent) bool
	parser wire.Parser
}

// lanSent is a datagram or a write. A frame in one piece counts as both piece and frame.
type lanSent struct {
	at              time.Duration
	from            *sim.Host
	to              netip.AddrPort
	size            int
	grouped, stream bool
	packet          wire.Packet
	frame           wire.Frame
	// message is empty if there is none.
	message *wire.Message
}

// eachLAN runs a quarter of the seeds, since there are many such tests.
func eachLAN(t *testing.T, run func(w *lanWorld)) {
	t.Helper()
	for seed := *firstSeed; seed < *firstSeed+max(1, *seeds/4); seed++ {
		w := &lanWorld{world: newWorld(t, seed, 1)}
		w.Watch = func(from *sim.Host, to netip.AddrPort, b []byte) bool { return w.tap(from, to, b, false) }
		w.WatchStream = func(from *sim.Host, to netip.AddrPort, b []byte) { w.tap(from, to, b, true) }
		run(w)
	}
}

func (w *lanWorld) tap(from *sim.Host, to netip.AddrPort, b []byte, stream bool) bool {
	if w.log == nil && (w.drop == nil || stream) {
		return true
	}
	s := lanSent{at: w.Now(), from: from, to: to, size: len(b), grouped: to.Addr().IsMulticast(), stream: stream, message: &wire.Message{}}
	if b = slices.Clone(b); !stream {
		hop, rest, err := w.parser.Hop(b)
		w.must(err)
		if b = rest; hop.Next == wire.NextCluster {
			s.packet, err = wire.ParsePacket(rest)
			w.must(err)
			b = s.packet.Data
		}
	}
	if _, err := w.parser.Frame(b, &s.frame); err != nil {
		s.frame = wire.Frame{}
	} else if s.frame.Protocol == wire.YTMP {
		s.message, _, err = w.parser.Message(s.frame.Data)
		w.must(err)
	}
	if w.log != nil {
		w.log = append(w.log, s)
	}
	return stream || w.drop == nil || !w.drop(s)
}

func (w *lanWorld) record() { w.log = []lanSent{} }

func (w *lanWorld) seen(which func(lanSent) bool) []lanSent {
	return slices.DeleteFunc(slices.Clone(w.log), func(s lanSent) bool { return !which(s) })
}

// announced lists a member's announcements to the group, or anyone's, that have all the flags.
func (w *lanWorld) announced(h *sim.Host, flags wire.ClusterFlags) []lanSent {
	return w.seen(func(s lanSent) bool {
		return s.grouped && s.message.Announce != nil && (h == nil || s.from == h) && s.message.Announce.Flags&flags == flags
	})
}

func (w *lanWorld) pingsSeen() []lanSent {
	return slices.DeleteFunc(w.announced(nil, 0), func(s lanSent) bool { return s.message.Announce.Flags&^wire.OneWay != 0 })
}

func (w *lanWorld) expect(holds bool, format string, args ...any) {
	if w.t.Helper(); !holds {
		w.must(fmt.Errorf(format, args...))
	}
}

func (w *lanWorld) until(limit time.Duration, what string, done func() bool) time.Duration {
	w.t.Helper()
	start := w.Now()
	for ; !done(); w.Run(limit / 500) {
		w.expect(w.Now()-start < limit, "after %v, still not: %s", limit, what)
	}
	return w.Now() - start
}

func lanID(h *sim.Host) wire.ID { return nodeOf(h).self.ID }

func lanStateIs(h *sim.Host, name string) bool {
	states, _, _ := strings.Cut(h.Node().Status().Detail, ", mesh")
	return slices.Contains(strings.Split(states, ", "), name)
}

func (w *lanWorld) onLAN() []*sim.Host {
	return slices.DeleteFunc(slices.Clone(w.members), func(h *sim.Host) bool { return h.LAN != theLAN })
}

// neighborsIn lists the neighbors that have a role.
func (w *lanWorld) neighborsIn(h *sim.Host, role string) (found []*sim.Host) {
	for _, n := range h.Node().Neighbors() {
		if i := slices.IndexFunc(w.members, func(m *sim.Host) bool { return m.Endpoint == n.Endpoint }); i >= 0 && n.Role == role {
			found = append(found, w.members[i])
		}
	}
	return found
}

// clustered waits for a sound tree in which the LAN has one head and otherwise feet.
func (w *lanWorld) clustered() (head *sim.Host, feet []*sim.Host) {
	w.t.Helper()
	_, err := w.Settle(500*time.Millisecond, 12*time.Second, 10*time.Minute, func() error {
		for _, head = range w.onLAN() {
			if feet = w.neighborsIn(head, "foot"); len(feet) == len(w.onLAN())-1 {
				return checkTree(w.members)
			}
		}
		return fmt.Errorf("no member has all the other %d as feet", len(w.onLAN())-1)
	})
	w.must(err)
	return head, feet
}

// lanScene is a root elsewhere, its child the head, the feet, and the head's own child elsewhere.
type lanScene struct {
	root, head, child *sim.Host
	feet              []*sim.Host
}

// scene uses the timers of its first Config, which is the head's, for all.
func (w *lanWorld) scene(head Config, feet ...Config) (s lanScene) {
	w.t.Helper()
	// With room for one child, and no search for better, the tree has only one shape.
	elsewhere := Config{Fanout: 1, NoCluster: true, Heartbeat: head.Heartbeat, Tune: map[string]string{"search-first": "24h"}}
	s.root = w.add(elsewhere)
	w.settle(time.Minute)
	s.head = w.addOn(theLAN, head)
	w.Run(80 * time.Second)
	s.child = w.add(elsewhere)
	w.settle(time.Minute)
	for _, c := range feet {
		c.Heartbeat, c.Tune = head.Heartbeat, head.Tune
		s.feet = append(s.feet, w.addOn(theLAN, c))
	}
	found, _ := w.clustered()
	w.expect(found == s.head && slices.Equal(w.neighborsIn(s.head, "parent"), []*sim.Host{s.root}), "the scene has another shape")
	return s
}

func lanFeet(count int) []Config { return make([]Config, count) }

// lanCopies multicasts one frame to all, and counts its copies to the group and from one member of the LAN to another.
func (w *lanWorld) lanCopies(source *sim.Host, stream bool) (grouped, linked int) {
	w.t.Helper()
	w.record()
	got := w.reachedBy(source, Frame{Stream: stream})
	w.expect(len(got) == len(w.members)-1, "a multicast reached %d of %d", len(got), len(w.members)-1)
	for _, s := range w.seen(func(s lanSent) bool { return s.frame.Protocol == wire.Application && s.from.LAN == theLAN }) {
		if s.grouped {
			grouped++
		} else if slices.ContainsFunc(w.onLAN(), func(h *sim.Host) bool { return h.Endpoint == s.to }) {
			linked++
		}
	}
	return grouped, linked
}

// reachedBy sends a frame and lists who got it, none of whom may get it twice.
func (w *lanWorld) reachedBy(source *sim.Host, f Frame) (got []*sim.Host) {
	w.t.Helper()
	for _, h := range w.members {
		h.Delivered = nil
	}
	f.Payload = []byte("hello")
	w.must(w.send(source, f))
	w.Run(time.Second)
	for _, h := range w.members {
		if w.expect(len(h.Delivered) < 2, "%v got %d copies", h.Endpoint, len(h.Delivered)); len(h.Delivered) > 0 {
			got = append(got, h)
		}
		h.Delivered = nil
	}
	return got
}

// lanDrip is feed for datagrams, which may come in any order.
type lanDrip struct{ feed }

func (w *lanWorld) drip(source *sim.Host, every time.Duration) *lanDrip {
	d := &lanDrip{feed{world: w.world, source: source}}
	var tick func()
	tick = func() {
		if !d.stopped {
			w.must(w.send(source, Frame{Payload: binary.BigEndian.AppendUint32(nil, d.sent)}))
			d.sent++
			w.After(every, tick)
		}
	}
	tick()
	return d
}

// reached checks that h has had every frame from first on, once. A negative first is the lowest that it has.
func (d *lanDrip) reached(h *sim.Host, first int) error {
	from, got := d.source.Node().Status().Address, map[int]time.Duration{}
	lowest := int(d.sent) - 1
	for _, m := range h.Delivered {
		if number := int(binary.BigEndian.Uint32(m.Payload)); m.From == from {
			if _, twice := got[number]; twice {
				return fmt.Errorf("%v got frame %d twice", h.Endpoint, number)
			}
			got[number], lowest = m.At, min(lowest, number)
		}
	}
	if first < 0 {
		first = lowest
	}
	for number := first; number < int(d.sent) && h != d.source; number++ {
		if _, ok := got[number]; !ok {
			return fmt.Errorf("%v never got frame %d from %s, and the one before at %v", h.Endpoint, number, from, got[number-1])
		}
	}
	return nil
}
