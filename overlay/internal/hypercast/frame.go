// Package hypercast is what HyperCast's two overlays share: the header of their
// control messages, the hash that keeps overlays apart, and data messages with
// their forwarding. The bytes are those of the original Java software, and
// docs/hypercast.md lays them out.
package hypercast

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/st2-net/st2/overlay/internal/core"
)

// The first byte of a message.
const (
	Hypercube byte = 0x10
	Delaunay  byte = 0x21
	data      byte = 0xd0
)

// Sizes in bytes.
const (
	HeaderSize   = 8
	EndpointSize = 6
	// MaxPacket is the most that an original node reads.
	MaxPacket = 8192
)

// ErrMalformed is any fault in a message's bytes.
var ErrMalformed = errors.New("malformed message")

// Header starts every control message.
type Header struct {
	Protocol, Type byte
	Hash           uint32
}

// Append adds the header of a message whose body has the given size.
func (h Header) Append(b []byte, body int) []byte {
	b = binary.BigEndian.AppendUint16(append(b, h.Protocol), uint16(HeaderSize-3+body))
	return binary.BigEndian.AppendUint32(append(b, h.Type), h.Hash)
}

// ParseHeader splits a control message of the given protocol. The protocol's low
// nibble names a way to rendezvous, and is not compared.
func ParseHeader(b []byte, protocol byte) (h Header, body []byte, err error) {
	if len(b) < HeaderSize || b[0]>>4 != protocol>>4 || int(binary.BigEndian.Uint16(b[1:])) != len(b)-3 {
		return Header{}, nil, ErrMalformed
	}
	return Header{b[0], b[3], binary.BigEndian.Uint32(b[4:])}, b[HeaderSize:], nil
}

// AppendEndpoint adds an IPv4 address and port.
func AppendEndpoint(b []byte, e netip.AddrPort) []byte {
	addr := e.Addr().As4()
	return binary.BigEndian.AppendUint16(append(b, addr[:]...), e.Port())
}

// ParseEndpoint reads the first EndpointSize bytes of b. It refuses what no member
// can be, so that no message makes us send to a group or to everyone.
func ParseEndpoint(b []byte) (netip.AddrPort, error) {
	if len(b) < EndpointSize {
		return netip.AddrPort{}, ErrMalformed
	}
	e := netip.AddrPortFrom(netip.AddrFrom4([4]byte(b)), binary.BigEndian.Uint16(b[4:]))
	if !core.IsHost(e) {
		return netip.AddrPort{}, ErrMalformed
	}
	return e, nil
}

// Hash is HyperCast's own hash. It authenticates nothing.
func Hash(text string) (h uint32) {
	for i := range len(text) {
		t := h>>24 ^ uint32(text[i])
		h = h<<(t%8+1) ^ t
	}
	return h
}

// OverlayHash is the hash of an original node whose overlay ID is name, with the
// configuration that it is shipped with.
func OverlayHash(name string) uint32 { return Hash("/Public/OverlayID=" + name) }

// ChooseHash checks a configured name, and gives its hash unless there is an override.
func ChooseHash(name string, override *uint32) (uint32, error) {
	switch {
	case override != nil:
		return *override, nil
	case name == "":
		return 0, errors.New("the overlay needs a name")
	}
	return OverlayHash(name), nil
}
