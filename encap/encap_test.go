package encap

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/scmp"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func datagram(change func(*layers.IPv4)) []byte {
	ip := &layers.IPv4{Version: 4, TTL: 1, Protocol: protocolST, SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{10, 0, 0, 2}}
	change(ip)
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, gopacket.Payload("ST")); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

func TestUnwrapTakesOnlyWholeIntactProtocol5(t *testing.T) {
	plain := datagram(func(*layers.IPv4) {})
	damaged := bytes.Clone(plain)
	damaged[8]++
	for name, c := range map[string]struct {
		packet []byte
		ok     bool
	}{
		"padded": {append(bytes.Clone(plain), 0, 0), true},
		"options": {datagram(func(ip *layers.IPv4) {
			ip.Options = []layers.IPv4Option{{OptionType: 148, OptionLength: 4, OptionData: []byte{0, 0}}}
		}), true},
		"UDP":       {datagram(func(ip *layers.IPv4) { ip.Protocol = layers.IPProtocolUDP }), false},
		"fragment":  {datagram(func(ip *layers.IPv4) { ip.Flags = layers.IPv4MoreFragments }), false},
		"truncated": {plain[:21], false},
		"damaged":   {damaged, false},
	} {
		if p, ok := Unwrap(c.packet); ok != c.ok || ok && (string(p.Data) != "ST" || p.From.String() != "10.0.0.1") {
			t.Errorf("%s: %+v, %v", name, p, ok)
		}
	}
}

func FuzzUnwrap(f *testing.F) {
	f.Add(datagram(func(*layers.IPv4) {}))
	f.Fuzz(func(t *testing.T, b []byte) {
		if p, ok := Unwrap(b); ok && (!bytes.Contains(b, p.Data) || p.From.IsValid() != (b[0]>>4 == 4)) {
			t.Errorf("% x gave %+v", b, p)
		}
	})
}

func TestEachPacketReachesItsOwnReaderWhole(t *testing.T) {
	lab := labtest.New(t)
	a, b := lab.Node("a"), lab.Node("b")
	lab.Wire(a.End("w", "10.0.0.1/24"), b.End("w", "10.0.0.2/24"))
	a.SetMTU("w", 9000)
	b.SetMTU("w", 9000)
	var port *Port
	var to MAC
	var readers []*Reader
	a.Do(func() error {
		w := must(net.InterfaceByName("w"))
		port = must(OpenPort(w.Index, w.HardwareAddr))
		return nil
	})
	b.Do(func() error {
		w := must(net.InterfaceByName("w"))
		to = MAC(w.HardwareAddr)
		readers = []*Reader{must(ListenNative(w.Index, w.HardwareAddr, Control, Lane{})), must(ListenNative(w.Index, w.HardwareAddr, Data, Lane{})), must(ListenNative(w.Index, w.HardwareAddr, BulkData, Lane{})), must(ListenIP(Control, Lane{})), must(ListenIP(Data, Lane{}))}
		return nil
	})

	// More packets than a ring has frames, some too large for one.
	ip := IP{From: netip.MustParseAddr("10.0.0.1"), To: netip.MustParseAddr("10.0.0.2")}
	var writer Writer
	var failures atomic.Uint64
	for round := range frameCount + 10 {
		body := bytes.Repeat([]byte{byte(round)}, []int{0, 160, 1316, 8900}[round%4])
		data, control := scmp.Header{HID: 4}.Append(nil, len(body)), scmp.Header{}.Append(nil, len(body))
		writer.Add(port.Native(MAC{2, 0, 0, 0, 0, 9}), data, []byte("for another host"), &failures)
		writer.Add(port.Native(to), data, body, &failures)
		writer.Add(port.Native(to), data, make([]byte, 9500), &failures)
		writer.Add(port.Native(to), control, body, &failures)
		writer.Add(port.Direct(to, ip), data, body, &failures)
		writer.Add(port.Routed(ip), control, body, &failures)
		writer.Flush()
		for i, head := range [][]byte{control, data, data, control, data} {
			got := must(readers[i].ReadBatch())
			if len(got) != 1 || !bytes.Equal(got[0].Data, append(head, body...)) || got[0].Index == 0 || (got[0].Sender == port.own) == got[0].From.IsValid() {
				t.Fatalf("round %d, reader %d: %d packets, the first from %v %v", round, i, len(got), got[0].Sender, got[0].From)
			}
		}
	}
	if failures.Load() != frameCount+10 {
		t.Errorf("%d packets were too large, and %d failed", frameCount+10, failures.Load())
	}
	for _, r := range readers {
		if err := r.Close(); err != nil {
			t.Error(err)
		}
		if _, err := r.ReadBatch(); !errors.Is(err, net.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
	}
	if err := port.Close(); err != nil {
		t.Error(err)
	}
}
