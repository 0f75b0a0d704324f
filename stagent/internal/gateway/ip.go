package gateway

import (
	"encoding/binary"

	"github.com/st2-net/st2/scmp"
)

var be = binary.BigEndian

// The IPv4 header (RFC 791).
const (
	ipHeaderLen = 20

	lengthAt      = 2
	idAt          = 4
	fragmentAt    = 6
	ttlAt         = 8
	protocolAt    = 9
	checksumAt    = 10
	sourceAt      = 12
	destinationAt = 16

	moreFragments = 0x2000
	offsetBits    = 0x1fff
)

// ipPacket is one whose lengths agree.
type ipPacket []byte

func checkIP(b []byte) (ipPacket, bool) {
	if len(b) < ipHeaderLen || b[0]>>4 != 4 {
		return nil, false
	}
	ip := ipPacket(b)
	return ip, ip.headerLen() >= ipHeaderLen && ip.headerLen() <= len(b) && int(be.Uint16(b[lengthAt:])) == len(b)
}

func (ip ipPacket) headerLen() int       { return int(ip[0]&0x0f) * 4 }
func (ip ipPacket) protocol() uint8      { return ip[protocolAt] }
func (ip ipPacket) destination() [4]byte { return [4]byte(ip[destinationAt:]) }

// cutter makes ST packets of IP packets.
type cutter struct {
	// memory holds all that has been made since it was last emptied.
	memory []byte
	pieces []scmp.Packet
}

// cut returns ST packets with bodies of at most size, which hold ip or its
// fragments. The list is valid until the next call.
//
// It ignores don't-fragment, since no ICMP error may go to a multicast sender.
// Such a packet need not have an identification of its own, so any that was whole gets id.
func (c *cutter) cut(ip ipPacket, size int, id uint16) []scmp.Packet {
	c.pieces = c.pieces[:0]
	if len(ip) <= size {
		c.add(ip, nil)
		return c.pieces
	}
	header, data := ip[:ip.headerLen()], ip[ip.headerLen():]
	fragment := be.Uint16(ip[fragmentAt:]) & (moreFragments | offsetBits)
	if fragment != 0 {
		id = be.Uint16(ip[idAt:])
	}
	for at, room := 0, (size-len(header))&^7; at < len(data); at += room {
		end := min(at+room, len(data))
		piece, place := c.add(header, data[at:end]), fragment+uint16(at/8)
		if end < len(data) {
			place |= moreFragments
		}
		if at > 0 {
			keepCopiedOptions(piece[ipHeaderLen:len(header)])
		}
		be.PutUint16(piece[lengthAt:], uint16(len(piece)))
		be.PutUint16(piece[idAt:], id)
		be.PutUint16(piece[fragmentAt:], place)
		be.PutUint16(piece[checksumAt:], 0)
		be.PutUint16(piece[checksumAt:], checksum(piece[:len(header)]))
	}
	return c.pieces
}

// add returns the body of the packet that it makes.
func (c *cutter) add(first, second []byte) []byte {
	start := len(c.memory)
	c.memory = append(append(scmp.Header{}.Append(c.memory, len(first)+len(second)), first...), second...)
	c.pieces = append(c.pieces, c.memory[start:])
	return c.memory[start+scmp.HeaderLen:]
}

// keepCopiedOptions blanks those that only a first fragment has.
func keepCopiedOptions(options []byte) {
	const end, noOp, copied = 0, 1, 0x80
	for len(options) > 1 && options[0] != end {
		length := 1
		if options[0] != noOp {
			length = min(max(2, int(options[1])), len(options))
		}
		if options[0]&copied == 0 {
			for i := range length {
				options[i] = noOp
			}
		}
		options = options[length:]
	}
}

func checksum(header []byte) uint16 {
	var sum uint32
	for ; len(header) >= 2; header = header[2:] {
		sum += uint32(be.Uint16(header))
	}
	sum = sum>>16 + sum&0xffff
	return ^uint16(sum + sum>>16)
}
