// Package encap carries ST packets over a network: natively, as IP version 5
// under IPv4's link type, or inside IPv4 as protocol 5 (RFC 1190 section 3.7.5).
//
// Both directions work in batches and allocate nothing per packet. A [Reader]
// receives. A [Path] says how to reach one neighbor through a [Port], and a
// [Writer] sends to any number of paths. Sockets need CAP_NET_RAW.
//
// An [Overlay] is a third way, for networks that pass only UDP and have no ST routers.
package encap

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
)

const (
	batchSize   = 64
	ipHeaderLen = 20
	protocolST  = 5
)

var be = binary.BigEndian

// MAC is an Ethernet address.
type MAC [6]byte

// Packet is a received ST packet, and what its carrier tells of its origin.
type Packet struct {
	// Data starts at the ST header, which has not been checked.
	Data []byte
	// From and To are the IP addresses, and are unset for a native packet. On an
	// Overlay they are ST addresses.
	From, To netip.Addr
	// Index is the interface, or 0 if that is not known.
	Index int
	// Sender is the link address that a native packet came from, if known.
	Sender MAC
	// Group is the link address that a native packet went to, unless that was ours.
	Group MAC
}

// Multicast reports whether the packet was sent to a group, and so perhaps to others only.
func (p *Packet) Multicast() bool { return p.Group != MAC{} || p.To.IsMulticast() }

// Unwrap finds the ST packet in what a network delivered as "IP": all of it if
// its version is 5, or the payload of a whole, intact protocol-5 datagram.
func Unwrap(b []byte) (Packet, bool) {
	if len(b) > 0 && b[0]>>4 == 5 {
		return Packet{Data: b}, true
	}
	if len(b) < ipHeaderLen || b[0]>>4 != 4 || b[9] != protocolST {
		return Packet{}, false
	}
	const fragmentBits = 0x3fff
	headerLen, total := int(b[0]&0x0f)*4, int(be.Uint16(b[2:]))
	if headerLen < ipHeaderLen || total < headerLen || total > len(b) || be.Uint16(b[6:])&fragmentBits != 0 || fold(sum(b[:headerLen])) != 0 {
		return Packet{}, false
	}
	return Packet{Data: b[headerLen:total], From: netip.AddrFrom4([4]byte(b[12:])), To: netip.AddrFrom4([4]byte(b[16:]))}, true
}

func sum(header []byte) (total uint32) {
	for ; len(header) >= 2; header = header[2:] {
		total += uint32(be.Uint16(header))
	}
	return total
}

// fold finishes an Internet checksum.
func fold(total uint32) uint16 {
	total = total>>16 + total&0xffff
	return ^uint16(total + total>>16)
}

// etherTypeIP is 0x0800 as the socket calls want it, in network order.
var etherTypeIP = binary.NativeEndian.Uint16([]byte{0x08, 0x00})

func openSocket(domain, kind, protocol int) (int, error) {
	fd, err := unix.Socket(domain, kind|unix.SOCK_CLOEXEC, protocol)
	if err != nil {
		return 0, kernel.Explain("open a raw socket", err, "CAP_NET_RAW")
	}
	return fd, nil
}
