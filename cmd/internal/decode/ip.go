package decode

import "net/netip"

const (
	protocolST  = 5
	protocolUDP = 17

	ipv6HopByHop    = 0
	ipv6Routing     = 43
	ipv6Fragment    = 44
	ipv6Destination = 60
)

// datagram is an IP packet, or a fragment of one. Checksums are not checked,
// because a capture at the sender comes before the hardware fills them in.
type datagram struct {
	from, to netip.Addr
	protocol uint8
	payload  span

	id     uint32
	offset int
	more   bool
}

func (d datagram) isFragment() bool { return d.more || d.offset != 0 }

func readIPv4(s span) (d datagram, ok bool) {
	b := s.data
	if len(b) < 20 {
		return d, false
	}
	headerLen, total, fragment := int(b[0]&0x0f)*4, int(be.Uint16(b[2:])), be.Uint16(b[6:])
	return datagram{
		from: netip.AddrFrom4([4]byte(b[12:])), to: netip.AddrFrom4([4]byte(b[16:])),
		protocol: b[9], payload: s.upTo(total).from(headerLen),
		id: uint32(be.Uint16(b[4:])), offset: int(fragment&0x1fff) * 8, more: fragment&0x2000 != 0,
	}, headerLen >= 20 && total >= headerLen
}

// readIPv6 takes only UDP, for protocol 5 is not defined over IPv6.
func readIPv6(s span) (d datagram, ok bool) {
	b := s.data
	if len(b) < 40 {
		return d, false
	}
	d = datagram{
		from: netip.AddrFrom16([16]byte(b[8:])), to: netip.AddrFrom16([16]byte(b[24:])),
		protocol: b[6], payload: s.from(40).upTo(int(be.Uint16(b[4:]))),
	}
	for b = d.payload.data; len(b) >= 8 && !d.isFragment(); b = d.payload.data {
		switch d.protocol {
		case ipv6HopByHop, ipv6Routing, ipv6Destination:
			d.protocol, d.payload = b[0], d.payload.from(8+8*int(b[1]))
		case ipv6Fragment:
			d.protocol, d.payload = b[0], d.payload.from(8)
			d.id, d.offset, d.more = be.Uint32(b[4:]), int(be.Uint16(b[2:])&^7), b[3]&1 != 0
		default:
			return d, d.protocol == protocolUDP
		}
	}
	return d, d.protocol == protocolUDP
}
