package doctor

import (
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
)

const (
	maxIPPacket = math.MaxUint16
	// echoHeaders are those of IP and ICMP.
	echoHeaders = ipHeader + 8
	// sizesPerRound keeps a round within a socket's buffer.
	sizesPerRound = 12
)

// largestEcho finds the largest IP packet, up to mtu, that a neighbor answers a
// ping of. It is 0 if that answers none, or we may not send any.
func largestEcho(to netip.Addr, mtu int) int {
	conn, err := icmp.ListenPacket("ip4:1", "0.0.0.0")
	if err != nil {
		return 0
	}
	defer func() { _ = conn.Close() }()
	mtu = min(mtu, maxIPPacket)
	// The full size goes twice, so that one loss is not taken for a limit.
	fits, tooBig := echoRound(conn, to, []int{echoHeaders, mtu, mtu}), mtu
	for fits != 0 && fits+1 < tooBig {
		step := (tooBig - fits + sizesPerRound - 1) / sizesPerRound
		var sizes []int
		for size := fits + step; size < tooBig; size += step {
			sizes = append(sizes, size)
		}
		fits = max(fits, echoRound(conn, to, sizes))
		tooBig = min(tooBig, fits+step)
	}
	return fits
}

// echoRound sends rising sizes, and gives the largest that was answered.
func echoRound(conn *icmp.PacketConn, to netip.Addr, sizes []int) (largest int) {
	id := rand.IntN(1 << 16)
	for _, size := range sizes {
		request := icmp.Message{Type: ipv4.ICMPTypeEcho, Body: &icmp.Echo{ID: id, Seq: size, Data: make([]byte, max(0, size-echoHeaders))}}
		packet, _ := request.Marshal(nil)
		// One that cannot be sent goes unanswered.
		_, _ = conn.WriteTo(packet, &net.IPAddr{IP: to.AsSlice()})
	}
	_ = conn.SetReadDeadline(time.Now().Add(replyTime))
	for buffer := make([]byte, maxIPPacket); largest < sizes[len(sizes)-1]; {
		n, _, err := conn.ReadFrom(buffer)
		if err != nil {
			break
		}
		if m, err := icmp.ParseMessage(protocolICMP, buffer[:n]); err == nil && m.Type == ipv4.ICMPTypeEchoReply {
			if echo, ok := m.Body.(*icmp.Echo); ok && echo.ID == id {
				largest = max(largest, echo.Seq)
			}
		}
	}
	return largest
}
