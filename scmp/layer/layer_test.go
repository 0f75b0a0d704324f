package layer

import (
	"net"
	"testing"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/st2-net/st2/scmp"
)

func frame(t testing.TB, stack ...gopacket.SerializableLayer) []byte {
	t.Helper()
	mac := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	stack = append([]gopacket.SerializableLayer{&layers.Ethernet{SrcMAC: mac, DstMAC: mac, EthernetType: layers.EthernetTypeIPv4}}, stack...)
	buf := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buf, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, stack...); err != nil {
		t.Fatal(err)
	}
	return buf.Bytes()
}

func TestNativeDataIsNotTakenForIPv4(t *testing.T) {
	header := scmp.Header{Priority: 5, HID: 4800, HasTimestamp: true, Timestamp: 77}
	p := gopacket.NewPacket(frame(t, &ST{Header: header}, gopacket.Payload("hello")), layers.LinkTypeEthernet, gopacket.Default)
	st, _ := p.Layer(Type).(*ST)
	if st == nil || st.Header != header || string(st.Payload) != "hello" || p.Layer(layers.LayerTypeIPv4) != nil {
		t.Errorf("decoded as %v", p)
	}
}

func TestEncapsulatedControl(t *testing.T) {
	ip := &layers.IPv4{Version: 4, TTL: 1, Protocol: protocolST, SrcIP: net.IP{10, 0, 0, 1}, DstIP: net.IP{10, 0, 0, 2}}
	p := gopacket.NewPacket(frame(t, ip, &ST{Control: &scmp.Message{Op: scmp.Hello, HelloTimer: 400}}), layers.LinkTypeEthernet, gopacket.Default)
	st, _ := p.Layer(Type).(*ST)
	if st == nil || st.Control.Op != scmp.Hello || st.Control.HelloTimer != 400 || p.Layer(layers.LayerTypeIPv4) == nil {
		t.Errorf("decoded as %v", p)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(frame(f, &ST{Header: scmp.Header{HID: 9}}, gopacket.Payload("hello"))[14:])
	f.Fuzz(func(t *testing.T, b []byte) {
		p := gopacket.NewPacket(b, Type, gopacket.DecodeOptions{SkipDecodeRecovery: true})
		if (p.Layer(Type) == nil) == (p.ErrorLayer() == nil) {
			t.Fatalf("want either a layer or an error: %v", p)
		}
	})
}
