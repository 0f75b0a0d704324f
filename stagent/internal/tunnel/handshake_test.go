package tunnel

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flynn/noise"

	"github.com/st2-net/st2/internal/keyfile"
)

func TestSealedPacketsAreNoiseTransportMessages(t *testing.T) {
	key := randomSecret()
	s := &session{theirIndex: 0x01020304, sealer: transportCipher(noise.UnsafeNewCipherState(suite, key, 0))}
	s.sent[typeSealedControl-typeSealedData].Store(5)
	got := slices.Concat(make([]byte, sealedHeaderLen), []byte("text"), make([]byte, tagLen))
	s.seal(typeSealedControl, got, &nonce{})
	header := []byte{0xE1, 0, 0, 0, 0, 0, 0, 5, 1, 2, 3, 4}
	if want := suite.Cipher(key).Encrypt(slices.Clone(header), 0xE1<<56|5, header, []byte("text")); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestResponderWaitsForConfirmation(t *testing.T) {
	s := newSim(t)
	s.lose = func(d datagram) bool { return isSealed(d.bytes) }
	toB, toA := s.node(addrA, udpA).add(addrB, testKey, udpB), s.node(addrB, udpB).add(addrA, testKey)
	s.roundTrips(3)
	toA.wantDown("waiting for it to dial in")
	if in, out := s.bytesTo(udpA), len(s.ofType(typeInitiation)[0].bytes); in != responseLen || in > out {
		t.Errorf("an initiation of %d bytes drew %d", out, in)
	}
	s.lose = nil
	toB.send("data confirms as well as a note")
	s.roundTrips(0.5)
	toA.wantAt(udpA)
}

func TestHandshakeOutlastsRetries(t *testing.T) {
	s := newSim(t)
	s.delay = 900 * time.Millisecond
	toB, toA := s.node(addrA, udpA).add(addrB, testKey, udpB), s.node(addrB, udpB).add(addrA, testKey)
	s.roundTrips(1.5)
	toA.wantAt(udpA)
	s.run(time.Minute)
	toB.wantAt(udpB)
	wantDrops(t, &toA.drops, nil)
	wantDrops(t, &toB.drops, nil)
	if len(toA.pending)+len(toB.dials) > 0 {
		t.Errorf("%d sessions and %d dials are left over", len(toA.pending), len(toB.dials))
	}
}

func TestRekeyLosesNothing(t *testing.T) {
	for name, back := range map[string][]netip.AddrPort{"one dials": nil, "both dial": {udpA}} {
		t.Run(name, func(t *testing.T) {
			s := newSim(t)
			a, b := s.node(addrA, udpA), s.node(addrB, udpB)
			toB, toA := a.add(addrB, testKey, udpB), b.add(addrA, testKey, back...)
			s.roundTrips(1.5)
			used, packets := map[*session]bool{}, 0
			for ; s.now < 5*time.Minute; packets++ {
				toB.send("")
				toA.send("")
				used[toB.session()] = true
				s.run(7 * time.Millisecond)
			}
			s.roundTrips(1)
			if len(a.got[addrB]) != packets || len(b.got[addrA]) != packets || len(used) < 3 || len(used) > 6 {
				t.Errorf("%d and %d of %d came, on %d sessions", len(a.got[addrB]), len(b.got[addrA]), packets, len(used))
			}
			a.wantLogged("UDP peer", 1)
		})
	}
}

func TestSessionExpiresWithoutRekey(t *testing.T) {
	l := connect(t, testKey)
	held := l.toB.wrap(typeSealedData, stPacket(7, "held back"))
	l.lose = func(d datagram) bool { return d.bytes[0] == typeInitiation }
	l.run(sessionLife - time.Second)
	l.wantTraffic()
	l.run(2 * time.Second)
	l.toB.wantDown("no answer")
	l.deliver(udpA, udpB, held)
	if slices.Contains(l.b.got[addrA], "held back") || len(l.b.core.sessions.byIndex) > 0 {
		t.Error("the session lives on")
	}
}

func TestReplayedPacketsAreCounted(t *testing.T) {
	l := connect(t, testKey)
	first, second := l.toB.wrap(typeSealedData, stPacket(7, "1")), l.toB.wrap(typeSealedData, stPacket(7, "2"))
	for _, b := range [][]byte{second, first, second, first} {
		l.deliver(udpA, udpB, b)
	}
	if got := l.b.got[addrA]; !slices.Equal(got, []string{"2", "1"}) {
		t.Errorf("got %q", got)
	}
	wantDrops(t, &l.toA.drops, counts{"replayed": 2})
	l.deliver(udpB, udpA, l.ofType(typeResponse)[0].bytes)
	wantDrops(t, &l.toB.drops, counts{"replayed": 1})
}

func TestDataCannotPushControlOutOfTheWindow(t *testing.T) {
	l := connect(t, testKey)
	control := l.toB.wrap(typeSealedControl, stPacket(0, "slow"))
	for range 10_000 {
		l.deliver(udpA, udpB, l.toB.wrap(typeSealedData, stPacket(7, "")))
	}
	l.deliver(udpA, udpB, control)
	if !slices.Contains(l.b.got[addrA], "slow") {
		t.Error("the control packet was dropped")
	}
}

func TestEveryAlteredByteIsCaught(t *testing.T) {
	l := connect(t, testKey)
	genuine := l.toB.wrap(typeSealedData, stPacket(7, "payload"))
	for i := range genuine {
		b := slices.Clone(genuine)
		b[i] ^= 1
		l.deliver(udpA, udpB, b)
	}
	l.deliver(udpA, udpB, genuine)
	wantDrops(t, &l.toA.drops, counts{"altered": uint64(len(genuine) - 4), "unknown_session": 4})
	if got := l.b.got[addrA]; !slices.Equal(got, []string{"payload"}) {
		t.Errorf("got %q", got)
	}
}

func TestAlteredHandshakeDoesNotSpoilTheRealOne(t *testing.T) {
	s := newSim(t)
	s.lose = func(datagram) bool { return true }
	toB, toA := s.node(addrA, udpA).add(addrB, testKey, udpB), s.node(addrB, udpB).add(addrA, testKey)
	s.run(0)
	initiation := s.sent[0].bytes
	for i := range initiation {
		b := slices.Clone(initiation)
		b[i] ^= 0x10
		s.deliver(udpA, udpB, b)
	}
	if len(s.ofType(typeResponse)) > 0 {
		t.Fatal("an altered initiation was answered")
	}
	s.deliver(udpA, udpB, initiation)
	response := s.ofType(typeResponse)[0].bytes
	// An ephemeral key of zeros fails half way through the Noise message.
	s.deliver(udpB, udpA, append(slices.Clone(response[:responseHeaderLen]), make([]byte, responseLen-responseHeaderLen)...))
	wantDrops(t, &toB.drops, counts{"altered": 1})
	s.lose = nil
	s.deliver(udpB, udpA, response)
	s.roundTrips(0.5)
	toA.wantAt(udpA)
}

func TestControlAndDataDoNotCrossOver(t *testing.T) {
	l := connect(t, testKey)
	l.deliver(udpA, udpB, l.toB.wrap(typeSealedData, stPacket(0, "control")))
	l.deliver(udpA, udpB, l.toB.wrap(typeSealedControl, stPacket(7, "data")))
	l.deliver(udpA, udpB, l.toB.wrap(typeSealedControl, nil))
	l.deliver(udpA, udpB, l.toB.wrap(typeSealedNote, []byte("short")))
	wantDrops(t, &l.toA.drops, counts{"malformed": 4})
}

func TestReplayedInitiationIsNotAnswered(t *testing.T) {
	l := connect(t, testKey)
	l.run(10 * time.Minute)
	replays := l.ofType(typeInitiation)
	for _, d := range replays {
		l.deliver(elsewhere, udpB, d.bytes)
	}
	wantDrops(t, &l.toA.drops, counts{"replayed": uint64(len(replays))})
	if got := l.bytesTo(elsewhere); got > 0 {
		t.Errorf("it drew %d bytes", got)
	}
	l.wantTraffic()
}

// A responder that has restarted cannot know old initiations from new ones.
func TestOldInitiationsEvictNothing(t *testing.T) {
	s := newSim(t)
	for range maxRuns + 10 {
		old := s.node(addrA, udpA)
		old.add(addrB, testKey, udpB)
		s.run(0)
		old.stop()
	}
	s.roundTrips(1)
	captured := s.ofType(typeInitiation)
	l := link2{sim: s, a: s.node(addrA, udpA), b: s.node(addrB, udpB)}
	l.toB, l.toA = l.a.add(addrB, testKey, udpB), l.b.add(addrA, testKey)
	s.roundTrips(0.5)
	for _, d := range captured {
		s.deliver(elsewhere, udpB, d.bytes)
	}
	wantDrops(t, &l.toA.drops, counts{"busy": 11})
	s.roundTrips(1)
	l.wantTraffic()

	s.run(handshakeLife)
	s.deliver(elsewhere, udpB, captured[len(captured)-1].bytes)
	if len(l.toA.runs) != maxRuns || len(l.toA.pending) != 1 || l.toA.runs[0].id != l.a.core.run {
		t.Errorf("%d runs and %d pending sessions; want an idle run to make way", len(l.toA.runs), len(l.toA.pending))
	}
	l.wantTraffic()
}

func TestDialingOurselvesNeverConnects(t *testing.T) {
	bothWays(t, func(t *testing.T, key *keyfile.Key) {
		s := newSim(t)
		p := s.node(addrA, udpA).add(addrB, key, udpA)
		s.run(3 * time.Second)
		p.wantDown("is our own")
	})
}

func TestSharedKey(t *testing.T) {
	t.Run("the name picks the peer", func(t *testing.T) {
		s := newSim(t)
		hub := s.node(addrB, udpB)
		toA, toC := hub.add(addrA, testKey), hub.add(addrC, testKey)
		s.node(addrA, udpA).add(addrB, testKey, udpB)
		s.node(addrC, udpC).add(addrB, testKey, udpB)
		unknown := s.node(netip.MustParseAddr("10.9.9.9"), elsewhere).add(addrB, testKey, udpB)
		s.run(time.Second)
		toA.wantAt(udpA)
		toC.wantAt(udpC)
		unknown.wantDown("no answer")
		hub.wantLogged("--peer 10.9.9.9,key-file", 1)
	})
	t.Run("another spoke does not pass for the hub", func(t *testing.T) {
		s := newSim(t)
		toHub, fromHub := s.node(addrA, udpA).add(addrB, testKey, udpC), s.node(addrC, udpC).add(addrB, testKey)
		s.run(time.Second)
		toHub.wantDown("no answer")
		fromHub.wantDown("meant for another agent")
	})
	t.Run("another peer does not pass for the one dialed", func(t *testing.T) {
		s := newSim(t)
		a := s.node(addrA, udpA)
		toB := a.add(addrB, testKey, udpC)
		a.add(addrC, testKey)
		s.node(addrC, udpC).add(addrA, testKey)
		s.run(time.Second)
		toB.wantDown("meant for another agent")
	})
}

func TestDialerIsKnownByItsKey(t *testing.T) {
	for _, claims := range []netip.Addr{netip.MustParseAddr("192.168.1.10"), addrC, {}} {
		s := newSim(t)
		hub := s.node(addrB, udpB)
		toA, toC := hub.add(addrA, testKey), hub.add(addrC, otherKey)
		toB := s.node(claims, udpA).add(addrB, testKey, udpB)
		s.roundTrips(1.5)
		toA.wantAt(udpA)
		toC.wantDown("waiting")
		if got := toB.status().CalledAs; got != addrA {
			t.Errorf("claiming %v, it is called %v", claims, got)
		}
	}
}

func TestAnotherHolderOfTheKeyDoesNotDisplaceThePeer(t *testing.T) {
	key := keyfile.New()
	l := connect(t, &key)
	// This is a site that was removed from B's peers, and still runs.
	l.node(addrC, udpC).add(addrB, &key, udpB)
	for range 20 {
		l.run(time.Second / 2)
		l.toA.wantAt(udpA)
	}
	l.wantTraffic()
	l.b.wantLogged("--peer "+addrC.String()+",key-file", 1)

	// It may be A itself under a new name, so it gets in once A is silent.
	l.a.stop()
	l.run(silenceLimit + 2*lastRetry)
	l.toA.wantAt(udpC)
	l.node(addrA, udpA).add(addrB, &key, udpB)
	for range 20 {
		l.run(time.Second / 2)
		l.toA.wantAt(udpA)
	}
}

func TestMismatchedKeysAreNamed(t *testing.T) {
	for _, c := range []struct {
		dialer, listener *keyfile.Key
		counter, cause   string
	}{
		{otherKey, testKey, "wrong_key", "wrong key"},
		{nil, testKey, "plain_text", "sends plain text"},
		{testKey, nil, "unexpected_key", "has none here"},
	} {
		t.Run(c.counter, func(t *testing.T) {
			s := newSim(t)
			a, b := s.node(addrA, udpA), s.node(addrB, udpB)
			var back []netip.AddrPort
			if c.listener == nil {
				back = append(back, udpA)
			}
			toB, toA := a.add(addrB, c.dialer, udpB), b.add(addrA, c.listener, back...)
			s.run(time.Minute)
			toB.send("never")
			s.roundTrips(1)
			toA.wantDown(c.cause)
			b.wantLogged("UDP peer", 1)
			if toA.status().Drops[c.counter] < 60 || len(b.got) > 0 {
				t.Errorf("drops %v, got %q", toA.status().Drops, b.got)
			}
			a.stop()
			s.run(clueLife + time.Second)
			if cause := toA.status().Cause; strings.Contains(cause, c.cause) {
				t.Errorf("with the dialer gone, the cause is still %q", cause)
			}
		})
	}
}

func TestKeyedPeerTakesNoPlainText(t *testing.T) {
	l := connect(t, testKey)
	l.deliver(udpA, udpB, stPacket(7, "plain"))
	l.deliver(udpA, udpB, note{names: names{addrA, addrB}, challenge: 1}.append([]byte{typeGreeting}))
	wantDrops(t, &l.toA.drops, counts{"plain_text": 2})
	if len(l.b.got)+len(l.ofType(typeGreeting)) > 0 {
		t.Errorf("it took %q, or answered in plain text", l.b.got)
	}
	l.toA.wantAt(udpA)
}
