package scmp

import (
	"fmt"
	"net/netip"

	"github.com/st2-net/st2/flowspec"
)

// AppendBinary appends the message as a whole packet, ST header included.
// An unset address is written as 0.0.0.0. It fails, leaving b as it was, if a
// value does not fit its field; it does not check for required parameters.
func (m *Message) AppendBinary(b []byte) ([]byte, error) {
	if !m.Op.known() {
		return b, fmt.Errorf("encode %v: no such message", m.Op)
	}
	start := len(b)
	w := writer{b: append(b, make([]byte, HeaderLen)...)}
	w.bytes(uint8(m.Op), m.Options, 0, 0)
	w.uint16s(m.RVLId, m.SVLId, m.Reference, m.LnkReference)
	w.addrs(m.Sender)
	w.uint16s(0)
	m.putOwnFields(&w)
	for _, p := range m.Params {
		w.param(p)
	}
	if len(w.b)-start > maxPacketLen {
		w.fail("%d bytes do not fit in a packet", len(w.b)-start)
	}
	if w.err != nil {
		return b, fmt.Errorf("encode %v: %w", m.Op, w.err)
	}
	body := w.b[start+HeaderLen:]
	be.PutUint16(body[2:], uint16(len(body)))
	be.PutUint16(body[16:], checksum(body))
	Header{}.Append(w.b[start:start], len(body))
	return w.b, nil
}

func (m *Message) putOwnFields(w *writer) {
	has := layouts[m.Op].fields
	switch {
	case has&hasReason != 0:
		w.uint16s(uint16(m.Reason))
	case has&hasHID != 0:
		w.uint16s(m.HID)
	default:
		w.uint16s(0)
	}
	switch {
	case has&hasDetector != 0:
		w.addrs(m.Detector)
	case has&hasHelloTimer != 0:
		w.b = be.AppendUint32(w.b, m.HelloTimer)
	default:
		w.uint16s(0, 0)
	}
}

// writer appends fields and remembers the first that did not fit. One-byte
// lengths need no check of their own: each is less than the PBytes around it.
type writer struct {
	b   []byte
	err error
}

func (w *writer) fail(format string, args ...any) {
	if w.err == nil {
		w.err = fmt.Errorf(format, args...)
	}
}

func (w *writer) bytes(v ...byte) { w.b = append(w.b, v...) }

func (w *writer) uint16s(values ...uint16) {
	for _, v := range values {
		w.b = be.AppendUint16(w.b, v)
	}
}

func (w *writer) addrs(addrs ...netip.Addr) {
	for _, addr := range addrs {
		var v [4]byte
		if addr.Is4() {
			v = addr.As4()
		} else if addr.IsValid() {
			w.fail("%v is not an IPv4 address", addr)
		}
		w.bytes(v[:]...)
	}
}

func (w *writer) padFrom(start int) {
	for (len(w.b)-start)%4 != 0 {
		w.bytes(0)
	}
}

func (w *writer) param(p Param) {
	start := len(w.b)
	w.bytes(uint8(p.code()), 0)
	p.put(w)
	w.padFrom(start)
	size := len(w.b) - start
	if size > maxParamLen {
		w.fail("%T takes %d bytes, and a parameter holds %d", p, size, maxParamLen)
	}
	w.b[start+1] = uint8(size)
}

func (w *writer) spec(s flowspec.Spec) {
	var err error
	if w.b, err = s.AppendBinary(w.b); err != nil {
		w.fail("%w", err)
	}
}

func (p ErroredPDU) put(w *writer) {
	w.bytes(uint8(len(p.PDU)), p.Offset)
	w.bytes(p.PDU...)
}

func (p FlowSpec) put(w *writer)  { w.spec(p.Spec) }
func (p RFlowSpec) put(w *writer) { w.spec(p.Spec) }

func (p FreeHIDs) put(w *writer) {
	w.uint16s(p.Base)
	w.bytes(p.Mask...)
}

func (p Group) put(w *writer) {
	p.Name.put(w)
	for _, r := range p.Relations {
		w.uint16s(r.SubGroup, r.Kind)
	}
}

func (p RGroup) put(w *writer) { Group(p).put(w) }
func (p HID) put(w *writer)    { w.uint16s(uint16(p)) }
func (p RHID) put(w *writer)   { w.uint16s(uint16(p)) }

func (p MulticastAddress) put(w *writer) {
	w.bytes(uint8(len(p.Local)), 0)
	w.addrs(p.IP)
	w.bytes(p.Local...)
}

func (n Name) put(w *writer) {
	w.uint16s(n.ID)
	w.addrs(n.Addr)
	w.b = be.AppendUint32(w.b, n.Timestamp)
}

func (p RName) put(w *writer) { Name(p).put(w) }

func (p NextHop) put(w *writer) {
	w.uint16s(0)
	w.addrs(p.Addr)
}

func (p Origin) put(w *writer) {
	w.bytes(p.NextPcol, uint8(len(p.SAP)))
	w.addrs(p.Addr)
	w.b = append(w.b, p.SAP...)
}

func (p OriginTimestamp) put(w *writer) {
	w.uint16s(0)
	w.b = be.AppendUint64(w.b, uint64(p))
}

func (p RecordRoute) put(w *writer) {
	if p.Used < 0 || p.Used > len(p.Slots) {
		w.fail("RecordRoute uses %d of %d slots", p.Used, len(p.Slots))
	}
	w.bytes(0, uint8(4+4*p.Used))
	w.addrs(p.Slots...)
}

func (r SrcRoute) put(w *writer) {
	w.uint16s(0)
	w.addrs(r.Hops...)
}

func (p TargetList) put(w *writer) {
	if len(p) == 0 {
		w.fail("a TargetList is empty")
	}
	w.uint16s(uint16(len(p)))
	for _, t := range p {
		start := len(w.b)
		w.addrs(t.Addr)
		w.bytes(uint8(t.wireLen()), uint8(len(t.SAP)))
		w.b = append(w.b, t.SAP...)
		w.padFrom(start)
		for _, r := range t.Routes {
			w.param(r)
		}
	}
}

func (p UserData) put(w *writer) {
	w.uint16s(uint16(len(p)))
	w.bytes(p...)
}
