package doctor

import (
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
)

const (
	protocolICMP, protocolST = 1, 5

	maxRouters = 30
	// maxQuiet is how many routers in a row may keep silent before a trace ends.
	maxQuiet  = 2
	replyTime = 400 * time.Millisecond
)

// ipTrace is how far packets of one protocol get toward an address.
type ipTrace struct {
	// last is the farthest router that they reached, and distance its TTL.
	last     netip.Addr
	distance int
	// arrived is set if the address itself answered.
	arrived bool
	// rejecter has sent an ICMP unreachable with this code.
	rejecter netip.Addr
	code     int
}

// ICMP's codes for a protocol that nothing takes, and for a firewall's refusal.
const codeNoProtocol, codeNoPort, codeNetProhibited, codeHostProhibited, codeFiltered = 2, 3, 9, 10, 13

// traceIP is traceroute, by ICMP echo or by protocol 5. It needs CAP_NET_RAW.
func traceIP(to netip.Addr, protocol int) (t ipTrace, err error) {
	replies, err := icmp.ListenPacket("ip4:1", "0.0.0.0")
	if err != nil {
		return t, err
	}
	defer func() { _ = replies.Close() }()
	out, err := net.ListenIP(map[int]string{protocolICMP: "ip4:1", protocolST: "ip4:5"}[protocol], nil)
	if err != nil {
		return t, err
	}
	defer func() { _ = out.Close() }()
	for ttl := 1; ttl <= min(maxRouters, t.distance+maxQuiet) && !t.arrived && !t.rejecter.IsValid(); ttl++ {
		probe := ipProbe(protocol)
		if err := ipv4.NewPacketConn(out).SetTTL(ttl); err != nil {
			return t, err
		}
		if _, err := out.WriteToIP(probe, &net.IPAddr{IP: to.AsSlice()}); err != nil {
			return t, err
		}
		t.await(replies, to, probe, ttl)
	}
	return t, nil
}

// ipProbe is eight bytes, which is as much as every router quotes back.
func ipProbe(protocol int) []byte {
	if protocol == protocolICMP {
		probe, _ := (&icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{ID: rand.IntN(1 << 16), Seq: rand.IntN(1 << 16)}}).Marshal(nil)
		return probe
	}
	// An empty ST packet with the reserved HID 1, which an agent counts and drops.
	return []byte{0x52, 0, 0, 8, 0, 1, 0xad, 0xf6}
}

// await takes the first ICMP message that is about probe.
func (t *ipTrace) await(replies *icmp.PacketConn, to netip.Addr, probe []byte, ttl int) {
	_ = replies.SetReadDeadline(time.Now().Add(replyTime))
	for buffer := make([]byte, 1500); ; {
		n, sender, err := replies.ReadFrom(buffer)
		if err != nil {
			return
		}
		from, _ := netip.ParseAddr(sender.String())
		m, err := icmp.ParseMessage(protocolICMP, buffer[:n])
		if err != nil {
			continue
		}
		switch body := m.Body.(type) {
		case *icmp.Echo:
			if t.arrived = m.Type == ipv4.ICMPTypeEchoReply && from == to && body.ID == int(binary.BigEndian.Uint16(probe[4:])); t.arrived {
				return
			}
		case *icmp.TimeExceeded:
			if quotes(body.Data, to, probe) {
				t.last, t.distance = from, ttl
				return
			}
		case *icmp.DstUnreach:
			if quotes(body.Data, to, probe) {
				t.rejecter, t.code = from, m.Code
				return
			}
		}
	}
}

func quotes(packet []byte, to netip.Addr, probe []byte) bool {
	h, err := ipv4.ParseHeader(packet)
	return err == nil && h.Dst.Equal(to.AsSlice()) && len(packet) >= h.Len+len(probe) && string(packet[h.Len:][:len(probe)]) == string(probe)
}
