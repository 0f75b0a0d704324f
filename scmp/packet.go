// Package scmp turns ST-II packets (RFC 1190 chapter 4) into values and back.
// It keeps no state.
//
// There are two views. A [Packet] is a checked window on the bytes, cheap
// enough for the forwarding path. A [Message] is a parsed control message,
// which encodes back to the bytes that it came from.
package scmp

import "encoding/binary"

// HeaderLen is the length of an ST header that has no timestamp.
const HeaderLen = 8

const (
	versionByte  = 0x52 // IP version 5, ST version 2
	timestampBit = 0x10
	timestampLen = 8
	// firstDataHID follows HID 0, for control, and the reserved 1 to 3.
	firstDataHID = 4
	maxPacketLen = 0xffff
)

var be = binary.BigEndian

// Header is the ST header of Figure 21, without its derived fields.
type Header struct {
	// Priority is 0 (dropped first) to 7.
	Priority uint8
	// HID is 0 in a control packet.
	HID uint16
	// Timestamp is in NTP format, and is sent only if HasTimestamp is set.
	HasTimestamp bool
	Timestamp    uint64
}

// Len is the length of the encoded header.
func (h Header) Len() int {
	if h.HasTimestamp {
		return HeaderLen + timestampLen
	}
	return HeaderLen
}

// Append appends the header of a packet whose body will be bodyLen bytes.
// Header and body together must not exceed 65,535 bytes.
func (h Header) Append(b []byte, bodyLen int) []byte {
	start, flags := len(b), h.Priority<<5
	if h.HasTimestamp {
		flags |= timestampBit
	}
	b = append(b, versionByte, flags)
	b = be.AppendUint16(b, uint16(h.Len()+bodyLen))
	b = append(be.AppendUint16(b, h.HID), 0, 0)
	if h.HasTimestamp {
		b = be.AppendUint64(b, h.Timestamp)
	}
	be.PutUint16(b[start+6:], checksum(b[start:]))
	return b
}

// Packet is one ST packet whose header has been checked.
type Packet []byte

// Check verifies the ST header at the start of b and cuts off link padding.
// Unless the reason is NoError the packet is nil. It does not allocate.
func Check(b []byte) (Packet, Reason) {
	if len(b) < HeaderLen {
		return nil, TruncatedPDU
	}
	if b[0] != versionByte {
		return nil, STVerBad
	}
	p := Packet(b)
	headerLen, total := p.headerLen(), int(be.Uint16(b[2:]))
	switch {
	case len(b) < headerLen:
		return nil, TruncatedPDU
	case checksum(b[:headerLen]) != 0:
		return nil, CksumBadST
	case total < headerLen:
		return nil, InvalidTotByt
	case total > len(b):
		return nil, TruncatedPDU
	case p.HID() != 0 && p.HID() < firstDataHID:
		return nil, InvalidHID
	case p.HID() == 0 && headerLen != HeaderLen:
		return nil, ProtocolError
	}
	return p[:total], NoError
}

func (p Packet) headerLen() int {
	return Header{HasTimestamp: p[1]&timestampBit != 0}.Len()
}

// HID is the packet's hop identifier.
func (p Packet) HID() uint16 { return be.Uint16(p[4:]) }

// Header parses the packet's header.
func (p Packet) Header() Header {
	h := Header{Priority: p[1] >> 5, HID: p.HID(), HasTimestamp: p[1]&timestampBit != 0}
	if h.HasTimestamp {
		h.Timestamp = be.Uint64(p[HeaderLen:])
	}
	return h
}

// Body is what follows the header. It shares the packet's memory.
func (p Packet) Body() []byte { return p[p.headerLen():] }

// SetHID replaces the HID and corrects the header checksum. It touches only
// the header, so p may be a copy of that alone.
func (p Packet) SetHID(hid uint16) {
	be.PutUint32(p[4:], uint32(hid)<<16)
	be.PutUint16(p[6:], checksum(p[:p.headerLen()]))
}

// checksum is the Internet checksum of b, whose length is a multiple of four.
// It is 0 for bytes that include their own correct checksum.
func checksum(b []byte) uint16 {
	var sum uint64
	for ; len(b) >= 4; b = b[4:] {
		sum += uint64(be.Uint32(b))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
