package decode

import (
	"bytes"
	"errors"
	"slices"

	"github.com/st2-net/st2/scmp"
)

const (
	versionByte  = 0x52
	timestampBit = 0x10
	// paramsAt follows the ST header and the fixed part of a control message.
	paramsAt = scmp.HeaderLen + 24
)

// st has the keys of scmp/testdata/vectors.json.
type st struct {
	Priority  uint8    `json:"priority"`
	HID       uint16   `json:"hid"`
	Timestamp hexBytes `json:"ntp_timestamp,omitempty"`
	Payload   hexBytes `json:"payload,omitzero"`
	Control   *control `json:"control,omitempty"`

	headerLen int
}

// headerLen is the length of the ST header that b starts with, as far as b tells.
func headerLen(b []byte) int {
	return scmp.Header{HasTimestamp: len(b) > 1 && b[1]&timestampBit != 0}.Len()
}

// isST reports whether s starts with a sound ST header.
func isST(s span) bool {
	b, n := s.data, headerLen(s.data)
	return len(b) >= n && b[0] == versionByte && checksum(b[:n]) == 0 && int(be.Uint16(b[2:])) <= s.size
}

func (p *Packet) readST(s span) {
	if len(s.data) < headerLen(s.data) && len(s.data) < s.size {
		p.Kind, p.Bytes, p.Cut = kindCut, s.size, true
		return
	}
	packet, reason := scmp.Check(filled(s))
	if reason != scmp.NoError {
		p.Bytes = s.size
		p.reject(reason)
		return
	}
	h, captured := packet.Header(), packet[:min(len(packet), len(s.data))]
	p.Bytes, p.Cut = len(packet), len(captured) < len(packet)
	p.ST = &st{Priority: h.Priority, HID: h.HID, headerLen: h.Len()}
	if h.HasTimestamp {
		p.ST.Timestamp = be.AppendUint64(nil, h.Timestamp)
	}
	switch {
	case h.HID != 0:
		p.Kind, p.ST.Payload = kindData, bytes.Clone(captured.Body())
	case !p.Cut:
		p.readControl(packet)
	case len(captured) < paramsAt:
		p.Kind = kindCut
	default:
		p.readCutControl(captured)
	}
}

// filled puts zeros for what the snap length took, so that the header can be checked.
func filled(s span) []byte {
	if len(s.data) >= s.size {
		return s.data
	}
	return slices.Concat(s.data, make([]byte, max(0, min(s.size, int(be.Uint16(s.data[2:])))-len(s.data))))
}

func (p *Packet) reject(reason scmp.Reason) {
	p.Kind, p.Error, p.fault = kindMalformed, reason.String(), reason.Meaning()
}

func (p *Packet) readControl(b []byte) {
	p.Kind = kindControl
	m, err := scmp.Decode(b)
	if fault, ok := errors.AsType[*scmp.Error](err); ok {
		p.reject(fault.Reason)
		m = fault.Partial
	}
	if m != nil {
		p.ST.Control = &control{m}
	}
}

// readCutControl seals what was captured as if it were all, so that the codec
// reads the parameters that are whole. It then complains of the rest, which is
// no fault of the sender's.
func (p *Packet) readCutControl(captured []byte) {
	body := bytes.Clone(captured[scmp.HeaderLen : len(captured)&^3])
	be.PutUint16(body[2:], uint16(len(body)))
	be.PutUint16(body[16:], 0)
	be.PutUint16(body[16:], checksum(body))
	p.readControl(append(scmp.Header{}.Append(nil, len(body)), body...))
	p.Kind, p.Error, p.fault = kindControl, "", ""
}

// checksum is the Internet checksum of an even number of bytes.
func checksum(b []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(b, 2) {
		sum += uint32(be.Uint16(word))
	}
	sum = sum>>16 + sum&0xffff
	return ^uint16(sum + sum>>16)
}

// message is nil unless the packet holds a control message that could be read.
func (p *Packet) message() *scmp.Message {
	if p.ST == nil || p.ST.Control == nil {
		return nil
	}
	return p.ST.Control.Message
}

// IsHello reports whether the packet only keeps a neighbor or a path alive.
func (p *Packet) IsHello() bool {
	// helloLink is the virtual link that the RFC reserves for HELLOs.
	const helloLink = 1
	if m := p.message(); m != nil && p.Kind == kindControl {
		return m.Op == scmp.Hello || m.Op == scmp.Ack && m.RVLId == helloLink
	}
	return p.Kind == kindGreeting || p.Kind == kindSealedNote
}
