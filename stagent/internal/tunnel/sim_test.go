package tunnel

import (
	"bytes"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/keyfile"
)

// The UDP addresses in a simulation. No socket ever sees them.
var (
	udpA, udpA6 = netip.MustParseAddrPort("192.0.2.1:1190"), netip.MustParseAddrPort("[2001:db8::1]:1190")
	udpB, udpB6 = netip.MustParseAddrPort("192.0.2.2:1190"), netip.MustParseAddrPort("[2001:db8::2]:1190")
	udpC        = netip.MustParseAddrPort("192.0.2.3:1190")
	elsewhere   = netip.MustParseAddrPort("203.0.113.9:4000")
)

func withPort(a netip.AddrPort, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(a.Addr(), port)
}

// sim is cores on a simulated network and clock.
type sim struct {
	t          testing.TB
	now, delay time.Duration
	events     []event
	nodes      []*node
	// sent is all that the nodes have sent, and lose says which of it does not arrive.
	sent []datagram
	lose func(datagram) bool
}

type event struct {
	at time.Duration
	do func()
}

type datagram struct {
	at       time.Duration
	from, to netip.AddrPort
	bytes    []byte
}

func newSim(t testing.TB) *sim { return &sim{t: t, delay: 10 * time.Millisecond} }

func (s *sim) after(wait time.Duration, do func()) {
	e := event{s.now + wait, do}
	at := len(s.events)
	for at > 0 && s.events[at-1].at > e.at {
		at--
	}
	s.events = slices.Insert(s.events, at, e)
}

func (s *sim) run(span time.Duration) {
	end := s.now + span
	for len(s.events) > 0 && s.events[0].at <= end {
		e := s.events[0]
		s.events, s.now = s.events[1:], e.at
		e.do()
	}
	s.now = end
}

func (s *sim) roundTrips(count float64) { s.run(time.Duration(count * float64(2*s.delay))) }

// deliver hands a datagram at once to whichever node has its address.
func (s *sim) deliver(from, to netip.AddrPort, b []byte) {
	for _, n := range s.nodes {
		if !slices.Contains(n.addrs, to) {
			continue
		}
		if packet, p := n.core.receive(s.now, path{from, to.Addr()}, slices.Clone(b), &nonce{}); p != nil {
			n.got[p.address] = append(n.got[p.address], string(packet[min(len(packet), stHeaderLen):]))
		}
	}
}

func (s *sim) ofType(first byte) []datagram {
	return slices.DeleteFunc(slices.Clone(s.sent), func(d datagram) bool { return d.bytes[0] != first })
}

func (s *sim) bytesTo(to netip.AddrPort) (total int) {
	for _, d := range s.sent {
		if d.to == to {
			total += len(d.bytes)
		}
	}
	return total
}

type node struct {
	sim  *sim
	core *core
	own  netip.Addr
	// addrs has one address for each family. To change one is to be rebound by a NAT.
	addrs []netip.AddrPort
	got   map[netip.Addr][]string
	log   bytes.Buffer
}

func (s *sim) node(own netip.Addr, addrs ...netip.AddrPort) *node {
	n := &node{sim: s, own: own, addrs: addrs, got: map[netip.Addr][]string{}}
	n.core = newCore(slog.New(slog.NewTextHandler(&n.log, nil)), n.transmit)
	s.nodes = append(s.nodes, n)
	return n
}

func (n *node) stop() { n.addrs = nil }

func (n *node) transmit(to path, b []byte) {
	s := n.sim
	at := slices.IndexFunc(n.addrs, func(a netip.AddrPort) bool { return a.Addr().Is4() == to.remote.Addr().Is4() })
	if at < 0 {
		return
	}
	d := datagram{s.now, n.addrs[at], to.remote, slices.Clone(b)}
	if s.sent = append(s.sent, d); s.lose == nil || !s.lose(d) {
		s.after(s.delay, func() { s.deliver(d.from, d.to, d.bytes) })
	}
}

func (n *node) wantLogged(text string, times int) {
	n.sim.t.Helper()
	if got := strings.Count(n.log.String(), text); got != times {
		n.sim.t.Errorf("%q was logged %d times, want %d:\n%s", text, got, times, &n.log)
	}
}

// simPeer is a peer and its shell.
type simPeer struct {
	*peer
	node *node
	// answer and failure are what a lookup of its name gives.
	answer         []netip.AddrPort
	failure, fault error
	lookups, wakes int
}

// add gives the peer a name that has these addresses, if there are any.
func (n *node) add(address netip.Addr, key *keyfile.Key, answer ...netip.AddrPort) *simPeer {
	p, config := &simPeer{node: n, answer: answer}, Config{Address: address, Key: key}
	if len(answer) > 0 {
		config.Endpoint = "peer.test:1190"
	}
	p.peer = newPeer(n.core, p, config, n.own)
	n.core.add(n.sim.now, p.peer)
	return p
}

func (p *simPeer) transmit(to path, b []byte) error {
	if p.fault == nil {
		p.node.transmit(to, b)
	}
	return p.fault
}

func (p *simPeer) wake(after time.Duration) {
	if after <= 0 {
		p.node.sim.t.Fatalf("a timer of %v would spin", after)
	}
	p.wakes++
	mine := p.wakes
	p.node.sim.after(after, func() {
		if p.wakes == mine {
			p.advance(p.node.sim.now)
		}
	})
}

func (p *simPeer) lookUp() {
	p.lookups++
	p.node.sim.after(0, func() { p.resolved(p.node.sim.now, p.answer, p.failure) })
}

// wrap returns the datagram that a Writer would make.
func (p *simPeer) wrap(sealedType byte, packet []byte) []byte {
	if !p.keyed() {
		return packet
	}
	b := slices.Concat(make([]byte, sealedHeaderLen), packet, make([]byte, tagLen))
	p.link.Load().session.seal(sealedType, b, &nonce{})
	return b
}

func (p *simPeer) send(payload string) {
	if l := p.link.Load(); l.path.remote.IsValid() && (l.session != nil || !p.keyed()) {
		p.node.transmit(l.path, p.wrap(typeSealedData, stPacket(7, payload)))
	}
}

// wantAt requires a working link to remote.
func (p *simPeer) wantAt(remote netip.AddrPort) {
	p.node.sim.t.Helper()
	if s := p.status(); !s.Connected || s.Remote != remote {
		p.node.sim.t.Fatalf("at %v, %v sees %+v, want it connected at %v", p.node.sim.now, p.node.own, s, remote)
	}
}

func (p *simPeer) wantDown(cause string) {
	p.node.sim.t.Helper()
	if s := p.status(); s.Connected || !strings.Contains(s.Cause, cause) {
		p.node.sim.t.Fatalf("at %v, %v sees %+v, want the cause %q", p.node.sim.now, p.node.own, s, cause)
	}
}

type counts = map[string]uint64

func wantDrops(t testing.TB, d *drops, want counts) {
	t.Helper()
	if got := d.byName(); !maps.Equal(got, want) {
		t.Errorf("drops %v, want %v", got, want)
	}
}

// link2 is two connected nodes. With a key only a has an endpoint.
type link2 struct {
	*sim
	a, b     *node
	toA, toB *simPeer
}

func connect(t testing.TB, key *keyfile.Key) link2 {
	t.Helper()
	l := link2{sim: newSim(t)}
	l.a, l.b = l.node(addrA, udpA), l.node(addrB, udpB)
	if l.toB = l.a.add(addrB, key, udpB); key == nil {
		l.toA = l.b.add(addrA, nil, udpA)
	} else {
		l.toA = l.b.add(addrA, key)
	}
	l.roundTrips(1.5)
	l.toB.wantAt(udpB)
	l.toA.wantAt(udpA)
	l.roundTrips(1)
	return l
}

// wantTraffic requires a packet to get through each way.
func (l link2) wantTraffic() {
	l.t.Helper()
	clear(l.a.got)
	clear(l.b.got)
	l.toB.send("there")
	l.toA.send("back")
	l.roundTrips(0.5)
	if !slices.Equal(l.b.got[addrA], []string{"there"}) || !slices.Equal(l.a.got[addrB], []string{"back"}) {
		l.t.Fatalf("at %v, B got %q and A got %q", l.now, l.b.got, l.a.got)
	}
}
