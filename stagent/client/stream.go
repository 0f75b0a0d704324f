package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/wire"
	"github.com/st2-net/st2/stagent/status"
)

// Options describe a stream to open.
type Options struct {
	// Targets are the first targets. More can be added later.
	Targets []Target
	// Request is the rate and packet size to reserve. With a MinSize, a path
	// with a small MTU gets smaller packets and more of them.
	Request flowspec.Request
	// Paced makes Send wait when it is ahead of the reserved rate, as suits a
	// file. Otherwise the excess is dropped and counted, as suits a live feed.
	Paced bool
	// Protocol is the NextPcol, an IP protocol number. Zero means 253.
	Protocol uint8
	// SAP tells targets which program this is.
	SAP uint16
	// UserData, of up to 248 bytes, is shown to each target with the offer.
	UserData []byte
}

// ErrTooBig reports a payload larger than Stream.Size. It was not sent.
var ErrTooBig = errors.New("the packet is larger than the stream carries")

// Stream is the origin's end of a stream. It is safe for concurrent use.
type Stream struct {
	conn *connection
	name string
	// queueLimit is how many bytes may wait to be written to the agent.
	queueLimit int

	state
	events  events
	targets map[Target]*member
	// pending counts the targets that are yet to answer.
	pending       int
	size, maxSize int
	sent          tally
}

// member is a target that has been asked for and has not gone.
type member struct {
	pending bool
	// size is 0 until it has accepted, and start is what had been sent by then.
	size  int
	start tally
}

// Open creates a stream and asks for its first targets. It does not wait for
// their answers: see Wait and Event.
func (c *Client) Open(ctx context.Context, o Options) (*Stream, error) {
	s := &Stream{targets: map[Target]*member{}, size: o.Request.Size, maxSize: o.Request.Size, queueLimit: 1 << 20}
	s.expect(o.Targets)
	conn, reply, err := c.connect(ctx, &wire.Message{
		Op: wire.Open, Targets: wireTargets(o.Targets), Request: &o.Request, Paced: o.Paced,
		Protocol: cmp.Or(o.Protocol, defaultProtocol), SAP: o.SAP, UserData: o.UserData,
	}, handler{message: s.onEvent})
	if err != nil {
		return nil, err
	}
	s.conn, s.name = conn, reply.Name
	if o.Paced {
		// Requests queue behind packets, so keep those to some 25 ms' worth.
		s.queueLimit = int(min(max(o.Request.Rate/8/40, 1), 256<<10))
		_ = conn.socket.SetWriteBuffer(s.queueLimit)
	}
	return s, nil
}

// expect records targets as pending, and returns those that were new.
func (s *Stream) expect(targets []Target) (added []Target) {
	for _, t := range targets {
		if s.targets[t] == nil {
			s.targets[t], added = &member{pending: true}, append(added, t)
			s.pending++
		}
	}
	return added
}

func (s *Stream) forget(targets ...Target) {
	for _, t := range targets {
		if m := s.targets[t]; m != nil && m.pending {
			s.pending--
		}
		delete(s.targets, t)
	}
	s.resize()
}

func (s *Stream) resize() {
	s.size = s.maxSize
	for _, m := range s.targets {
		s.size = min(s.size, cmp.Or(m.size, s.size))
	}
}

func (s *Stream) onEvent(message *wire.Message) {
	e := eventIn(message)
	s.update(func() {
		s.events.push(e)
		switch m := s.targets[e.Target]; {
		case m == nil:
		case e.Kind == Refused:
			s.forget(e.Target)
		case e.Kind == Accepted, e.Kind == Notified && m.size != 0 && e.Spec.Size() != 0:
			if m.size == 0 {
				m.start = s.sent
			}
			if m.pending && e.Kind == Accepted {
				m.pending = false
				s.pending--
			}
			m.size = e.Spec.Size()
			s.resize()
		}
	})
}

// Name is the stream's Name, by which every agent on its path knows it.
func (s *Stream) Name() string { return s.name }

// Size is the largest payload that reaches every target that has accepted.
func (s *Stream) Size() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.size
}

// Event returns the stream's next event, waiting for one if need be.
func (s *Stream) Event(ctx context.Context) (Event, error) {
	return s.events.next(ctx, &s.state, s.conn)
}

// Wait returns when every target has answered, with those that accepted. Their
// answers stay queued for Event. Packets sent sooner may miss some targets.
func (s *Stream) Wait(ctx context.Context) (accepted []Target, err error) {
	err = s.await(ctx, s.conn, func() bool {
		if s.pending == 0 {
			accepted = s.members()
		}
		return s.pending == 0
	})
	return accepted, err
}

func (s *Stream) members() []Target {
	return slices.SortedFunc(maps.Keys(s.targets), func(a, b Target) int {
		return cmp.Or(a.Address.Compare(b.Address), cmp.Compare(a.SAP, b.SAP))
	})
}

// Add asks for more targets, or for none of them if it returns an error.
// Their answers come as events.
func (s *Stream) Add(ctx context.Context, targets ...Target) error {
	var added []Target
	s.update(func() { added = s.expect(targets) })
	_, err := s.conn.request(ctx, &wire.Message{Op: wire.Add, Targets: wireTargets(targets)})
	if err != nil && ctx.Err() == nil {
		s.update(func() { s.forget(added...) })
	}
	return err
}

// Send sends payload as one packet, and does not keep it.
func (s *Stream) Send(ctx context.Context, payload []byte) error {
	return s.SendPacket(ctx, Packet{Payload: payload})
}

// Packet is an ST data packet.
type Packet struct {
	Payload []byte
	// Priority is 0 to 7. A stream over its rate loses the lowest first.
	Priority uint8
}

// SendPacket is Send with the header's optional fields.
func (s *Stream) SendPacket(ctx context.Context, p Packet) error {
	if p.Priority > 7 {
		return fmt.Errorf("there is no priority %d: choose 0 to 7", p.Priority)
	}
	// The agent puts in each branch's HID.
	const anyHID = 0xffff
	var room [16]byte
	head := scmp.Header{Priority: p.Priority, HID: anyHID}.Append(room[:0], len(p.Payload))
	for {
		if queued, err := s.offer(head, p.Payload); queued || err != nil {
			return err
		}
		select {
		case <-s.conn.out.Room:
		case <-s.conn.done:
			return s.conn.failure()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *Stream) offer(head, payload []byte) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(payload) > s.size {
		return false, fmt.Errorf("%w (%d bytes, of at most %d)", ErrTooBig, len(payload), s.size)
	}
	queued, err := s.conn.out.Offer(head, payload, s.queueLimit)
	if err != nil {
		return false, cmp.Or(s.conn.failure(), ErrAgentGone)
	}
	if queued {
		s.sent.add(payload)
	}
	return queued, nil
}

// Drop disconnects targets once the packets sent so far have left, and tells
// each how much it should have received.
func (s *Stream) Drop(ctx context.Context, targets ...Target) error {
	return s.drop(ctx, targets, true)
}

func (s *Stream) drop(ctx context.Context, targets []Target, goesOn bool) error {
	var starts []tally
	byStart := map[tally][]Target{}
	var sent tally
	s.update(func() {
		sent = s.sent
		sent.goesOn = goesOn
		for _, t := range targets {
			start := sent
			if m := s.targets[t]; m != nil && m.size != 0 {
				start = m.start
			}
			if byStart[start] = append(byStart[start], t); len(byStart[start]) == 1 {
				starts = append(starts, start)
			}
		}
		s.forget(targets...)
	})
	for _, start := range starts {
		drop := &wire.Message{Op: wire.Drop, Targets: wireTargets(byStart[start]), UserData: sent.since(start).encode()}
		if _, err := s.conn.request(ctx, drop); err != nil {
			return err
		}
	}
	return nil
}

// Status describes the stream as its agent sees it, once the packets sent so
// far have left.
func (s *Stream) Status(ctx context.Context) (status.Stream, error) {
	reply, err := s.conn.request(ctx, &wire.Message{Op: wire.Status})
	if err != nil || reply.Stream == nil {
		return status.Stream{}, cmp.Or(err, ErrAgentGone)
	}
	return *reply.Stream, nil
}

// Close drops every target and ends the stream, after its last packet has left.
// It fails if a next hop does not acknowledge that, for the packets may then not
// have arrived either. If ctx is done first, the stream is aborted.
func (s *Stream) Close(ctx context.Context) error {
	defer s.Abort()
	s.mu.Lock()
	targets := s.members()
	s.mu.Unlock()
	if err := s.drop(ctx, targets, false); err != nil {
		return err
	}
	_, err := s.conn.request(ctx, &wire.Message{Op: wire.Close})
	return err
}

// Abort ends the stream at once, with ApplAbort. After Close it does nothing.
func (s *Stream) Abort() { s.conn.close() }
