package control

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// requests hands each of a connection's messages to the engine's goroutine,
// and replies with the result.
func (s *Server) requests(c *conn, handle func(e *engine.Engine, now time.Duration, m *wire.Message) error) {
	for {
		m, _, err := c.in.Next()
		if err != nil || m == nil {
			return
		}
		s.agent.Do(func(e *engine.Engine, now time.Duration) { c.reply(handle(e, now, m)) })
	}
}

// serveListener passes on the offers of streams to one SAP.
func (s *Server) serveListener(c *conn, listen *wire.Message) {
	sap := engine.SAP{NextPcol: listen.Protocol, SAP: sapBytes(listen.SAP)}
	var err error
	s.agent.Do(func(e *engine.Engine, _ time.Duration) {
		if e.Listen(sap) {
			s.listeners[sap] = c
		} else {
			err = fmt.Errorf("another program is listening on SAP %d: stop it, or choose another SAP", listen.SAP)
		}
		c.reply(err)
	})
	if err != nil {
		return
	}
	s.requests(c, func(e *engine.Engine, now time.Duration, m *wire.Message) error {
		if m.Op != wire.Refuse {
			return unknownRequest(m)
		}
		if handle := engine.Handle(m.Handle); s.offers[handle] == c {
			delete(s.offers, handle)
			e.Leave(now, handle, cmp.Or(m.Reason, scmp.AccessDenied), m.UserData)
		}
		return nil
	})
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		e.Unlisten(sap)
		delete(s.listeners, sap)
		for _, handle := range slices.Sorted(maps.Keys(s.offers)) {
			if s.offers[handle] == c {
				delete(s.offers, handle)
				e.Leave(now, handle, scmp.SAPUnknown, nil)
			}
		}
	})
}

// serveReceiver accepts an offer, and from then on carries its data.
func (s *Server) serveReceiver(c *conn, accept *wire.Message) {
	handle := engine.Handle(accept.Handle)
	var err error
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		answer := engine.Answer{UserData: accept.UserData, Timestamps: accept.Options & scmp.OptTimestamps}
		if err = e.Accept(now, handle, answer); err == nil {
			delete(s.offers, handle)
			s.receivers[handle] = c
		}
		c.reply(err)
	})
	if err != nil {
		return
	}
	s.requests(c, func(e *engine.Engine, now time.Duration, m *wire.Message) error {
		switch {
		case m.Op == wire.Close:
			e.Leave(now, handle, scmp.ApplDisconnect, m.UserData)
			return nil
		case m.Op != wire.Change:
			return unknownRequest(m)
		case m.Request == nil:
			return errNoRequest
		}
		return e.RequestChange(now, handle, *m.Request)
	})
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		delete(s.receivers, handle)
		e.Leave(now, handle, scmp.ApplAbort, nil)
	})
}
