package decode

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
)

// Captures built byte by byte.

type vector struct {
	Name, Hex, Reason string
	Decoded           object
}

func (v vector) bytes() []byte { return must(hex.DecodeString(v.Hex)) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func vectors() (good, malformed []vector) {
	var file struct{ Valid, Tolerated, Malformed []vector }
	decoder := json.NewDecoder(bytes.NewReader(must(os.ReadFile("../../../scmp/testdata/vectors.json"))))
	decoder.UseNumber()
	if err := decoder.Decode(&file); err != nil || len(file.Valid) == 0 || len(file.Malformed) == 0 {
		panic("the vectors cannot be read")
	}
	return append(file.Valid, file.Tolerated...), file.Malformed
}

func named(name string) []byte {
	all := slices.Concat(vectors())
	return all[slices.IndexFunc(all, func(v vector) bool { return v.Name == name })].bytes()
}

func unhex(text string) []byte { return must(hex.DecodeString(strings.ReplaceAll(text, " ", ""))) }

func u16(n int) []byte { return be.AppendUint16(nil, uint16(n)) }

func ethernet(b []byte) []byte { return append(unhex("020000000002 020000000001 0800"), b...) }

func ipv4(protocol byte, fragment int, b []byte) []byte {
	return slices.Concat(unhex("4500"), u16(20+len(b)), u16(7), u16(fragment), []byte{64, protocol}, unhex("0000 c0000201 c0000202"), b)
}

func ipv6(protocol byte, b []byte) []byte {
	return slices.Concat(unhex("60000000"), u16(len(b)), []byte{protocol, 64},
		netip.MustParseAddr("2001:db8::1").AsSlice(), netip.MustParseAddr("2001:db8::2").AsSlice(), b)
}

// udp has a wrong checksum, as it may in a capture at the sender.
func udp(b []byte) []byte { return slices.Concat(u16(40001), u16(40002), u16(8+len(b)), u16(1), b) }

func inUDP(b []byte) []byte { return ethernet(ipv4(protocolUDP, 0, udp(b))) }

// wrappings are the ways that an ST packet can be in a frame.
var wrappings = []struct {
	name, carrier string
	linkType      uint16
	wrap          func([]byte) []byte
}{
	{"ethernet", "native", linkEthernet, ethernet},
	{"two VLANs", "native", linkEthernet, func(b []byte) []byte {
		return append(unhex("020000000002 020000000001 88a8 0064 8100 e007 0800"), b...)
	}},
	{"raw", "native", linkRaw, bytes.Clone},
	{"raw IPv4", "native", linkIPv4, bytes.Clone},
	{"cooked", "native", linkCooked, func(b []byte) []byte { return append(unhex("0000 0001 0006 0200000000010000 0800"), b...) }},
	{"cooked 2", "native", linkCooked2, func(b []byte) []byte {
		return append(unhex("0800 0000 00000003 0001 00 06 0200000000010000"), b...)
	}},
	{"protocol 5", "ip", linkEthernet, func(b []byte) []byte { return ethernet(ipv4(protocolST, 0, b)) }},
	{"BSD loopback", "ip", linkNull, func(b []byte) []byte { return append(unhex("02000000"), ipv4(protocolST, 0, b)...) }},
	{"UDP", "udp", linkEthernet, inUDP},
	{"UDP over IPv6", "udp", linkRaw, func(b []byte) []byte {
		return ipv6(ipv6Destination, append(unhex("1100 0104 00000000"), udp(b)...))
	}},
	{"overlay", "overlay", linkEthernet, func(b []byte) []byte { return inUDP(append(unhex("0101 0000 c0000201"), b...)) }},
}

// keyed has one of each of the UDP carrier's own datagrams.
var keyed = [][]byte{
	append(unhex("e4 00000009 0a630001 0a630002 0102030405060708"), make([]byte, 64)...),
	append(unhex("e5 00000009"), make([]byte, 60)...),
	append(unhex("e2 00000000000000 0000000a"), make([]byte, 40)...),
	append(unhex("e1 00000000000005 0000000a"), make([]byte, 48)...),
	append(unhex("e0 00000001000000 0000000a"), make([]byte, 99)...),
	unhex("e6 0000000a"),
	unhex("e3 0a630001 0a630002 00000000000000ff 0000000000000000"),
}

func words(order binary.AppendByteOrder, values ...int) (b []byte) {
	for _, v := range values {
		b = order.AppendUint32(b, uint32(v))
	}
	return b
}

// pcapOf has frames 1 ms apart, each cut to snap bytes.
func pcapOf(linkType uint16, snap int, frames ...[]byte) []byte {
	le := binary.LittleEndian
	b := append(unhex("d4c3b2a1 0200 0400"), words(le, 0, 0, snap, int(linkType))...)
	for i, f := range frames {
		kept := f[:min(snap, len(f))]
		b = append(append(b, words(le, 1e9, i*1000, len(kept), len(f))...), kept...)
	}
	return b
}

const whole = 1 << 16

func block(order binary.AppendByteOrder, kind int, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	body = append(body, make([]byte, -len(body)&3)...)
	return slices.Concat(words(order, kind, 12+len(body)), body, words(order, 12+len(body)))
}

// section has an interface that counts 1024 ticks a second from second 100,
// a block of an unknown type, and the frame in each kind of packet block.
func section(order binary.AppendByteOrder, device string, frame []byte) []byte {
	option := func(code uint16, value []byte) []byte {
		return slices.Concat(order.AppendUint16(order.AppendUint16(nil, code), uint16(len(value))), value, make([]byte, -len(value)&3))
	}
	return slices.Concat(
		block(order, sectionBlock, words(order, byteOrderMagic), order.AppendUint16(nil, 1), u16(0), words(order, -1, -1)),
		block(order, interfaceBlock, order.AppendUint16(nil, linkEthernet), u16(0), words(order, 0), option(nameOption, []byte(device)),
			option(resolutionOption, []byte{0x8a}), option(offsetOption, order.AppendUint64(nil, 100)), option(0, nil)),
		block(order, 99, []byte("other")),
		block(order, packetBlock, words(order, 0, 0, 1536, len(frame), len(frame)), frame),
		block(order, simpleBlock, words(order, len(frame)), frame),
		block(order, oldPacketBlock, words(order, 0, 0, 2048, len(frame), len(frame)), frame),
	)
}

func read(t *testing.T, file []byte, ports ...uint16) (packets []*Packet, summary Summary) {
	t.Helper()
	summary, err := Read(bytes.NewReader(file), ports, func(p *Packet) error {
		packets = append(packets, p)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return packets, summary
}

// expectLines wants one packet for each text, whose line contains it.
func expectLines(t *testing.T, packets []*Packet, texts ...string) {
	t.Helper()
	lines := each(packets, func(p *Packet) string {
		var line strings.Builder
		_ = p.WriteText(&line)
		return line.String()
	})
	if !slices.EqualFunc(lines, texts, strings.Contains) {
		t.Errorf("got\n%swant\n%s", strings.Join(lines, ""), strings.Join(texts, "\n"))
	}
}
