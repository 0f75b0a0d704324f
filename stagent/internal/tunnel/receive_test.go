package tunnel

import (
	"net/netip"
	"slices"
	"testing"
	"time"
)

func TestStrangersAreMentionedOnceAndBounded(t *testing.T) {
	l := connect(t, nil)
	for i := range 400 {
		l.deliver(netip.AddrPortFrom(netip.AddrFrom4([4]byte{203, 0, 113, byte(i / 2)}), uint16(i+1)), udpB, stPacket(0, ""))
	}
	l.b.wantLogged("not a peer", maxMentioned)
	l.b.wantLogged("from=203.0.113.0:", 1)
	wantDrops(t, &l.b.core.drops, counts{"stranger": 400})
}

func TestResetsAreLimited(t *testing.T) {
	l := connect(t, testKey)
	junk := append([]byte{typeSealedData}, make([]byte, 100)...)
	for range 5000 {
		l.deliver(elsewhere, udpB, junk)
	}
	if got := len(l.ofType(typeReset)); got != 1000 {
		t.Errorf("%d resets, want 1000", got)
	}
}

// FuzzReceive gives a datagram to an agent that has one peer of each kind. Its
// sender has no key, so it can deliver only as the plain peer, and moves neither.
func FuzzReceive(f *testing.F) {
	sources := []netip.AddrPort{udpA, udpC, withPort(udpC, 40000), elsewhere}
	seeds := slices.Concat(connect(f, testKey).sent, connect(f, nil).sent, []datagram{
		{}, {bytes: stPacket(0, helloSized)}, {bytes: []byte{0x52}}, {bytes: []byte{typeReset, 0, 0, 0, 0}},
	})
	for _, d := range seeds {
		for source := range sources {
			f.Add(d.bytes, uint8(source), source%2 == 0)
		}
	}
	f.Fuzz(func(t *testing.T, b []byte, source uint8, aimed bool) {
		l := connect(t, testKey)
		toC := l.b.add(addrC, nil, udpC)
		l.node(addrC, udpC).add(addrB, nil, udpB)
		l.roundTrips(3)
		if b = slices.Clone(b); aimed && isSealed(b) {
			be.PutUint32(b[8:], l.toA.session().index)
		}
		from := sources[int(source)%len(sources)]
		l.sent = nil
		l.deliver(from, udpB, b)
		if got := l.bytesTo(from); got > len(b) || len(l.sent) > 1 {
			t.Errorf("%d bytes drew %d, in %d datagrams", len(b), got, len(l.sent))
		}
		if len(l.b.got[addrA]) > 0 || len(l.b.got[addrC]) > 0 && from != udpC {
			t.Errorf("it took %q from %v", l.b.got, from)
		}
		l.run(time.Second)
		toC.wantAt(udpC)
		l.wantTraffic()
	})
}
