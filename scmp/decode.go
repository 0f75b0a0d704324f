package scmp

import (
	"fmt"
	"net/netip"
)

// Error is why Decode rejected a packet.
type Error struct {
	Reason Reason
	// Offset and Len locate the faulty field, counting from the ST header.
	// They are set only together with Partial.
	Offset, Len int
	// Partial holds the fixed fields and the parameters before the fault.
	// It is nil unless both checksums held, for only then can the sender and
	// Reference be trusted and the packet be answered.
	Partial *Message
}

func (e *Error) Error() string {
	return fmt.Sprintf("malformed ST packet: %v (%s)", e.Reason, e.Reason.Meaning())
}

// Decode parses a control packet, from its ST header on. The result shares no
// memory with b. Any error is an *Error that names the first fault.
func Decode(b []byte) (*Message, error) {
	packet, reason := Check(b)
	if reason == NoError {
		reason = checkControl(packet)
	}
	if reason != NoError {
		return nil, &Error{Reason: reason}
	}
	m := decodeFixed(packet.Body())
	if err := m.decodeParams(packet); err != nil {
		err.Partial = m
		return nil, err
	}
	return m, nil
}

func checkControl(packet Packet) Reason {
	body := packet.Body()
	if packet.HID() != 0 {
		return InvalidHID
	}
	if len(body) < fixedLen {
		return TruncatedCtl
	}
	switch total := int(be.Uint16(body[2:])); {
	case total%4 != 0 || total < len(body):
		return InvalidTotByt
	case total > len(body):
		return TruncatedCtl
	case checksum(body) != 0:
		return CksumBadCtl
	}
	return NoError
}

func decodeFixed(b []byte) *Message {
	m := &Message{
		Op: Op(b[0]), Options: b[1],
		RVLId: be.Uint16(b[4:]), SVLId: be.Uint16(b[6:]),
		Reference: be.Uint16(b[8:]), LnkReference: be.Uint16(b[10:]),
		Sender: addrAt(b[12:]),
	}
	if !m.Op.known() {
		return m
	}
	has := layouts[m.Op].fields
	if has&hasReason != 0 {
		m.Reason = Reason(be.Uint16(b[18:]))
	}
	if has&hasHID != 0 {
		m.HID = be.Uint16(b[18:])
	}
	if has&hasDetector != 0 {
		m.Detector = addrAt(b[20:])
	}
	if has&hasHelloTimer != 0 {
		m.HelloTimer = be.Uint32(b[20:])
	}
	return m
}

func (m *Message) decodeParams(packet Packet) *Error {
	if !m.Op.known() {
		return &Error{Reason: OpCodeUnknown, Offset: HeaderLen, Len: 1}
	}
	var present [pUserData + 1]bool
	var repeated *Error
	for at := HeaderLen + fixedLen; at < len(packet); {
		code, size := pcode(packet[at]), int(packet[at+1])
		switch {
		case size == 0 || size%4 != 0:
			return &Error{Reason: ParmValueBad, Offset: at + 1, Len: 1}
		case at+size > len(packet):
			return &Error{Reason: TruncatedCtl, Offset: at + 1, Len: 1}
		case code < pErroredPDU || code > pUserData:
			return &Error{Reason: PCodeUnknown, Offset: at, Len: 1}
		}
		p, reason := decodeParam(packet[at : at+size])
		if reason == FlowVerBad {
			return &Error{Reason: reason, Offset: at + 2, Len: 1}
		} else if reason != NoError {
			return &Error{Reason: reason, Offset: at, Len: size}
		}
		if present[code] && !code.repeatable() && repeated == nil {
			repeated = &Error{Reason: ProtocolError, Offset: at, Len: size}
		}
		present[code] = true
		m.Params = append(m.Params, p)
		at += size
	}
	if !m.isComplete(&present) {
		// No field is at fault, so blame the OpCode and Options that made the demand.
		return &Error{Reason: ProtocolError, Offset: HeaderLen, Len: 2}
	}
	return repeated
}

// isComplete reports whether the parameters are those that Op and Options need.
func (m *Message) isComplete(present *[pUserData + 1]bool) bool {
	for _, code := range layouts[m.Op].required {
		if !present[code] {
			return false
		}
	}
	switch m.Op {
	case Change, ChangeRequest, Disconnect:
		return m.Options&OptGlobal != 0 || present[pTargetList]
	case Status, StatusResponse:
		return m.Options&OptHID != 0 || present[pName]
	case HIDChange, HIDChangeRequest:
		return m.Options&(OptAdd|OptDelete) != OptAdd|OptDelete
	default:
		return true
	}
}

func addrAt(b []byte) netip.Addr { return netip.AddrFrom4([4]byte(b)) }
