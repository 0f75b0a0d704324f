package engine

import (
	"cmp"
	"errors"
	"net/netip"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// inbound is a control message and how it arrived.
type inbound struct {
	*scmp.Message
	name    scmp.Name
	from    *neighbor
	carrier Carrier
	// reply is the acknowledgment that it was given, if any, as it was sent.
	reply []byte
}

// replyKey recognizes a retransmitted request (section 3.5).
// There are several for each new stream, so it is kept small.
type replyKey struct {
	from              *neighbor
	origin            [4]byte
	born              uint32
	unique, vlid, ref uint16
	op                scmp.Op
}

// Receive handles a control packet, from its ST header on. from.Addr is the IP
// source, and is unset for a native packet, which has only its SenderIPAddress.
// The engine does not keep packet.
func (e *Engine) Receive(now time.Duration, from Via, carrier Carrier, packet []byte) {
	e.now = now
	l := e.links.get(from.Link)
	if l == nil || !l.Up {
		return
	}
	m, err := scmp.Decode(packet)
	var fault *scmp.Error
	if errors.As(err, &fault) {
		l.malformed[fault.Reason]++
		if m = fault.Partial; m == nil {
			return
		}
	}
	if !from.Addr.IsValid() {
		from.Addr = m.Sender
	}
	if !isUnicast(from.Addr) || e.Network.IsLocal(from.Addr) {
		l.malformed[scmp.InvalidSender]++
		return
	}
	if l.neighbors.len() >= maxNeighbors && !e.Knows(from) {
		l.malformed[scmp.DropLimits]++
		return
	}
	in := &inbound{Message: m, from: e.neighbor(from), carrier: carrier}
	in.name, _ = scmp.Find[scmp.Name](m)
	if fault != nil {
		e.reject(in, fault.Reason, quote(packet, fault)...)
		return
	}
	e.heard(in.from)
	for _, nb := range e.aliases[from] {
		e.heard(nb)
	}
	e.dispatch(in)
	e.settle()
}

// Decline answers a packet from a neighbor that is over its rate of control
// messages. A CONNECT is refused, and anything else left to be sent again.
func (e *Engine) Decline(now time.Duration, from Via, carrier Carrier, packet []byte, rate int) {
	e.now = now
	if m, err := scmp.Decode(packet); err == nil && m.Op == scmp.Connect {
		from.Addr = cmp.Or(from.Addr, m.Sender)
		in := &inbound{Message: m, from: e.neighbors.get(from), carrier: carrier}
		// A CONNECT that was taken the first time must not be refused the second.
		in.name, _ = scmp.Find[scmp.Name](m)
		if _, seen := e.replies.get(now, in.replyKey()); in.from != nil && !seen {
			e.reject(in, scmp.CantGetResrc, overLimit("control-rate", rate).params()...)
			e.replies.put(now, in.replyKey(), in.reply)
		}
	}
}

func (in *inbound) replyKey() replyKey {
	key := replyKey{from: in.from, born: in.name.Timestamp, unique: in.name.ID, vlid: in.SVLId, ref: in.Reference, op: in.Op}
	copy(key.origin[:], in.name.Addr.AsSlice())
	return key
}

func isUnicast(addr netip.Addr) bool {
	return addr.Is4() && (addr.IsGlobalUnicast() || addr.IsLinkLocalUnicast())
}

func (e *Engine) dispatch(in *inbound) {
	switch in.Op {
	case scmp.Hello:
		e.onHello(in)
	case scmp.Status:
		e.onStatus(in)
	case scmp.Ack, scmp.HIDApprove, scmp.HIDReject, scmp.StatusResponse, scmp.ErrorInRequest, scmp.ErrorInResponse:
		e.onResponse(in)
	default:
		e.onRequest(in)
	}
}

// onRequest acts on each request once. A repeat gets the same acknowledgment.
func (e *Engine) onRequest(in *inbound) {
	if in.Reference == 0 || in.SVLId <= 3 && in.Op != scmp.Notify {
		in.from.link.malformed[scmp.ProtocolError]++
		e.reject(in, scmp.ProtocolError)
		return
	}
	key := in.replyKey()
	if reply, seen := e.replies.get(e.now, key); seen {
		if m, err := scmp.Decode(reply); err == nil {
			e.transmit(in.from, in.replyOn(), m)
		}
		return
	}
	in.from.heardOn = in.carrier
	switch in.Op {
	case scmp.Connect:
		e.onConnect(in)
	case scmp.Accept:
		e.onAccept(in)
	case scmp.Refuse:
		e.onRefuse(in)
	case scmp.Disconnect:
		e.onDisconnect(in)
	case scmp.Change:
		e.onChange(in)
	case scmp.ChangeRequest:
		e.onChangeRequest(in)
	case scmp.HIDChange:
		e.onHIDChange(in)
	case scmp.HIDChangeRequest:
		e.onHIDChangeRequest(in)
	case scmp.Notify:
		e.onNotify(in)
	}
	e.replies.put(e.now, key, in.reply)
}

// replyOn answers in kind where the link allows, which is how a survey learns
// that a carrier works in both directions.
func (in *inbound) replyOn() Carrier {
	if fixed := in.from.link.Carrier; fixed != Auto {
		return fixed
	}
	return in.carrier
}

func (in *inbound) isError() bool {
	return in.Op == scmp.ErrorInRequest || in.Op == scmp.ErrorInResponse
}

// answer acknowledges in with reply. Without a link it swaps the VLIds (R16).
func (e *Engine) answer(in *inbound, v *vlink, reply *scmp.Message) {
	reply.RVLId, reply.SVLId, reply.Reference = in.SVLId, in.RVLId, in.Reference
	if v != nil {
		reply.SVLId = v.local
	}
	in.reply = e.transmit(in.from, in.replyOn(), reply)
}

func (e *Engine) ack(in *inbound, v *vlink) {
	e.answer(in, v, &scmp.Message{Op: scmp.Ack, Params: []scmp.Param{in.name}})
}

// reject answers in with whichever error message fits it (sections 4.2.3.7-8).
func (e *Engine) reject(in *inbound, reason scmp.Reason, params ...scmp.Param) {
	if in.isError() {
		return
	}
	reply := &scmp.Message{Op: scmp.ErrorInRequest, Reason: reason, Params: params}
	switch in.Op {
	case scmp.Ack, scmp.HIDApprove, scmp.HIDReject, scmp.StatusResponse, scmp.Accept:
		reply.Op = scmp.ErrorInResponse
	case scmp.Refuse:
		if in.LnkReference != 0 {
			reply.Op = scmp.ErrorInResponse
		}
	}
	if in.name != (scmp.Name{}) {
		reply.Params = append([]scmp.Param{in.name}, params...)
	}
	e.answer(in, nil, reply)
}

// quote copies a packet through its faulty field, if that fits (R12).
func quote(packet []byte, fault *scmp.Error) []scmp.Param {
	end := min(fault.Offset+fault.Len, len(packet))
	if end > scmp.MaxUserData {
		return nil
	}
	return []scmp.Param{scmp.ErroredPDU{Offset: uint8(fault.Offset), PDU: packet[:end]}}
}

// paramsOf returns the parameters that have type P.
func paramsOf[P scmp.Param](params []scmp.Param) []scmp.Param {
	var found []scmp.Param
	for _, p := range params {
		if _, ok := p.(P); ok {
			found = append(found, p)
		}
	}
	return found
}

// endToEnd returns the parameters that agents pass along for programs to read.
func endToEnd(m *scmp.Message) []scmp.Param {
	var params []scmp.Param
	for _, p := range m.Params {
		switch p.(type) {
		case scmp.UserData, scmp.RecordRoute, scmp.Group, scmp.RGroup, scmp.RName, scmp.RFlowSpec, scmp.ErroredPDU:
			params = append(params, p)
		}
	}
	return params
}

func (in *inbound) spec() flowspec.Spec {
	p, _ := scmp.Find[scmp.FlowSpec](in.Message)
	return p.Spec
}
