package tunnel

import (
	"errors"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/keyfile"
)

func TestIdleLinkIsKeptAlive(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		l := connect(t, key)
		l.sent = nil
		l.run(time.Minute)
		if want := 60 * l.toA.noteSize(); l.bytesTo(udpA) != want || l.bytesTo(udpB) != want {
			t.Errorf("%d and %d bytes in a minute, want %d", l.bytesTo(udpA), l.bytesTo(udpB), want)
		}
		l.wantTraffic()
		l.a.wantLogged("UDP peer", 1)
		if l.toB.lookups != 1 {
			t.Errorf("%d lookups of a name that works", l.toB.lookups)
		}
	})
}

func TestSilenceAndReturn(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		l := connect(t, key)
		l.wantTraffic()
		l.lose = func(datagram) bool { return true }
		l.run(silenceLimit - time.Millisecond)
		l.toB.wantAt(udpB)
		l.run(time.Millisecond)
		l.toB.wantDown("no answer from peer.test:1190")
		l.run(10 * time.Minute)
		if most := int(10*time.Minute/lastLookup) + 5; l.toB.lookups < most/2 || l.toB.lookups > most {
			t.Errorf("%d lookups, want about %d", l.toB.lookups, most)
		}
		l.lose = nil
		l.run(lastRetry + 4*l.delay)
		l.wantTraffic()
		l.a.wantLogged("UDP peer", 3)
		l.a.wantLogged("UDP peer lost", 1)
	})
}

func TestRetriesBackOff(t *testing.T) {
	s := newSim(t)
	s.node(addrA, udpA).add(addrB, testKey, udpB)
	s.run(4 * time.Second)
	var got []int64
	for _, d := range s.sent {
		got = append(got, d.at.Milliseconds())
	}
	if want := []int64{0, 100, 300, 700, 1500, 2500, 3500}; !slices.Equal(got, want) {
		t.Errorf("dialed at %v ms, want %v", got, want)
	}
}

func TestListenerSendsNothingToALostDialer(t *testing.T) {
	l := connect(t, testKey)
	l.a.stop()
	l.run(silenceLimit)
	l.sent = nil
	l.toA.send("data")
	l.run(5 * time.Minute)
	if len(l.sent) > 0 {
		t.Errorf("it sent %d datagrams", len(l.sent))
	}
}

func TestDialerRestarts(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		l := connect(t, key)
		l.a.stop()
		l.a = l.node(addrA, withPort(udpA, 50000))
		l.toB = l.a.add(addrB, key, udpB)
		l.roundTrips(1.5)
		l.wantTraffic()
	})
}

func TestListenerRestarts(t *testing.T) {
	l := connect(t, testKey)
	l.run(firstRetry)
	l.b.stop()
	l.b = l.node(addrB, udpB)
	l.toA = l.b.add(addrA, testKey)
	l.toB.send("draws a reset")
	l.roundTrips(2.5)
	l.wantTraffic()
}

func TestForgedResetCostsOnlyAHandshake(t *testing.T) {
	l := connect(t, testKey)
	for range 1000 {
		l.deliver(udpB, udpA, be.AppendUint32([]byte{typeReset}, l.toB.session().theirIndex))
		l.wantTraffic()
	}
	if got, most := len(l.ofType(typeInitiation)), int(l.now/firstRetry)+1; got < 2 || got > most {
		t.Errorf("%d handshakes, want up to %d", got, most)
	}
}

func TestEachAddressOfANameIsTried(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		s := newSim(t)
		toB := s.node(addrA, udpA, udpA6).add(addrB, key, udpC, udpB, udpB6)
		s.node(addrB, udpB6).add(addrA, key, withPort(udpA6, 9))
		s.run(2*firstRetry + 2*s.delay)
		toB.wantAt(udpB6)
	})
}

func TestNameIsLookedUpAgain(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		l := connect(t, key)
		l.lose = func(d datagram) bool { return d.to == udpB || d.from == udpB }
		l.toB.failure = errors.New("no name server")
		l.run(time.Minute)
		l.toB.wantDown("no name server")
		l.b.addrs[0], l.toB.answer, l.toB.failure = udpC, []netip.AddrPort{udpC}, nil
		l.run(lastLookup + keepaliveEvery)
		l.toB.wantAt(udpC)
		l.wantTraffic()
	})
}

func TestOldAddressServesWhileDNSIsDown(t *testing.T) {
	l := connect(t, testKey)
	l.lose, l.toB.answer, l.toB.failure = func(datagram) bool { return true }, nil, errors.New("no name server")
	l.run(time.Minute)
	l.lose = nil
	l.run(lastRetry + 3*l.delay)
	l.wantTraffic()
}

func TestRefusedSendIsTheCause(t *testing.T) {
	s := newSim(t)
	p := s.node(addrA, udpA).add(addrB, testKey, udpB)
	p.fault = syscall.ENETUNREACH
	s.run(0)
	p.wantDown("network is unreachable")
}

func TestNewPeerSupersedes(t *testing.T) {
	l := connect(t, testKey)
	old := l.toA
	l.toA = l.b.add(addrA, otherKey)
	l.b.core.retire(old.peer)
	l.toB.send("under the old key")
	l.run(time.Second)
	if l.toA.wantDown("wrong key"); len(l.b.got) > 0 {
		t.Errorf("got %q", l.b.got)
	}
	l.toB = l.a.add(addrB, otherKey, udpB)
	l.roundTrips(1.5)
	l.wantTraffic()
}

func TestAnAbsentSiteIsNotDialedAtAnotherSitesPort(t *testing.T) {
	// A and C are behind one NAT, which has given A the port of their endpoint.
	l := connect(t, nil)
	toC := l.b.add(addrC, nil, udpA)
	for range 30 {
		l.run(firstRetry)
		toC.send("for C")
		if called := l.toB.status().CalledAs; called != addrA || len(l.a.got) > 0 {
			t.Fatalf("at %v, A is called %v and got %q", l.now, called, l.a.got)
		}
	}
	l.node(addrC, withPort(udpA, 4000)).add(addrB, nil, udpB)
	l.roundTrips(2)
	toC.wantAt(withPort(udpA, 4000))
	l.wantTraffic()
}
