package engine

import (
	"log/slog"
	"net/netip"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// Output is the work that the engine hands back. Do it in this order: a HID
// must be in the table before a neighbor hears that it is approved, and a hop
// must forward before a program hears that it may send.
type Output struct {
	Flows     []Flow
	Packets   []Packet
	Questions []Question
	Events    []Event
	Notes     []Note
}

// Packet is a control packet to send.
type Packet struct {
	// To.Addr may be a multicast group.
	To      Via
	From    netip.Addr
	Carrier Carrier
	Bytes   []byte
	// PadTo, if set, asks for an IP packet of exactly this size that must not
	// be fragmented.
	PadTo int
	// Route, if it has hops, is an IP source route to follow.
	Route scmp.SrcRoute
}

// EventKind says what happened.
type EventKind uint8

// Events for the program at an origin, which name a Stream and a Target.
const (
	// TargetAccepted answers an Add or a Change.
	TargetAccepted EventKind = iota + 1
	// TargetRefused says that the target is not, or is no longer, in the stream.
	TargetRefused
	// TargetNotified says that the path to the target now gives Spec.
	TargetNotified
	// ChangeRequested says that the target would like Spec.
	ChangeRequested
	// Closed follows a Close with ApplDisconnect, and names no Target. NextHop
	// is set if that neighbor has not acknowledged it.
	Closed
)

// Events for the program at a target, which name a Handle.
const (
	// Offered awaits Accept or Refuse.
	Offered EventKind = iota + 16
	// Changed gives the stream's new Spec.
	Changed
	// Suspended says that the path failed; Resumed or Disconnected follows.
	Suspended
	// Resumed says that the stream arrives again.
	Resumed
	// Disconnected says that the stream has ended. Data that the DISCONNECT
	// overtook may arrive until Released.
	Disconnected
	// Released is the last event for a Handle.
	Released
)

// Event is news for a local program. Fields that do not apply are zero.
type Event struct {
	Kind     EventKind
	Stream   StreamID
	Handle   Handle
	Name     scmp.Name
	Origin   scmp.Origin
	Target   scmp.Target
	Spec     flowspec.Spec
	Options  uint8
	Reason   scmp.Reason
	Detector netip.Addr
	// NextHop is the neighbor that the Detector could not get through to.
	NextHop netip.Addr
	// Params are the message's other parameters, such as UserData.
	Params []scmp.Param
}

// Flush returns the work gathered since the last call.
func (e *Engine) Flush() Output {
	for _, s := range e.agenda.changed.take() {
		e.out.Flows = append(e.out.Flows, s.flow())
	}
	for _, r := range e.agenda.reversed.take() {
		e.out.Flows = append(e.out.Flows, r.flow())
	}
	out := e.out
	e.out = Output{}
	return out
}

// maxRecycled keeps one burst from holding on to its memory.
const maxRecycled = 1024

// Recycle lets the engine write over the Flows and Packets of an Output that
// has been carried out. They would be a fifth of all that a router allocates.
func (e *Engine) Recycle(done Output) {
	e.out.Flows, e.out.Packets = recycled(e.out.Flows, done.Flows), recycled(e.out.Packets, done.Packets)
}

func recycled[T any](gathering, done []T) []T {
	if len(gathering) > 0 || cap(done) > maxRecycled {
		return gathering
	}
	clear(done)
	return done[:0]
}

func (e *Engine) emit(event Event) { e.out.Events = append(e.out.Events, event) }

// transmit sends m once, and returns its bytes, which must not be changed.
func (e *Engine) transmit(nb *neighbor, carrier Carrier, m *scmp.Message) []byte {
	nb.lastUsed = e.now
	return e.transmitPacket(Packet{To: nb.Via, Carrier: carrier}, m)
}

func (e *Engine) transmitPacket(p Packet, m *scmp.Message) []byte {
	if !p.From.IsValid() {
		p.From = e.Network.Source(p.To)
	}
	m.Sender = p.From
	if !m.Detector.IsValid() {
		m.Detector = p.From
	}
	var err error
	if p.Bytes, err = m.AppendBinary(make([]byte, 0, usualLen(m))); err != nil {
		e.note(slog.LevelError, "cannot send a control message", "op", m.Op, "neighbor", p.To.Addr, "cause", err)
		return nil
	}
	e.out.Packets = append(e.out.Packets, p)
	return p.Bytes
}

// usualLen is room for most messages, so that encoding one allocates once.
func usualLen(m *scmp.Message) int { return 32 + 24*len(m.Params) }
