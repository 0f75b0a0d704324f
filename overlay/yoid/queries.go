package yoid

import (
	"maps"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// A query by datagram is sent this many times within its wait.
const datagramTries = 4

// incoming is a YTMP message and how it came. It may be kept, to be answered later.
type incoming struct {
	*wire.Message
	source, from wire.Member
	conn         *conn
	// direct is set if the initiator sent it straight to us.
	direct bool
	// rtt is set in a reply.
	rtt time.Duration
}

// query awaits its reply. done is called once, with nil if none comes, and never
// from within the call that asked.
type query struct {
	id   uint32
	kind wire.Type
	// from has IDP port 0 if anyone may answer.
	from   wire.ID
	conn   *conn
	sentAt time.Duration
	resent bool
	timer  *timer
	done   func(*incoming)
}

// carry puts a message in a frame for the next hop. The initiator need not be us.
func (s *station) carry(initiator wire.Member, m *wire.Message) *frame {
	return &frame{source: initiator, Frame: wire.Frame{
		Delivery: wire.Unicast, Protocol: wire.YTMP, SourceCode: wire.SourceInOpts, DestCode: wire.HopReceiver,
		Hops: s.hops, Sequence: wire.NoSequence, Source: wire.Binding{Member: initiator, Code: wire.NoCode}, Data: m.Append(nil),
	}}
}

// compose is carry for a message of our own, which says what we are, and what the receiver is to us.
func (s *station) compose(to wire.ID, m *wire.Message) *frame {
	if m.Flags = s.owner.flags(); m.Relation == wire.Unrelated {
		m.Relation = s.owner.relationTo(to)
	}
	switch {
	case m.ID != 0:
	case m.Reply:
		m.ID = wire.Unasked
	default:
		m.ID = s.nextID()
	}
	return s.carry(s.self, m)
}

func (s *station) sendOn(c *conn, m *wire.Message) { s.write(c, &s.compose(c.peer.ID, m).Frame) }

func (s *station) sendTo(to wire.Member, m *wire.Message) { s.sendFrameTo(to, s.compose(to.ID, m)) }

// sendFrameTo uses a datagram if the frame fits one.
func (s *station) sendFrameTo(to wire.Member, f *frame) {
	if s.scratch = f.AppendHeader(s.appendHop(wire.NextFrames, 0)); len(s.scratch)+len(f.Data) > s.maxDatagram {
		s.write(s.connTo(to), &f.Frame)
	} else {
		s.sendDatagram(s.endpoint(to.Name, to.UDP), to.IDP, &f.Frame)
	}
}

// reply answers the way that the query came, or by datagram if that was an anycast.
func (s *station) reply(in *incoming, m *wire.Message) {
	if in.direct && in.conn != nil {
		s.replyByStream(in, m)
		return
	}
	m.Reply, m.Type, m.ID = true, in.Type, in.ID
	s.sendTo(in.source, m)
}

func (s *station) replyByStream(in *incoming, m *wire.Message) {
	c := in.conn
	if !in.direct || c == nil || c.closed {
		c = s.connTo(in.source)
	}
	m.Reply, m.Type, m.ID = true, in.Type, in.ID
	s.sendOn(c, m)
}

func (s *station) nextID() uint32 {
	for {
		if s.lastID++; s.lastID > wire.LastID || s.lastID < wire.FirstID {
			s.lastID = wire.FirstID
		}
		if s.queries[s.lastID] == nil {
			return s.lastID
		}
	}
}

// expect gives m an ID, and awaits a reply from anyone. The caller sends it.
func (s *station) expect(m *wire.Message, wait time.Duration, done func(*incoming)) *query {
	m.ID = s.nextID()
	q := &query{id: m.ID, kind: m.Type, sentAt: s.now, done: done}
	s.queries[q.id] = q
	s.after(&q.timer, wait, func() { s.finish(q, nil) })
	return q
}

// askOn gives up early if the connection is lost.
func (s *station) askOn(c *conn, m *wire.Message, wait time.Duration, done func(*incoming)) *query {
	q := s.expect(m, wait, done)
	if q.from, q.conn, c.queries = c.peer.ID, c, append(c.queries, q); c.closed {
		s.failSoon(q)
	}
	s.sendOn(c, m)
	return q
}

// ask is by datagram.
func (s *station) ask(to wire.Member, m *wire.Message, done func(*incoming)) {
	q, tries := s.expect(m, s.queryWait, done), 0
	q.from = to.ID
	var try func()
	try = func() {
		if tries++; tries > datagramTries {
			s.finish(q, nil)
			return
		}
		q.resent = tries > 1
		s.sendTo(to, m)
		s.after(&q.timer, s.queryWait/datagramTries, try)
	}
	try()
}

func (s *station) failSoon(q *query) { s.after(&q.timer, 0, func() { s.finish(q, nil) }) }

func (s *station) finish(q *query, reply *incoming) {
	s.stop(&q.timer)
	if delete(s.queries, q.id); q.conn != nil {
		q.conn.queries = slices.DeleteFunc(q.conn.queries, func(other *query) bool { return other == q })
	}
	q.done(reply)
}

// answered drops a reply that matches no query (YTMP 5).
func (s *station) answered(in *incoming) {
	q := s.queries[in.ID]
	if q == nil || q.kind != in.Type || q.from.IDP != 0 && q.from != in.source.ID {
		return
	}
	if in.rtt = s.now - q.sentAt; q.resent {
		// Either copy may have earned it.
		in.rtt = wire.UnknownRTT
	}
	s.finish(q, in)
}

// parseMessage returns nil for a message that is not to be acted on.
func (s *station) parseMessage(in *arrival) *incoming {
	m, unknown, err := s.parser.Message(in.Data)
	if err != nil || !in.Source.Known() {
		s.tally.Drop(core.Malformed)
		return nil
	}
	if !s.tolerates(in, unknown, len(in.raw)-len(in.Data)) {
		return nil
	}
	direct := in.Delivery == wire.Unicast && !in.lan && in.source.ID == in.from.ID
	return &incoming{Message: m, source: in.source, from: in.from, conn: in.conn, direct: direct}
}

// tolerates does what the Acts of unknown items ask. Their offsets count from base.
func (s *station) tolerates(in *arrival, unknown wire.Unknown, base int) bool {
	// The Error's own headers must fit beside the quote.
	const longestQuote = wire.MaxData - 20
	if unknown.Act&wire.Notify != 0 && !isError(&in.Frame) && s.mayComplain(in.from.ID, wire.Error) {
		quote := &wire.Unrecognized{Frame: in.raw[:min(base+unknown.End, longestQuote)]}
		for _, at := range unknown.Offsets {
			quote.Offsets = append(quote.Offsets, base+at)
		}
		s.sendTo(in.from, &wire.Message{Reply: true, Type: wire.Error, Subtype: wire.ErrorUnrecognized, Unrecognized: quote})
	}
	if unknown.Act&wire.Drop != 0 {
		s.tally.Drop(unknownType)
	}
	return unknown.Act&wire.Drop == 0
}

// isError knows the frames that no error may answer.
func isError(f *wire.Frame) bool {
	if len(f.Data) == 0 {
		return false
	}
	control := wire.ControlType(f.Data[0])
	return f.Protocol == wire.YTMP && wire.Type(f.Data[0]&0x7f) == wire.Error ||
		f.Protocol == wire.YDP && control >= wire.CodeUnrecognized && control <= wire.HopCountExpired
}

type complaint struct {
	to wire.ID
	// about is comparable.
	about any
}

// mayComplain spaces out identical errors (YTMP 5.8), and bounds them all together.
func (s *station) mayComplain(to wire.ID, about any) bool {
	if at, ok := s.complained[complaint{to, about}]; ok && s.now-at < s.errorGap {
		return false
	}
	if len(s.complained) >= maxNoted {
		maps.DeleteFunc(s.complained, func(_ complaint, at time.Duration) bool { return s.now-at >= s.errorGap })
	}
	if len(s.complained) >= maxNoted {
		return false
	}
	s.complained[complaint{to, about}] = s.now
	return true
}
