package scmp

import (
	"fmt"
	"net/netip"
)

// Op is the OpCode of a control message.
type Op uint8

// The control messages of section 4.2.3.
const (
	Accept Op = iota + 1
	Ack
	Change
	ChangeRequest
	Connect
	Disconnect
	ErrorInRequest
	ErrorInResponse
	Hello
	HIDApprove
	HIDChange
	HIDChangeRequest
	HIDReject
	Notify
	Refuse
	Status
	StatusResponse
)

// Bits of Message.Options. Each has a meaning only in the messages named.
const (
	OptGlobal     = 0x80 // G: CHANGE, CHANGE-REQUEST, DISCONNECT
	OptHID        = 0x80 // H: CONNECT, STATUS, STATUS-RESPONSE
	OptPTP        = 0x40 // P: CONNECT
	OptNoRecovery = 0x20 // S: CONNECT
	OptTimestamps = 0x03 // the two bits of TSP in CONNECT and of TSR in ACCEPT
	OptRestarted  = 0x80 // R: HELLO
	OptAdd        = 0x80 // A: HID-CHANGE, HID-CHANGE-REQUEST
	OptDelete     = 0x40 // D: HID-CHANGE, HID-CHANGE-REQUEST
	OptQuery      = 0x40 // Q: STATUS, STATUS-RESPONSE
)

// Message is a control message (Figure 22). Of Reason, HID, Detector and
// HelloTimer, only those that Op's figure has are encoded or decoded.
type Message struct {
	Op           Op
	Options      uint8
	RVLId, SVLId uint16
	Reference    uint16
	LnkReference uint16
	Sender       netip.Addr

	Reason     Reason
	HID        uint16 // RejectedHID in a HID-REJECT
	Detector   netip.Addr
	HelloTimer uint32

	// Params are in wire order.
	Params []Param
}

// fixedLen is the part of every control message that precedes its parameters.
const fixedLen = 24

// fields says what a message keeps in bytes 18 to 23.
type fields uint8

const (
	hasReason fields = 1 << iota
	hasHID
	hasDetector
	hasHelloTimer
)

// layouts follows Figures 39 to 55. Parameters that are required only under
// some options are left to isComplete.
var layouts = [...]struct {
	name     string
	fields   fields
	required []pcode
}{
	Accept:           {"ACCEPT", hasDetector, []pcode{pName, pFlowSpec, pTargetList}},
	Ack:              {"ACK", hasReason, nil},
	Change:           {"CHANGE", hasDetector, []pcode{pName, pFlowSpec}},
	ChangeRequest:    {"CHANGE-REQUEST", hasDetector, []pcode{pName, pFlowSpec}},
	Connect:          {"CONNECT", hasHID | hasDetector, []pcode{pName, pOrigin, pFlowSpec, pTargetList}},
	Disconnect:       {"DISCONNECT", hasReason | hasDetector, []pcode{pName}},
	ErrorInRequest:   {"ERROR-IN-REQUEST", hasReason | hasDetector, nil},
	ErrorInResponse:  {"ERROR-IN-RESPONSE", hasReason | hasDetector, nil},
	Hello:            {"HELLO", hasHelloTimer, nil},
	HIDApprove:       {"HID-APPROVE", hasHID, []pcode{pName}},
	HIDChange:        {"HID-CHANGE", hasHID, []pcode{pName}},
	HIDChangeRequest: {"HID-CHANGE-REQUEST", hasHID, []pcode{pName}},
	HIDReject:        {"HID-REJECT", hasHID, []pcode{pName}},
	Notify:           {"NOTIFY", hasReason | hasDetector, nil},
	Refuse:           {"REFUSE", hasReason | hasDetector, []pcode{pName, pTargetList}},
	Status:           {"STATUS", hasHID, nil},
	StatusResponse:   {"STATUS-RESPONSE", hasHID, nil},
}

func (op Op) known() bool { return op >= Accept && op <= StatusResponse }

// String is the RFC's name for the message.
func (op Op) String() string {
	if op.known() {
		return layouts[op].name
	}
	return fmt.Sprintf("OpCode%d", uint8(op))
}

// Find returns the message's first parameter of type P.
func Find[P Param](m *Message) (P, bool) {
	for _, p := range m.Params {
		if found, ok := p.(P); ok {
			return found, true
		}
	}
	var none P
	return none, false
}

// Targets returns the targets of all of the message's TargetLists.
func (m *Message) Targets() []Target {
	var targets []Target
	for _, p := range m.Params {
		if list, ok := p.(TargetList); ok {
			targets = append(targets, list...)
		}
	}
	return targets
}
