package encap

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/st2-net/st2/overlay"
)

// The overlay carrier's own messages, which docs/overlays.md lays out.

const (
	overlayVersion   = 1
	overlayHeaderLen = 8

	kindST, kindWhoHas, kindIsAt = 1, 2, 3

	endpointLen = 6
	reachLen    = 5
	// maxAsked keeps the answer to a who-has within any overlay's datagram.
	maxAsked = 128
)

type overlayHeader struct {
	kind byte
	// group tells one sender's streams apart, for each receiver holds a HID for only some.
	group  uint16
	sender netip.Addr
}

func (o *Overlay) header(kind byte, group uint16) []byte {
	return append(be.AppendUint16([]byte{overlayVersion, kind}, group), o.config.Address.AsSlice()...)
}

func parseOverlayHeader(b []byte) (h overlayHeader, body []byte, ok bool) {
	if len(b) <= overlayHeaderLen || b[0] != overlayVersion {
		return h, nil, false
	}
	return overlayHeader{b[1], be.Uint16(b[2:]), netip.AddrFrom4([4]byte(b[4:]))}, b[overlayHeaderLen:], true
}

// Notice is a who-has or an is-at from another agent on an Overlay.
type Notice struct {
	// From is that agent's ST address.
	From netip.Addr
	// Asked is set in a who-has, and Reached in an is-at.
	Asked   []netip.Addr
	Reached []Reach

	endpoint netip.AddrPort
	member   overlay.Address
}

// Reach says that an agent has an address, or a way to it.
type Reach struct {
	Addr netip.Addr
	// Closeness is OwnAddress, or else the length of the prefix of the agent's route.
	Closeness uint8
}

// OwnAddress is the greatest Closeness.
const OwnAddress = 33

func parseNotice(h overlayHeader, body []byte) (n Notice, ok bool) {
	size := map[byte]int{kindWhoHas: 4, kindIsAt: reachLen}[h.kind]
	if size == 0 || len(body) <= endpointLen || (len(body)-endpointLen)%size != 0 || len(body)-endpointLen > maxAsked*size {
		return n, false
	}
	host := netip.AddrFrom4([4]byte(body))
	n = Notice{From: h.sender, endpoint: netip.AddrPortFrom(host, be.Uint16(body[4:]))}
	for entry := range slices.Chunk(body[endpointLen:], size) {
		if addr := netip.AddrFrom4([4]byte(entry)); h.kind == kindWhoHas {
			n.Asked = append(n.Asked, addr)
		} else {
			n.Reached = append(n.Reached, Reach{addr, min(entry[4], OwnAddress)})
		}
	}
	return n, n.endpoint.Port() != 0 && (host.IsGlobalUnicast() || host.IsLinkLocalUnicast() || host.IsLoopback())
}

func (o *Overlay) notice(kind byte) []byte {
	return be.AppendUint16(append(o.header(kind, 0), o.endpoint.Addr().AsSlice()...), o.endpoint.Port())
}

// Ask sends every member a who-has for IPv4 addresses, once.
func (o *Overlay) Ask(addrs []netip.Addr) (err error) {
	for some := range slices.Chunk(addrs, maxAsked) {
		payload := o.notice(kindWhoHas)
		for _, addr := range some {
			payload = append(payload, addr.AsSlice()...)
		}
		err = cmp.Or(err, o.member.Multicast(payload))
	}
	return err
}

// Answer sends the sender of a who-has an is-at for some of what it asked.
func (o *Overlay) Answer(question Notice, reached []Reach) error {
	payload := o.notice(kindIsAt)
	for _, r := range reached {
		payload = append(append(payload, r.Addr.AsSlice()...), r.Closeness)
	}
	return o.member.Unicast(question.member, payload)
}
