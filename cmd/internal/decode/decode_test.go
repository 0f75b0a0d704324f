package decode

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"encoding/xml"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode"

	"github.com/st2-net/st2/scmp"
)

func TestVectorsInEveryWrapping(t *testing.T) {
	good, malformed := vectors()
	all := slices.Concat(good, malformed)
	for _, w := range wrappings {
		t.Run(w.name, func(t *testing.T) {
			packets, _ := read(t, pcapOf(w.linkType, whole, each(all, func(v vector) []byte { return w.wrap(v.bytes()) })...))
			if len(packets) != len(all) {
				t.Fatalf("%d packets of %d", len(packets), len(all))
			}
			for i, v := range all {
				var line bytes.Buffer
				var got struct {
					Carrier, Error string
					ST             object
				}
				decoder := json.NewDecoder(&line)
				decoder.UseNumber()
				if err := errors.Join(packets[i].WriteJSON(&line), decoder.Decode(&got)); err != nil {
					t.Fatal(err)
				}
				if message, ok := got.ST["control"].(object); ok {
					delete(message, "reason")
				}
				if got.Carrier != w.carrier || got.Error != v.Reason || v.Reason == "" && !reflect.DeepEqual(got.ST, v.Decoded) {
					t.Errorf("%s:\ngot  %v\nwant %v %v", v.Name, got, v.Reason, v.Decoded)
				}
			}
		})
	}
}

func TestLines(t *testing.T) {
	packets, _ := read(t, pcapOf(linkEthernet, whole, wrappings[1].wrap(named("data-timestamp")),
		ethernet(ipv4(protocolST, 0, named("connect-source-route"))), inUDP(named("refuse-sap-unknown")), ethernet(named("header-checksum"))))
	expectLines(t, packets,
		"1   0.000000 native vlan 100 vlan 7 02:00:00:00:00:01 > 02:00:00:00:00:02  data HID 4800, 4 bytes, priority 5, timestamp 2864434397.500000\n",
		"2   0.001000 ip 192.0.2.1 > 192.0.2.2  CONNECT ref 50, sender 192.0.2.10, stream 192.0.2.10/4660/654772233, origin 192.0.2.10:5000, "+
			"64 kbit/s in 160-byte packets at precedence 1, target 198.51.100.20:5004,loose=192.0.2.2,loose=203.0.113.3\n",
		"udp 192.0.2.1:40001 > 192.0.2.2:40002  REFUSE ref 705 for 115, SAPUnknown, sender 203.0.113.50, at 203.0.113.50 no program is listening",
		"malformed, CksumBadST")
}

func TestKeyedDatagramsAreNamed(t *testing.T) {
	packets, _ := read(t, pcapOf(linkEthernet, whole, each(keyed, inUDP)...))
	expectLines(t, packets,
		"initiation (encrypted), 85 bytes, from 10.99.0.1 to 10.99.0.2, index 00000009, key ID 0102030405060708",
		"response (encrypted)", "sealed note (encrypted)", "sealed control (encrypted), 60 bytes, index 0000000a, counter 5",
		"sealed data (encrypted), 111 bytes, index 0000000a, counter 16777216", "reset, 5 bytes",
		"greeting, 25 bytes, from 10.99.0.1 to 10.99.0.2, challenge 00000000000000ff\n")
}

func TestOtherUDPIsLeftAloneUnlessItsPortIsGiven(t *testing.T) {
	// The first is how a QUIC handshake starts.
	file := pcapOf(linkEthernet, whole, inUDP(keyed[4]), inUDP(named("header-checksum")), inUDP([]byte("Rather ordinary")[1:]))
	packets, _ := read(t, file)
	expectLines(t, packets)
	packets, _ = read(t, file, 40002)
	expectLines(t, packets, "sealed data", "CksumBadST")
}

func fragmented() [][]byte {
	const more = 0x2000
	b := named("connect-basic")
	inUDP := udp(b)
	return [][]byte{
		ipv4(protocolST, 8, b[64:]), ipv4(protocolST, more, b[:32]), ipv4(protocolST, more|4, b[32:64]),
		ipv6(ipv6Fragment, append(unhex("1100 0001 00000009"), inUDP[:48]...)), ipv6(ipv6Fragment, append(unhex("1100 0030 00000009"), inUDP[48:]...)),
		ipv4(protocolUDP, more, inUDP[:48]), ipv4(protocolST, 8, b[64:]),
	}
}

func TestFragments(t *testing.T) {
	packets, _ := read(t, pcapOf(linkRaw, whole, fragmented()...))
	expectLines(t, packets, "target 198.51.100.20:5004 [from 3 fragments]", "target 198.51.100.20:5004 [from 2 fragments]",
		"udp 192.0.2.1:40001 > 192.0.2.2:40002  incomplete IP datagram: only 1 fragment with 48 bytes",
		"ip 192.0.2.1 > 192.0.2.2  incomplete IP datagram: only 1 fragment with 40 bytes")
}

func TestNoSnapLengthMakesAPacketMalformed(t *testing.T) {
	good, _ := vectors()
	for _, w := range wrappings {
		frames := each(good, func(v vector) []byte { return w.wrap(v.bytes()) })
		for snap := range 160 {
			packets, _ := read(t, pcapOf(w.linkType, snap, frames...))
			if at := slices.IndexFunc(packets, func(p *Packet) bool { return p.Error != "" }); at >= 0 {
				t.Fatalf("%s cut to %d: %s", w.name, snap, packets[at].describe())
			}
		}
	}
	large := append(scmp.Header{HID: 9}.Append(nil, 1000), make([]byte, 1000)...)
	packets, summary := read(t, pcapOf(linkEthernet, 64, ethernet(named("connect-basic")), ethernet(large), inUDP(named("ack-basic"))))
	expectLines(t, packets, "CONNECT ref 10, HID 1200, sender 192.0.2.10, stream 192.0.2.10/4660/654772233 [cut", "data HID 9, 1000 bytes\n", "ST, 44 bytes [cut")
	if summary.Cut != 2 {
		t.Errorf("%+v", summary)
	}
}

func twoSections() []byte {
	frame := ethernet(named("data-plain"))
	return append(section(binary.LittleEndian, "eth0", frame), section(be, "eth1", frame)...)
}

func TestFileFormats(t *testing.T) {
	var zipped bytes.Buffer
	zipper := gzip.NewWriter(&zipped)
	must(zipper.Write(twoSections()))
	_ = zipper.Close()
	packets, _ := read(t, zipped.Bytes())
	expectLines(t, packets, "0.000000 eth0", "0.000000 eth0", "0.500000 eth0", "0.000000 eth1", "0.000000 eth1", "0.500000 eth1")
	if !packets[0].Time.Equal(time.Unix(101, 5e8)) {
		t.Errorf("pcapng time %v", packets[0].Time)
	}
	data := named("data-plain")
	packets, _ = read(t, slices.Concat(unhex("a1b23c4d 0002 0004"), words(be, 0, 0, whole, linkRaw, 5, 7, len(data), len(data)), data))
	if len(packets) != 1 || !packets[0].Time.Equal(time.Unix(5, 7)) {
		t.Errorf("big-endian pcap in nanoseconds: %+v", packets)
	}
}

func TestATruncatedLastPacketLosesOnlyItself(t *testing.T) {
	data := named("data-plain")
	for _, file := range [][]byte{pcapOf(linkRaw, whole, data, data), twoSections()} {
		all, _ := read(t, file)
		for missing := 1; missing < pcapRecordLen+len(data); missing++ {
			if packets, summary := read(t, file[:len(file)-missing]); len(packets) != len(all)-1 || !summary.Truncated {
				t.Fatalf("without %d bytes: %+v", missing, summary)
			}
		}
	}
}

func TestBadFilesAreExplained(t *testing.T) {
	le := binary.LittleEndian
	for want, file := range map[string][]byte{
		"empty":                  nil,
		"not a pcap":             []byte("12:00:00 IP 192.0.2.1 > 192.0.2.2"),
		"inside its header":      pcapOf(linkRaw, whole)[:10],
		"claims 1073741824":      append(pcapOf(linkRaw, whole), words(le, 0, 0, 1<<30, 1<<30)...),
		"two lengths differ":     append(twoSections(), words(be, 99, 12, 16)...),
		"interface 3, which is":  append(twoSections(), block(be, packetBlock, words(be, 3, 0, 0, 0, 0))...),
		"packet runs past its b": append(twoSections(), block(be, packetBlock, words(be, 0, 0, 0, 9, 9))...),
	} {
		if _, err := Read(bytes.NewReader(file), nil, func(*Packet) error { return nil }); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// present writes a capture in all three forms, and checks that each is safe and well formed.
func present(t *testing.T, file []byte) (text, svgText string) {
	var lines, svg, drawn bytes.Buffer
	var diagram Diagram
	_, _ = Read(bytes.NewReader(file), []uint16{1190}, func(p *Packet) error {
		diagram.Add(p)
		var line bytes.Buffer
		if err := errors.Join(p.WriteText(&lines), p.WriteJSON(io.MultiWriter(&line, &lines))); err != nil || !json.Valid(line.Bytes()) {
			t.Fatalf("%v: %s", err, &line)
		}
		return nil
	})
	if strings.ContainsFunc(lines.String(), func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) {
		t.Fatalf("not escaped: %q", &lines)
	}
	if _, _, err := diagram.WriteSVG(&svg); err != nil {
		t.Fatal(err)
	}
	for parser := xml.NewDecoder(&svg); ; {
		token, err := parser.Token()
		if errors.Is(err, io.EOF) {
			return lines.String(), drawn.String()
		} else if err != nil {
			t.Fatal(err)
		}
		if chars, ok := token.(xml.CharData); ok {
			drawn.Write(chars)
		}
	}
}

func TestTextFromTheFileIsEscaped(t *testing.T) {
	const hostile = "\x1b[2J\u009b\x7f</title><script>&\u202e"
	m := must(scmp.Decode(named("connect-basic")))
	m.Params = append(m.Params, scmp.UserData(hostile))
	text, svg := present(t, section(be, hostile, ethernet(must(m.AppendBinary(nil)))))
	if want := `saying "\x1b[2J\u009b\x7f</title><script>&\u202e"`; !strings.Contains(text, want) || !strings.Contains(svg, want) {
		t.Errorf("%s\n%s", text, svg)
	}
}

func TestTheDiagramFindsReceiversWithoutAddresses(t *testing.T) {
	names := []string{"hello-basic", "connect-basic", "connect-basic", "ack-hello", "hid-approve", "data-plain", "disconnect-target", "hid-reject"}
	packets, _ := read(t, pcapOf(linkRaw, whole, each(names, named)...))
	var diagram Diagram
	for _, p := range packets {
		diagram.Add(p)
	}
	lanes, arrows, _ := diagram.layOut()
	got := each(arrows, func(a arrow) string { return lanes[a.from] + " " + a.message().Op.String() + " " + lanes[a.to] })
	want := []string{
		"192.0.2.10 CONNECT 192.0.2.1", "192.0.2.10 CONNECT 192.0.2.1", "192.0.2.1 HID-APPROVE 192.0.2.10",
		"192.0.2.10 DISCONNECT 192.0.2.1", "198.51.100.20 HID-REJECT unknown",
	}
	if !slices.Equal(got, want) || arrows[0].repeated || !arrows[1].repeated {
		t.Errorf("%q %+v", got, arrows)
	}
	for range maxArrows {
		diagram.Add(packets[1])
	}
	if drawn, omitted, _ := diagram.WriteSVG(io.Discard); drawn != maxArrows || omitted != len(want) {
		t.Errorf("drew %d and omitted %d", drawn, omitted)
	}
}

func FuzzRead(f *testing.F) {
	good, _ := vectors()
	for i, v := range good {
		w := wrappings[i%len(wrappings)]
		f.Add(pcapOf(w.linkType, whole, w.wrap(v.bytes())))
		// A cut message has no checksum to keep the fuzzer out of its parameters.
		f.Add(pcapOf(linkRaw, len(v.bytes())-1, v.bytes()))
	}
	f.Add(twoSections())
	f.Add(pcapOf(linkRaw, whole, fragmented()...))
	f.Add(pcapOf(linkEthernet, whole, each(keyed, inUDP)...))
	f.Fuzz(func(t *testing.T, file []byte) { present(t, file) })
}
