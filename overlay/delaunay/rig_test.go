package delaunay

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

var (
	firstServer  = peer{endpoint: netip.MustParseAddrPort("127.0.0.1:8081")}
	secondServer = peer{endpoint: netip.MustParseAddrPort("127.0.0.2:8082")}
	elsewhere    = netip.MustParseAddrPort("127.0.0.3:9")
)

// peerAt gives each point its own endpoint.
func peerAt(x, y uint32) peer {
	return peer{Point{x, y}, netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 1, byte(x >> 8), byte(x)}), uint16(y)+1)}
}

// rig holds one machine, with the test in the place of everyone else. It has no socket.
type rig struct {
	tb      testing.TB
	machine core.Machine
	servers []netip.AddrPort
	now     time.Duration
	sent    []sent
}

type sent struct {
	to   netip.AddrPort
	when time.Duration
	message
}

func (r *rig) env(self netip.AddrPort) core.Env {
	return core.Env{Self: self, Servers: func() []netip.AddrPort { return r.servers }, Out: r, Rand: rand.New(rand.NewPCG(1, 1))}
}

// nodeRig starts a node, which is at rest and has the given neighbors.
func nodeRig(tb testing.TB, self peer, neighbors ...peer) (*rig, *node) {
	r := &rig{tb: tb, servers: []netip.AddrPort{firstServer.endpoint}}
	n := newNode(r.env(self.endpoint), testHash, self.at, core.DesignHeartbeat)
	r.machine = n
	n.Start(0)
	for _, p := range neighbors {
		r.hear(p, message{kind: helloNeighbor})
	}
	for _, e := range n.table.neighbors {
		r.hear(e.peer, message{kind: helloNeighbor, addr1: e.ours.ccw, addr2: e.ours.cw})
	}
	r.run(250 * time.Millisecond)
	r.sent = nil
	return r, n
}

func serverRig(tb testing.TB, hashes ...uint32) (*rig, *server) {
	r := &rig{tb: tb}
	s := newServer(r.env(firstServer.endpoint), append(hashes, testHash), core.DesignHeartbeat)
	r.machine = s
	s.Start(0)
	return r, s
}

func (r *rig) Deliver(overlay.Address, []byte) {}

func (r *rig) Send(to netip.AddrPort, packet []byte) {
	if hypercast.IsData(packet) {
		return
	}
	m, err := parseMessage(packet)
	if err != nil || !core.IsHost(to) {
		r.tb.Fatalf("sent %x to %v: %v", packet, to, err)
	}
	r.sent = append(r.sent, sent{to, r.now, m})
}

func (r *rig) hear(from peer, m message) {
	if m.src = from.at; m.hash == 0 {
		m.hash = testHash
	}
	r.machine.Receive(r.now, core.Datagram{From: from.endpoint, Data: m.append(nil)})
}

func (r *rig) run(d time.Duration) {
	end := r.now + d
	for r.machine.Deadline() <= end {
		r.now = max(r.now, r.machine.Deadline())
		if r.machine.Advance(r.now); r.machine.Deadline() <= r.now {
			r.tb.Fatalf("a timer stays due at %v", r.now)
		}
	}
	r.now = end
}

// take gives the messages of one kind that were sent since the last take, and discards the rest.
func (r *rig) take(k kind) []sent {
	all := r.sent
	r.sent = nil
	return slices.DeleteFunc(all, func(s sent) bool { return s.kind != k })
}

// expect takes the messages of one kind, which must have gone to just these, in order.
func (r *rig) expect(k kind, to ...peer) []sent {
	r.tb.Helper()
	got := r.take(k)
	if !slices.EqualFunc(got, to, func(s sent, p peer) bool { return s.to == p.endpoint && s.dst == p.at }) {
		r.tb.Fatalf("sent %+v; want type %d to %v", got, k, to)
	}
	return got
}

func equal[T comparable](tb testing.TB, what string, got, want T) {
	if tb.Helper(); got != want {
		tb.Fatalf("%s: got %v, want %v", what, got, want)
	}
}
