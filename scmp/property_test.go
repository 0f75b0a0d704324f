package scmp

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
)

func mustEncode(t *testing.T, m *Message) []byte {
	t.Helper()
	b, err := m.AppendBinary(nil)
	if err != nil {
		t.Fatalf("%+v: %v", m, err)
	}
	return b
}

// sealed gives a control body right lengths and checksums, so that damage to
// it reaches the parameter decoders.
func sealed(body []byte) []byte {
	body = clone(body[:min(len(body), 65000)&^3])
	if len(body) >= fixedLen {
		be.PutUint16(body[2:], uint16(len(body)))
		be.PutUint16(body[16:], 0)
		be.PutUint16(body[16:], checksum(body))
	}
	return append(Header{}.Append(nil, len(body)), body...)
}

// checkDecodeIsStable wants a fault inside the packet, or a message that
// survives encoding.
func checkDecodeIsStable(t *testing.T, packet []byte) (accepted bool) {
	t.Helper()
	m, err := Decode(packet)
	if fault := new(Error); errors.As(err, &fault) {
		if fault.Offset+fault.Len > len(packet) {
			t.Fatalf("%x: the fault %+v lies outside", packet, fault)
		}
		return false
	}
	if again, err := Decode(mustEncode(t, m)); err != nil || !reflect.DeepEqual(m, again) {
		t.Fatalf("%x: %+v came back as %+v, %v", packet, m, again, err)
	}
	return true
}

func TestDamagedMessagesAreRejectedOrStable(t *testing.T) {
	good, _ := loadVectors(t)
	rng := rand.New(rand.NewPCG(1190, 2))
	outcomes := map[bool]int{}
	for range 50000 {
		body := clone(good[rng.IntN(len(good))].Hex[HeaderLen:])
		for n := 1 + rng.IntN(3); n > 0 && len(body) > 0; n-- {
			body[rng.IntN(len(body))] = uint8(rng.IntN(256) >> rng.IntN(6))
		}
		outcomes[checkDecodeIsStable(t, sealed(body))]++
	}
	if outcomes[true] < 5000 || outcomes[false] < 5000 {
		t.Errorf("lopsided outcomes: %v", outcomes)
	}
}

func TestEveryFlippedBitOfAControlPacketIsCaught(t *testing.T) {
	good, _ := loadVectors(t)
	for _, v := range good {
		for bit := 0; v.Decoded.Control != nil && bit < 8*len(v.Hex); bit++ {
			packet := clone(v.Hex)
			packet[bit/8] ^= 1 << (bit % 8)
			if _, err := Decode(packet); err == nil {
				t.Fatalf("%s: bit %d went unnoticed", v.Name, bit)
			}
		}
	}
}

func TestListsKeepEveryTargetAndFitTheirRoom(t *testing.T) {
	rng := rand.New(rand.NewPCG(1190, 3))
	for range 500 {
		var targets, got []Target
		for i := range 1 + rng.IntN(300) {
			target := Target{Addr: netip.AddrFrom4([4]byte{10, 0, byte(i >> 8), byte(i)}), SAP: "abcdefghi"[:rng.IntN(10)]}
			if rng.IntN(4) == 0 {
				target.Routes = []SrcRoute{{IP: i%2 == 0, Strict: i%3 == 0, Hops: []netip.Addr{target.Addr}}}
			}
			targets = append(targets, target)
		}
		room := 28 + rng.IntN(1500)
		for rest := targets; len(rest) > 0; {
			m := &Message{Op: Notify}
			m.Params, rest = Lists(rest, room)
			packet := mustEncode(t, m)
			decoded, err := Decode(packet)
			if err != nil || len(m.Params) == 0 || len(packet) > HeaderLen+fixedLen+room {
				t.Fatalf("%d lists in %d bytes with room for %d: %v", len(m.Params), len(packet), room, err)
			}
			got = append(got, decoded.Targets()...)
		}
		if !reflect.DeepEqual(got, targets) {
			t.Fatalf("sent %v\ngot %v", targets, got)
		}
	}
}

func TestValuesThatDoNotFitAreNotEncoded(t *testing.T) {
	for _, p := range []Param{
		make(UserData, MaxUserData+1), TargetList{}, make(TargetList, 32), NextHop{netip.IPv6Loopback()},
		FlowSpec{}, RecordRoute{Used: 1}, Origin{SAP: string(make([]byte, 256))},
	} {
		if b, err := (&Message{Op: Notify, Params: []Param{p}}).AppendBinary(nil); err == nil {
			t.Errorf("%T was encoded as %x", p, b)
		}
	}
}
