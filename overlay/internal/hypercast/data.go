package hypercast

import (
	"encoding/binary"
	"math"
)

// Logical is an address in an overlay: a hypercube index, or x and y with x in the high half.
type Logical uint64

type mode byte

const (
	multicast mode = 1
	flood     mode = 2
	unicast   mode = 3
)

const (
	dataVersion = 3
	// Offsets in a data message.
	atLength, atHopLimit, atFirstExtension, atAddressSize, atSource = 5, 7, 9, 10, 11

	extensionPayload, extensionRoute = 2, 3
)

// dataMessage is a data message. Its slices point into the packet.
type dataMessage struct {
	mode     mode
	hopLimit uint16
	// size is that of an address: 4 or 8.
	size                          int
	source, previous, destination Logical
	payload, route                []byte
}

// IsData tells a data message from a control message.
func IsData(packet []byte) bool { return len(packet) > 0 && packet[0] == data }

func appendLogical(b []byte, a Logical, size int) []byte {
	if size == 4 {
		return binary.BigEndian.AppendUint32(b, uint32(a))
	}
	return binary.BigEndian.AppendUint64(b, uint64(a))
}

func readLogical(b []byte, size int) Logical {
	if size == 4 {
		return Logical(binary.BigEndian.Uint32(b))
	}
	return Logical(binary.BigEndian.Uint64(b))
}

// append writes the message as an original node does: a flood has no route record.
func (m *dataMessage) append(b []byte) []byte {
	start := len(b)
	b = append(b, data, dataVersion<<4|byte(m.mode), 0, 0, 0, 0, 0)
	b = append(binary.BigEndian.AppendUint16(b, m.hopLimit), extensionPayload, byte(m.size))
	b = appendLogical(appendLogical(b, m.source, m.size), m.previous, m.size)
	if m.mode == unicast {
		b = appendLogical(b, m.destination, m.size)
	}
	extensions := len(b)
	if m.mode == flood {
		b = appendExtension(b, 0, m.payload)
	} else {
		b = appendExtension(appendExtension(b, extensionRoute, m.payload), 0, m.route)
	}
	binary.BigEndian.PutUint16(b[start+atLength:], uint16(len(b)-extensions))
	return b
}

func appendExtension(b []byte, next byte, body []byte) []byte {
	if len(body) <= math.MaxUint8 {
		return append(append(b, next, 1, byte(len(body))), body...)
	}
	return append(binary.BigEndian.AppendUint16(append(b, next, 2), uint16(len(body))), body...)
}

// parseData skips extensions that it does not know.
func parseData(b []byte) (m dataMessage, err error) {
	if len(b) < atSource || b[0] != data || b[1]>>4 != dataVersion {
		return m, ErrMalformed
	}
	m.mode, m.hopLimit, m.size = mode(b[1]&15), binary.BigEndian.Uint16(b[atHopLimit:]), int(b[atAddressSize])
	extensions := atSource + 2*m.size
	if m.mode == unicast {
		extensions += m.size
	}
	if m.mode < multicast || m.mode > unicast || m.size != 4 && m.size != 8 ||
		len(b) != extensions+int(binary.BigEndian.Uint16(b[atLength:])) {
		return m, ErrMalformed
	}
	m.source, m.previous = readLogical(b[atSource:], m.size), readLogical(b[atSource+m.size:], m.size)
	if m.mode == unicast {
		m.destination = readLogical(b[atSource+2*m.size:], m.size)
	}
	return m, m.parseExtensions(b[atFirstExtension], b[extensions:])
}

func (m *dataMessage) parseExtensions(kind byte, b []byte) error {
	for kind != 0 {
		if len(b) < 2 || b[1] != 1 && b[1] != 2 || len(b) < 2+int(b[1]) {
			return ErrMalformed
		}
		start, length := 2+int(b[1]), int(b[2])
		if b[1] == 2 {
			length = int(binary.BigEndian.Uint16(b[2:]))
		}
		if len(b) < start+length {
			return ErrMalformed
		}
		switch body := b[start : start+length]; kind {
		case extensionPayload:
			m.payload = body
		case extensionRoute:
			m.route = body
		}
		kind, b = b[0], b[start+length:]
	}
	if len(b) != 0 || len(m.route)%m.size != 0 {
		return ErrMalformed
	}
	return nil
}

func (m *dataMessage) passed(a Logical) bool {
	for route := m.route; len(route) > 0; route = route[m.size:] {
		if readLogical(route, m.size) == a {
			return true
		}
	}
	return false
}

// restamp changes a parsed packet in place for its next hop, and keeps all else.
func restamp(packet []byte, hopLimit uint16, previous Logical) {
	size := int(packet[atAddressSize])
	binary.BigEndian.PutUint16(packet[atHopLimit:], hopLimit)
	appendLogical(packet[:atSource+size], previous, size)
}
