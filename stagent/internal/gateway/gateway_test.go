package gateway

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

func serialize(t testing.TB, header layers.IPv4, data []byte) ipPacket {
	header.Version, header.TTL, header.Protocol = 4, 1, layers.IPProtocolUDP
	header.SrcIP, header.DstIP = net.IP{10, 0, 0, 1}, net.IP{239, 1, 1, 1}
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, &header, gopacket.Payload(data)); err != nil {
		t.Fatal(err)
	}
	return buffer.Bytes()
}

func TestPiecesAreFragmentsOfTheirPacket(t *testing.T) {
	const routerAlert, recordRoute, newID = 148, 7, 99
	data := make([]byte, 3001)
	for i := range data {
		data[i] = byte(i % 251)
	}
	options := []layers.IPv4Option{{OptionType: recordRoute, OptionLength: 8, OptionData: make([]byte, 6)}, {OptionType: routerAlert, OptionLength: 4, OptionData: []byte{0, 0}}}
	for name, test := range map[string]struct {
		header layers.IPv4
		id     uint16
	}{
		"don't fragment":    {layers.IPv4{Flags: layers.IPv4DontFragment}, newID},
		"with options":      {layers.IPv4{Id: 7, Options: options}, newID},
		"a first fragment":  {layers.IPv4{Id: 7, Flags: layers.IPv4MoreFragments}, 7},
		"the last fragment": {layers.IPv4{Id: 7, FragOffset: 100}, 7},
	} {
		var joined []byte
		pieces := new(cutter).cut(serialize(t, test.header, data), 1001, newID)
		for i, piece := range pieces {
			var ip layers.IPv4
			checked, reason := scmp.Check(piece)
			if reason != scmp.NoError || len(checked.Body()) > 1001 || ip.DecodeFromBytes(checked.Body(), gopacket.NilDecodeFeedback) != nil {
				t.Fatalf("%s: piece %d is %x", name, i, piece)
			}
			flags := layers.IPv4MoreFragments
			if i == len(pieces)-1 {
				flags &= test.header.Flags
			}
			has := func(kind uint8) bool {
				return slices.ContainsFunc(ip.Options, func(o layers.IPv4Option) bool { return o.OptionType == kind })
			}
			if ip.Id != test.id || ip.Flags != flags || int(ip.FragOffset-test.header.FragOffset)*8 != len(joined) || checksum(ip.Contents) != 0 ||
				has(routerAlert) != (test.header.Options != nil) || has(recordRoute) != (test.header.Options != nil && i == 0) {
				t.Errorf("%s: piece %d has the header %x", name, i, ip.Contents)
			}
			joined = append(joined, ip.Payload...)
		}
		if !bytes.Equal(joined, data) {
			t.Errorf("%s: the pieces do not add up", name)
		}
	}
}

func TestCuttingAllocatesNothing(t *testing.T) {
	ip, c := serialize(t, layers.IPv4{}, make([]byte, 8000)), new(cutter)
	if count := testing.AllocsPerRun(10, func() { c.cut(ip, 1272, 1); c.memory = c.memory[:0] }); count > 0 {
		t.Errorf("%v allocations", count)
	}
}

func FuzzCut(f *testing.F) {
	f.Add([]byte(serialize(f, layers.IPv4{}, make([]byte, 600))))
	f.Fuzz(func(t *testing.T, packet []byte) {
		ip, ok := checkIP(packet)
		if !ok || len(ip) > 1<<16-1 {
			return
		}
		var joined []byte
		for _, piece := range new(cutter).cut(ip, smallestPiece, 1) {
			inner, ok := checkIP(piece.Body())
			if !ok || len(inner) > smallestPiece {
				t.Fatalf("a piece is %x", piece)
			}
			joined = append(joined, inner[inner.headerLen():]...)
		}
		if !bytes.Equal(joined, ip[ip.headerLen():]) {
			t.Error("the pieces do not add up")
		}
	})
}

func TestTheReservationCoversTheStatedRate(t *testing.T) {
	for _, test := range []struct{ datagram, piece int }{{160, 1492}, {1100, 1216}, {1316, 1492}, {1316, 1216}, {1472, 1216}, {8000, 1492}, {8000, 1216}, {65507, 1216}} {
		x, cost := Export{Rate: 10e6, Size: test.datagram}, 0
		for _, piece := range new(cutter).cut(serialize(t, layers.IPv4{}, make([]byte, udpHeaderLen+test.datagram)), test.piece, 1) {
			cost += len(piece.Body()) + charged
		}
		spec, err := x.Request().Spec()
		if needed := 10e6 * float64(cost) / float64(test.datagram); err != nil || float64(spec.RateWith(charged)) < needed || float64(spec.RateWith(charged)) > 1.07*needed {
			t.Errorf("%+v: %v is reserved, and %.0f needed (%v)", test, spec.RateWith(charged), needed, err)
		}
	}
}

func TestRoutesLeaveOutLinkLocalGroups(t *testing.T) {
	for _, text := range []string{"224.0.0.0/4", "224.0.0.0/23", "224.0.0.0/24", "224.0.0.251/32", "239.0.0.0/8"} {
		i := Import{Prefix: netip.MustParsePrefix(text)}
		for _, group := range []string{"224.0.0.1", "224.0.0.251", "224.0.1.0", "224.0.2.0", "224.128.0.0", "231.255.255.255", "239.1.1.1"} {
			addr := netip.MustParseAddr(group)
			if routed := slices.ContainsFunc(withoutLinkLocal(i.Prefix), func(p netip.Prefix) bool { return p.Contains(addr) }); routed != i.covers(addr) {
				t.Errorf("an import of %s routes %s: %v", text, group, routed)
			}
		}
	}
}

func TestTheKernelsListOfMembers(t *testing.T) {
	list := fmt.Sprintf("Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n"+
		"7\ta-very-long-name:     1      V3\n\t\t\t\t%08X     1 0:00000000\t\t0\n", binary.NativeEndian.Uint32([]byte{239, 1, 2, 3}))
	var got string
	eachMember(list, func(index int, name string, group netip.Addr) { got += fmt.Sprintln(index, name, group) })
	if got != "7 a-very-long-name 239.1.2.3\n" {
		t.Errorf("got %q", got)
	}
}

func TestWhatGatewaysSayIsReadBackAndCannotSteerATerminal(t *testing.T) {
	saying := func(data []byte) engine.Event { return engine.Event{Params: []scmp.Param{scmp.UserData(data)}} }
	name := scmp.Name{ID: 0x0102, Addr: netip.MustParseAddr("10.0.0.1"), Timestamp: 3}
	encoded := answer{name, "\x1b[2J"}.encode()
	if got, ok := answerIn(saying(encoded)); !ok || got != (answer{name, `"\x1b[2J"`}) || string(encoded) != "st2a\x01\x02\x0a\x00\x00\x01\x00\x00\x00\x03\x1b[2J" {
		t.Errorf("%q is read as %+v", encoded, got)
	}
	for data, want := range map[string]bool{"st2g\xef\x01\x01\x01": true, "st2g\xef\x01\x01\x01more": true, "st2g\xef\x01\x01": false, "st2g\x0a\x01\x01\x01": false, "": false} {
		if _, ok := groupIn(saying([]byte(data))); ok != want {
			t.Errorf("%q names a group: %v", data, ok)
		}
	}
}

func TestRunsOfGroupsShareAFilter(t *testing.T) {
	var groups []netip.Addr
	for _, last := range []byte{9, 1, 2, 3, 4, 5, 6, 7, 11} {
		groups = append(groups, netip.AddrFrom4([4]byte{239, 1, 1, last}))
	}
	if got := fmt.Sprint(cover(groups)); got != "[239.1.1.1/32 239.1.1.2/31 239.1.1.4/30 239.1.1.9/32 239.1.1.11/32]" {
		t.Errorf("got %s", got)
	}
}
