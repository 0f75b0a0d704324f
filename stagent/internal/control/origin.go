package control

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/spell"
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
	// refused are targets that the program may be asking for again and again.
	refused map[netip.AddrPort]bool
}

// serveOrigin runs a stream that a program sends.
func (s *Server) serveOrigin(c *conn, open *wire.Message) {
	var o *origin
	var stream *forward.Stream
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		id, name, err := s.openStream(e, now, open)
		if err == nil {
			o, stream = &origin{c, id, *open.Request, map[*conn]bool{}, map[netip.AddrPort]bool{}}, s.agent.Forwarding(id)
			s.origins[id] = o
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

func (s *Server) openStream(e *engine.Engine, now time.Duration, m *wire.Message) (engine.StreamID, scmp.Name, error) {
	if m.Request == nil {
		return 0, scmp.Name{}, errNoRequest
	}
	params, err := connectParams(m)
	if err != nil {
		return 0, scmp.Name{}, err
	}
	if m.Over != "" {
		if err := checkWay(m.Over, s.agent.Ways()); err != nil {
			return 0, scmp.Name{}, err
		}
	}
	opening := engine.Opening{
		Request: *m.Request, NextPcol: m.Protocol, SAP: sapBytes(m.SAP),
		Options: m.Options, Params: params, Reverse: m.Reverse, Paced: m.Paced, Over: m.Over,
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

func checkWay(name string, ways []string) error {
	switch {
	case slices.Contains(ways, name):
		return nil
	case len(ways) == 0:
		return fmt.Errorf("the agent has no overlay or link to go over: start it with --overlay SCHEME://HOST:PORT/%s", name)
	}
	return fmt.Errorf("the agent has no overlay or link named %q: %s", name, spell.Hint(name, ways, ""))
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
		_, err = o.change(e, now, m)
	case wire.Status:
		if stream, ok := e.Stream(o.id); ok {
			s.agent.Describe(o.id, &stream)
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

// change returns the targets that will answer. It tells the program, whoever
// asked, ahead of those answers.
func (o *origin) change(e *engine.Engine, now time.Duration, m *wire.Message) ([]wire.Target, error) {
	if m.Request == nil {
		return nil, errNoRequest
	}
	answering, err := o.selected(e, m.Targets)
	if err == nil {
		err = e.Change(now, o.id, *m.Request, targetsIn(m)...)
	}
	if err != nil {
		return nil, err
	}
	// A size that may be lowered is shown as the path has made it.
	shown := *m.Request
	if stream, _ := e.Stream(o.id); shown.MinSize != 0 && stream.Size >= shown.MinSize {
		shown.Size = min(shown.Size, stream.Size)
	}
	spec, _ := shown.Spec()
	if len(m.Targets) == 0 {
		o.request = *m.Request
		o.send(&wire.Message{Op: wire.Changed, Request: m.Request, FlowSpec: specBytes(spec)})
	}
	for _, t := range m.Targets {
		o.send(&wire.Message{Op: wire.Changed, Targets: []wire.Target{t}, FlowSpec: specBytes(spec)})
	}
	return answering, nil
}

// selected checks that the stream has each of only, or lists all if that is empty.
func (o *origin) selected(e *engine.Engine, only []wire.Target) (all []wire.Target, err error) {
	stream, _ := e.Stream(o.id)
	has := map[netip.AddrPort]bool{}
	for _, t := range stream.Targets {
		has[netip.AddrPortFrom(t.Address, t.SAP)], all = true, append(all, wire.Target{Address: t.Address, SAP: t.SAP})
	}
	for _, t := range only {
		if !has[netip.AddrPortFrom(t.Address, t.SAP)] {
			return nil, fmt.Errorf("%v:%d is not a target of the stream: stctl streams lists those that are", t.Address, t.SAP)
		}
	}
	if len(only) > 0 {
		return only, nil
	}
	return all, nil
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
