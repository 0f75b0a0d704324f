package decode

import (
	"bytes"
	"net/netip"
	"slices"
)

// The datagrams of docs/udp.md, and the header of docs/overlays.md.

const (
	typeSealedData = 0xe0 + iota
	typeSealedControl
	typeSealedNote
	typeGreeting
	typeInitiation
	typeResponse
	typeReset
)

const (
	kindSealedData = "sealed-data"
	kindSealedNote = "sealed-note"
	kindGreeting   = "greeting"

	udpHeaderLen     = 8
	overlayHeaderLen = 8
	firstUserPort    = 1024
	maxFlows         = 1 << 16
)

// overlayST is version 1, kind 1.
var overlayST = []byte{1, 1}

// tunnelTypes gives each datagram's size, which is the least if it holds a
// packet, and how much of its start is fields that we read.
var tunnelTypes = map[byte]struct {
	kind        string
	size, clear int
	encrypted   bool
}{
	typeSealedData:    {kindSealedData, 36, 12, true},
	typeSealedControl: {"sealed-control", 36, 12, true},
	typeSealedNote:    {kindSealedNote, 52, 12, true},
	typeGreeting:      {kindGreeting, 25, 25, false},
	typeInitiation:    {"initiation", 85, 21, true},
	typeResponse:      {"response", 65, 5, true},
	typeReset:         {"reset", 5, 5, false},
}

// tunnel is what the UDP carrier sends in the clear.
type tunnel struct {
	Index     *uint32    `json:"index,omitempty"`
	Counter   *uint64    `json:"counter,omitempty"`
	From      netip.Addr `json:"from,omitzero"`
	To        netip.Addr `json:"to,omitzero"`
	KeyID     hexBytes   `json:"key_id,omitempty"`
	Challenge hexBytes   `json:"challenge,omitempty"`
	Echo      hexBytes   `json:"echo,omitempty"`
}

type flow struct{ from, to netip.AddrPort }

// udpFinder tells our datagrams from others, since the carrier has no fixed port.
type udpFinder struct {
	ports []uint16
	// flows have carried something that could hardly be anything else.
	flows map[flow]bool
}

func (u *udpFinder) read(p *Packet, ip datagram) bool {
	b := ip.payload.data
	if len(b) <= udpHeaderLen {
		return false
	}
	f := flow{netip.AddrPortFrom(ip.from, be.Uint16(b)), netip.AddrPortFrom(ip.to, be.Uint16(b[2:]))}
	s := ip.payload.upTo(int(be.Uint16(b[4:]))).from(udpHeaderLen)
	if len(s.data) == 0 {
		return false
	}
	known := u.knows(f)
	inner, sure := s.from(overlayHeaderLen), true
	switch p.Carrier = carrierUDP; {
	case isST(s), known && s.data[0]>>4 == 5:
		p.readST(s)
	case bytes.HasPrefix(s.data, overlayST) && (known || isST(inner)):
		p.Carrier = carrierOverlay
		p.readST(inner)
	case fitsTunnel(s) && (known || isYoungSeal(s.data)):
		p.readTunnel(s)
	case fitsTunnel(s) && isLikelyHandshake(s.data[0], f):
		p.readTunnel(s)
		sure = false
	default:
		return false
	}
	if sure && len(u.flows) < maxFlows {
		u.flows[f] = true
	}
	p.From, p.To = f.from.String(), f.to.String()
	return true
}

func (u *udpFinder) knows(f flow) bool {
	return u.flows[f] || u.flows[flow{f.to, f.from}] || slices.Contains(u.ports, f.from.Port()) || slices.Contains(u.ports, f.to.Port())
}

func fitsTunnel(s span) bool {
	t, ok := tunnelTypes[s.data[0]]
	return ok && (s.size == t.size || s.size > t.size && s.data[0] <= typeSealedControl)
}

// isYoungSeal wants a counter below 2^24. QUIC shares the first byte, and has its version there.
func isYoungSeal(b []byte) bool {
	return b[0] <= typeSealedNote && len(b) >= 5 && be.Uint32(b[1:]) == 0
}

// isLikelyHandshake has only a type and a size to go by, so it leaves DNS and its like alone.
func isLikelyHandshake(first byte, f flow) bool {
	return first >= typeGreeting && first <= typeResponse && min(f.from.Port(), f.to.Port()) >= firstUserPort
}

func (p *Packet) readTunnel(s span) {
	b, t := s.data, tunnelTypes[s.data[0]]
	p.Kind, p.Encrypted, p.Bytes, p.Cut = t.kind, t.encrypted, s.size, len(b) < s.size
	if len(b) < t.clear {
		return
	}
	switch b[0] {
	case typeGreeting:
		p.Tunnel = &tunnel{From: addrAt(b[1:]), To: addrAt(b[5:]), Challenge: token(b[9:17]), Echo: token(b[17:25])}
	case typeInitiation:
		p.Tunnel = &tunnel{Index: new(be.Uint32(b[1:])), From: addrAt(b[5:]), To: addrAt(b[9:]), KeyID: bytes.Clone(b[13:21])}
	case typeResponse, typeReset:
		p.Tunnel = &tunnel{Index: new(be.Uint32(b[1:]))}
	default:
		p.Tunnel = &tunnel{Counter: new(be.Uint64(b) & (1<<56 - 1)), Index: new(be.Uint32(b[8:]))}
	}
}

// token is nil for 0, which means absent.
func token(b []byte) hexBytes {
	if be.Uint64(b) == 0 {
		return nil
	}
	return bytes.Clone(b)
}

func addrAt(b []byte) netip.Addr { return netip.AddrFrom4([4]byte(b)) }
