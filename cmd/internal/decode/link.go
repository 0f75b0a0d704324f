package decode

import (
	"net"
	"slices"
)

// Link types, as registered at tcpdump.org.
const (
	linkNull     = 0
	linkEthernet = 1
	linkRawOld   = 12
	linkRaw      = 101
	linkLoop     = 108
	linkCooked   = 113
	linkIPv4     = 228
	linkIPv6     = 229
	linkCooked2  = 276
)

const etherIPv4, etherIPv6 = 0x0800, 0x86dd

var vlanTypes = []uint16{0x8100, 0x88a8, 0x9100}

// span is the captured start of something that was size bytes long.
type span struct {
	data []byte
	size int
}

// from drops n bytes, which need not have been captured.
func (s span) from(n int) span { return span{s.data[min(n, len(s.data)):], max(s.size-n, 0)} }

// upTo drops whatever follows the first n bytes.
func (s span) upTo(n int) span { return span{s.data[:min(n, len(s.data))], min(n, s.size)} }

// link is what a frame's link header says.
type link struct {
	from, to net.HardwareAddr
	vlans    []uint16
	// index is the kernel's number for the interface, which only the second cooked format has.
	index uint32
	// payload is empty unless it is IP, as native ST is at this layer.
	payload span
}

// readLink reports whether the link type is one that it knows.
func readLink(f frame) (l link, known bool) {
	b, whole := f.data, span{f.data, max(f.length, len(f.data))}
	switch f.linkType {
	case linkRaw, linkRawOld, linkIPv4, linkIPv6:
		l.payload = whole
	case linkNull, linkLoop:
		l.payload = whole.from(4)
	case linkEthernet:
		if len(b) >= 14 {
			l.to, l.from = b[:6], b[6:12]
			l.untag(be.Uint16(b[12:]), whole.from(14))
		}
	case linkCooked:
		if len(b) >= 16 {
			l.from = b[6:][:min(be.Uint16(b[4:]), 8)]
			l.untag(be.Uint16(b[14:]), whole.from(16))
		}
	case linkCooked2:
		if len(b) >= 20 {
			l.from, l.index = b[12:][:min(b[11], 8)], be.Uint32(b[4:])
			l.untag(be.Uint16(b), whole.from(20))
		}
	default:
		return l, false
	}
	return l, true
}

func (l *link) untag(etherType uint16, s span) {
	for slices.Contains(vlanTypes, etherType) && len(s.data) >= 4 {
		l.vlans = append(l.vlans, be.Uint16(s.data)&0xfff)
		etherType, s = be.Uint16(s.data[2:]), s.from(4)
	}
	if etherType == etherIPv4 || etherType == etherIPv6 {
		l.payload = s
	}
}
