package tunnel

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/keyfile"
)

// helloSized makes a packet about as small as a HELLO.
const helloSized = "twenty-four bytes of it."

func TestRebindingHealsInOneRoundTrip(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		l := connect(t, key)
		for _, port := range []uint16{40000, 40001, 40002} {
			was := l.a.addrs[0]
			l.a.addrs[0] = withPort(udpA, port)
			l.toB.send(helloSized)
			l.roundTrips(1)
			l.toA.wantAt(was)
			l.roundTrips(0.5)
			l.toA.wantAt(l.a.addrs[0])
			l.wantTraffic()
		}
		l.b.wantLogged("UDP peer moved", 3)
	})
}

func TestIdlePeerIsFollowedBackToItsOldPort(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		l := connect(t, key)
		for _, addr := range []netip.AddrPort{withPort(udpA, 40000), udpA} {
			l.a.addrs[0] = addr
			l.run(2*keepaliveEvery + 3*l.delay)
			l.wantTraffic()
		}
	})
}

func TestOnlyAKeyedPeerMayChangeItsIP(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		l := connect(t, key)
		l.a.addrs[0] = elsewhere
		l.run(time.Minute)
		if key != nil {
			l.toA.wantAt(elsewhere)
			return
		}
		l.toA.wantDown("no answer")
		l.b.wantLogged("--peer 10.0.0.1,endpoint=203.0.113.9:4000", 1)
		if got := l.bytesTo(elsewhere); got > 0 {
			t.Errorf("a stranger was sent %d bytes", got)
		}
	})
}

func TestCapturedPacketsRedirectNothing(t *testing.T) {
	l := connect(t, testKey)
	// Everything from A, echoes included, gets to B first from elsewhere.
	l.a.addrs[0] = withPort(udpA, 40000)
	copied := 0
	l.lose = func(d datagram) bool {
		if d.to == udpB {
			copied += len(d.bytes)
			l.after(0, func() { l.deliver(elsewhere, udpB, d.bytes) })
		}
		return false
	}
	l.deliver(l.a.addrs[0], udpB, l.toB.wrap(typeSealedData, stPacket(7, helloSized)))
	for range 20 {
		l.toB.send("")
		l.run(rechallengeAfter)
		l.toA.wantAt(udpA)
	}
	if got := l.bytesTo(elsewhere); got == 0 || got > copied {
		t.Errorf("%d bytes from there drew %d", copied, got)
	}
	if got := len(l.b.got[addrA]); got != 21 {
		t.Errorf("%d of 21 packets were taken", got)
	}
}

func TestCapturedConfirmationRedirectsNothing(t *testing.T) {
	s := newSim(t)
	s.lose = func(d datagram) bool { return isSealed(d.bytes) }
	s.node(addrA, udpA).add(addrB, testKey, udpB)
	toA := s.node(addrB, udpB).add(addrA, testKey)
	s.roundTrips(1)
	s.deliver(elsewhere, udpB, s.ofType(typeSealedNote)[0].bytes)
	toA.wantDown("waiting")
	s.lose = nil
	s.run(keepaliveEvery + 3*s.delay)
	toA.wantAt(udpA)
}

func TestPlainPeersShareAnIP(t *testing.T) {
	s := newSim(t)
	hub := s.node(addrB, udpB)
	toA, toC := hub.add(addrA, nil, udpA), hub.add(addrC, nil, udpA)
	a, c := s.node(addrA, withPort(udpA, 40000)), s.node(addrC, udpA)
	fromA, fromC := a.add(addrB, nil, udpB), c.add(addrB, nil, udpB)
	for range 2 {
		s.run(10 * time.Second)
		toA.wantAt(a.addrs[0])
		toC.wantAt(c.addrs[0])
		clear(hub.got)
		fromA.send("a")
		fromC.send("c")
		s.roundTrips(1)
		if !slices.Equal(hub.got[addrA], []string{"a"}) || !slices.Equal(hub.got[addrC], []string{"c"}) {
			t.Errorf("got %q", hub.got)
		}
		if fromA.calledAs != addrA || fromC.calledAs != addrC {
			t.Errorf("they are called %v and %v", fromA.calledAs, fromC.calledAs)
		}
		a.addrs, c.addrs = c.addrs, a.addrs
	}
}

func TestPlainGreetingAloneMovesNothing(t *testing.T) {
	l := connect(t, nil)
	other := withPort(udpA, 40000)
	l.deliver(other, udpB, note{names{addrA, addrC}, 1, 2}.append([]byte{typeGreeting}))
	l.deliver(other, udpB, stPacket(7, helloSized))
	l.toA.wantAt(udpA)
	if len(l.b.got) > 0 || l.toA.calledAs != addrB || l.bytesTo(other) != greetingLen {
		t.Errorf("got %q, called %v, sent %d bytes", l.b.got, l.toA.calledAs, l.bytesTo(other))
	}
}

func TestPlainPeerNeedNotGreet(t *testing.T) {
	s := newSim(t)
	b := s.node(addrB, udpB)
	toA := b.add(addrA, nil, udpA)
	s.run(0)
	s.deliver(udpA, udpB, stPacket(0, "bare"))
	if toA.wantAt(udpA); !slices.Equal(b.got[addrA], []string{"bare"}) {
		t.Errorf("got %q", b.got)
	}
}

func TestEndsThatDialDifferentFamiliesSettle(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		s := newSim(t)
		l := link2{sim: s, a: s.node(addrA, udpA, udpA6), b: s.node(addrB, udpB, udpB6)}
		l.toB, l.toA = l.a.add(addrB, key, udpB6, udpB), l.b.add(addrA, key, udpA, udpA6)
		s.roundTrips(2)
		for s.now < 20*time.Second {
			l.toB.send(helloSized)
			l.toA.send(helloSized)
			s.roundTrips(0.5)
		}
		if moves := strings.Count(l.a.log.String(), "moved"); moves > 10 || l.toA.path.remote.Addr().Is4() != l.toB.path.remote.Addr().Is4() {
			t.Errorf("after %d moves they send to %v and %v", moves, l.toA.path.remote, l.toB.path.remote)
		}
	})
}
