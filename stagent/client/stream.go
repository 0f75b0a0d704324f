package client

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/wire"
	"github.com/st2-net/st2/stagent/status"
)

// Stream is the origin's end of a stream. It is safe for concurrent use.
type Stream struct {
	conn *connection
	name string
	// timestamps is what the targets were offered.
	timestamps Timestamps
	duplex     bool

	state
	outlet
	returns returns
	events  events
	request flowspec.Request
	routes  map[Target][]scmp.SrcRoute
	targets map[Target]*member
	// pending counts the targets that are yet to answer.
	pending int
}

// member is a target that has been asked for and has not gone.
type member struct {
	pending, needsStamps bool
	// imposed is set if another program added it.
	imposed bool
	// size is 0 until it has accepted, and start is what had been sent by then.
	size  int
	start tally
	// returned is what it has sent back.
	returned tally
}

// Open creates a stream and asks for its first targets. It does not wait for
// their answers: see Wait and Event.
func (c *Client) Open(ctx context.Context, o Options) (*Stream, error) {
	if err := o.Timestamps.check(); err != nil {
		return nil, err
	}
	s := &Stream{
		timestamps: o.Timestamps, duplex: o.Reverse != nil, outlet: outlet{paced: o.Paced},
		request: o.Request, routes: map[Target][]scmp.SrcRoute{}, targets: map[Target]*member{},
	}
	maps.Copy(s.routes, o.Routes)
	s.expect(o.Targets)
	s.refit()
	conn, reply, err := c.connect(ctx, o.message(), handler{s.onEvent, s.onPacket})
	if err != nil {
		return nil, err
	}
	s.conn, s.name = conn, reply.Name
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
	s.refit()
}

// refit makes the packets suit the request, and every target that has accepted.
func (s *Stream) refit() {
	mayStamp := s.timestamps >= TimestampsAlways
	s.size = fitting(s.request.Size, mayStamp)
	s.rate, s.stamps = s.request.Rate, s.timestamps == TimestampsAlways
	for _, m := range s.targets {
		s.size = min(s.size, cmp.Or(m.size, s.size))
		s.stamps = s.stamps || m.needsStamps && mayStamp
	}
}

func (s *Stream) onEvent(message *wire.Message) {
	e := eventIn(message)
	s.update(func() {
		s.events.push(e)
		switch m := s.targets[e.Target]; {
		case e.Kind == Changed && message.Request != nil:
			s.request, s.pending = *message.Request, len(s.targets)
			for _, m := range s.targets {
				m.pending = true
			}
			s.refit()
		case e.Kind == Added:
			s.expect([]Target{e.Target})
			s.targets[e.Target].imposed = true
		case m == nil:
		case e.Kind == Changed && !m.pending:
			m.pending = true
			s.pending++
		case e.Kind == Refused, e.Kind == Dropped:
			s.forget(e.Target)
		case e.Kind == Accepted:
			s.accepted(m, e)
		case e.Kind == Notified && m.size != 0 && e.Spec.Size() != 0:
			m.size = e.Spec.Size()
			s.refit()
		}
	})
}

func (s *Stream) accepted(m *member, e Event) {
	// The program meant a paced stream, such as a file, to arrive whole, and knows of no late start.
	if m.size == 0 && (!m.imposed || !s.paced) {
		m.start = s.sent
	}
	if m.pending {
		s.pending--
	}
	m.pending, m.size, m.needsStamps = false, e.Spec.Size(), e.Timestamps == TimestampsAlways
	s.refit()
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
	add := &wire.Message{Op: wire.Add}
	s.update(func() { added, add.Targets = s.expect(targets), wireTargets(targets, s.routes) })
	_, err := s.conn.request(ctx, add)
	if err != nil && ctx.Err() == nil {
		s.update(func() {
			s.forget(slices.DeleteFunc(added, func(t Target) bool { return s.targets[t] != nil && s.targets[t].imposed })...)
		})
	}
	return err
}

// SetRoute gives target the source route to take when it is next added, as
// Options.Routes does. With no route it is left to the agents again.
func (s *Stream) SetRoute(target Target, route ...scmp.SrcRoute) {
	s.update(func() {
		if s.routes[target] = slices.Clone(route); len(route) == 0 {
			delete(s.routes, target)
		}
	})
}

// Request is what the stream asks of the network: that of Open, or of the last
// change to all targets.
func (s *Stream) Request() flowspec.Request {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.request
}

// Change asks for another rate, size or precedence, for the targets given or
// else for all. They answer again: see Wait and Event. One whose path cannot give
// the request's minimum is lost (RFC 1190 section 3.5.6), so keep MinRate at what
// the stream already has. Recovery changes only for all targets at once.
func (s *Stream) Change(ctx context.Context, request flowspec.Request, only ...Target) error {
	_, err := s.conn.request(ctx, &wire.Message{Op: wire.Change, Request: &request, Targets: wireTargets(only, nil)})
	return err
}

// Send sends payload as one packet, and does not keep it.
func (s *Stream) Send(ctx context.Context, payload []byte) error {
	return s.SendPacket(ctx, Packet{Payload: payload})
}

// SendPacket is Send with the header's optional fields.
func (s *Stream) SendPacket(ctx context.Context, p Packet) error {
	return s.conn.whenRoom(ctx, func() (bool, error) {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.offer(s.conn, p)
	})
}

// Drop disconnects targets once the packets sent so far have left, and tells
// each how much it should have received.
func (s *Stream) Drop(ctx context.Context, targets ...Target) error {
	return s.drop(ctx, targets, true)
}

func (s *Stream) drop(ctx context.Context, targets []Target, goesOn bool) error {
	var farewells []string
	byFarewell := map[string][]Target{}
	s.update(func() {
		for _, t := range targets {
			text := string(s.farewell(s.targets[t], goesOn))
			if byFarewell[text] = append(byFarewell[text], t); len(byFarewell[text]) == 1 {
				farewells = append(farewells, text)
			}
		}
		s.forget(targets...)
	})
	for _, text := range farewells {
		drop := &wire.Message{Op: wire.Drop, Targets: wireTargets(byFarewell[text], nil), UserData: []byte(text)}
		if _, err := s.conn.request(ctx, drop); err != nil {
			return err
		}
	}
	return nil
}

// farewell is the tally of what m was sent, and then of what it sent back.
func (s *Stream) farewell(m *member, goesOn bool) []byte {
	sent := s.sent
	sent.goesOn = goesOn
	start := sent
	if m != nil && m.size != 0 {
		start = m.start
	}
	text := sent.since(start).encode()
	if m != nil && s.duplex {
		text = append(text, m.returned.encode()...)
	}
	return text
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
