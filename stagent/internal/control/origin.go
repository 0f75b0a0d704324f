package control

import (
	"errors"
	"time"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/wire"
)

var errNoRequest = errors.New("the request states no rate or size")

// serveOrigin runs a stream that a program sends. Its packets and requests are
// handled in the order they were written, so a close follows the last packet.
func (s *Server) serveOrigin(c *conn, open *wire.Message) {
	var id engine.StreamID
	var stream *forward.Stream
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		var name scmp.Name
		var err error
		if id, name, err = openStream(e, now, open); err == nil {
			s.origins[id], stream = c, s.agent.Forwarding(id)
			s.log.Debug("stream opened", "stream", name)
		}
		c.replyWith(&wire.Message{Name: name.String()}, err)
	})
	if stream == nil {
		return
	}
	defer s.agent.Do(func(e *engine.Engine, now time.Duration) {
		delete(s.origins, id)
		e.Close(now, id, scmp.ApplAbort)
	})
	worker := s.table.NewWorker()
	for {
		if !c.in.Ready() {
			worker.Flush()
		}
		m, packet, err := c.in.Next()
		if err != nil {
			return
		}
		if m != nil {
			worker.Flush()
			s.agent.Do(func(e *engine.Engine, now time.Duration) { s.originRequest(c, e, now, id, m) })
			continue
		}
		for wait := worker.Originate(stream, packet); wait > 0; wait = worker.Originate(stream, packet) {
			if worker.Flush(); !s.pause(c, wait) {
				return
			}
		}
	}
}

func openStream(e *engine.Engine, now time.Duration, m *wire.Message) (engine.StreamID, scmp.Name, error) {
	if m.Request == nil {
		return 0, scmp.Name{}, errNoRequest
	}
	opening := engine.Opening{
		Request: *m.Request, NextPcol: m.Protocol, SAP: sapBytes(m.SAP),
		Options: m.Options, Params: connectParams(m), Paced: m.Paced,
	}
	if len(m.Targets) > 0 {
		opening.Toward = m.Targets[0].Address
	}
	id, name, err := e.Open(now, opening)
	if err == nil {
		if err = e.Add(now, id, targetsIn(m)); err != nil {
			e.Close(now, id, scmp.ApplAbort)
		}
	}
	return id, name, err
}

func (s *Server) originRequest(c *conn, e *engine.Engine, now time.Duration, id engine.StreamID, m *wire.Message) {
	reply := &wire.Message{}
	var err error
	switch m.Op {
	case wire.Add:
		err = e.Add(now, id, targetsIn(m))
	case wire.Drop:
		err = e.Drop(now, id, targetsIn(m), m.UserData)
	case wire.Change:
		if err = errNoRequest; m.Request != nil {
			err = e.Change(now, id, *m.Request)
		}
	case wire.Status:
		if stream, ok := e.Stream(id); ok {
			s.agent.Forwarding(id).Count(&stream)
			reply.Stream = &stream
		}
	case wire.Close:
		if e.Close(now, id, scmp.ApplDisconnect) {
			// The event Closed brings the reply.
			return
		}
	default:
		err = unknownRequest(m)
	}
	c.replyWith(reply, err)
}

// pause waits for a paced stream's next turn, or for a part of that. It reports
// false if the program has gone, whose unsent packets must not delay the news.
func (s *Server) pause(c *conn, wait time.Duration) bool {
	// Waking less often than packets are due lets them leave in batches.
	time.Sleep(min(max(wait, time.Millisecond), 50*time.Millisecond))
	select {
	case <-s.closed:
		return false
	default:
	}
	raw, err := c.SyscallConn()
	var state [1]unix.PollFd
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			state[0].Fd = int32(fd)
			_, _ = unix.Poll(state[:], 0)
		})
	}
	return err == nil && state[0].Revents&unix.POLLHUP == 0
}
