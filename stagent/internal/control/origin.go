package control

import (
	"errors"
	"fmt"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/wire"
)

var errNoRequest = errors.New("the request states no rate or size")

// origin is a program that sends a stream.
type origin struct {
	*conn
	id      engine.StreamID
	request flowspec.Request
	// watchers have changed the stream from outside, and await its targets' answers.
	watchers map[*conn]bool
}

// serveOrigin runs a stream that a program sends.
func (s *Server) serveOrigin(c *conn, open *wire.Message) {
	var o *origin
	var stream *forward.Stream
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		id, name, err := openStream(e, now, open)
		if err == nil {
			o, stream = &origin{c, id, *open.Request, map[*conn]bool{}}, s.agent.Forwarding(id)
			s.origins[id] = o
			s.log.Debug("stream opened", "stream", name)
		}
		c.replyWith(&wire.Message{Name: name.String()}, err)
	})
	if o == nil {
		return
	}
	s.relay(c, func() *forward.Stream { return stream }, func(e *engine.Engine, now time.Duration, m *wire.Message) {
		s.originRequest(o, e, now, m)
	})
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		delete(s.origins, o.id)
		e.Close(now, o.id, scmp.ApplAbort)
		o.tellWatchers(&wire.Message{Op: wire.Released})
	})
}

func openStream(e *engine.Engine, now time.Duration, m *wire.Message) (engine.StreamID, scmp.Name, error) {
	if m.Request == nil {
		return 0, scmp.Name{}, errNoRequest
	}
	params, err := connectParams(m)
	if err != nil {
		return 0, scmp.Name{}, err
	}
	opening := engine.Opening{
		Request: *m.Request, NextPcol: m.Protocol, SAP: sapBytes(m.SAP),
		Options: m.Options, Params: params, Reverse: m.Reverse, Paced: m.Paced,
	}
	if len(m.Targets) > 0 {
		opening.Toward = m.Targets[0].Address
	}
	id, name, err := e.Open(now, opening)
	if err == nil {
		if err = addTargets(e, now, id, m); err != nil {
			e.Close(now, id, scmp.ApplAbort)
		}
	}
	return id, name, err
}

func addTargets(e *engine.Engine, now time.Duration, id engine.StreamID, m *wire.Message) error {
	targets := targetsIn(m)
	for _, t := range targets {
		if err := wire.CheckRoutes(t.Routes); err != nil {
			return fmt.Errorf("target %v: %w", t.Addr, err)
		}
	}
	return e.Add(now, id, targets)
}

func (s *Server) originRequest(o *origin, e *engine.Engine, now time.Duration, m *wire.Message) {
	reply := &wire.Message{}
	var err error
	switch m.Op {
	case wire.Add:
		err = addTargets(e, now, o.id, m)
	case wire.Drop:
		if err = e.Drop(now, o.id, targetsIn(m), m.UserData); err == nil {
			o.tellWatchers(&wire.Message{Op: wire.Dropped, Targets: m.Targets})
		}
	case wire.Change:
		err = o.change(e, now, m.Request)
	case wire.Status:
		if stream, ok := e.Stream(o.id); ok {
			s.agent.Forwarding(o.id).Count(&stream)
			reply.Stream = &stream
		}
	case wire.Close:
		if e.Close(now, o.id, scmp.ApplDisconnect) {
			// The event Closed brings the reply.
			return
		}
	default:
		err = unknownRequest(m)
	}
	o.replyWith(reply, err)
}

// change tells the program, whoever asked, ahead of its targets' answers.
func (o *origin) change(e *engine.Engine, now time.Duration, request *flowspec.Request) error {
	if request == nil {
		return errNoRequest
	}
	if err := e.Change(now, o.id, *request); err != nil {
		return err
	}
	o.request = *request
	// The engine has just made the same Spec.
	spec, _ := request.Spec()
	o.send(&wire.Message{Op: wire.Changed, Request: request, FlowSpec: specBytes(spec)})
	return nil
}

func (o *origin) tellWatchers(m *wire.Message) {
	for c := range o.watchers {
		c.send(m)
	}
}

// returnSink gives an origin the packets of one target's reverse stream.
type returnSink struct {
	to   *conn
	from wire.Target
}

func (s *returnSink) Deliver(packet scmp.Packet) bool {
	head := wire.ReturnHead(s.from, len(packet))
	queued, _ := s.to.out.Offer(head[:], packet, deliveryBuffer)
	return queued
}

// ReturnSink returns the program at which a reverse stream ends, or nil.
func (s *Server) ReturnSink(r engine.Return) forward.Sink {
	if o := s.origins[r.Stream]; o != nil {
		return &returnSink{o.conn, wireTarget(r.Target.Addr, r.Target.SAP)}
	}
	return nil
}
