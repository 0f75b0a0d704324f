package control

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// arrival is a stream that reaches this host, and the connection that holds it:
// a listener's until it is accepted, and then its own.
type arrival struct {
	*conn
	name scmp.Name
	spec flowspec.Spec
	// reverse takes the program's packets. Each repair brings a new one.
	reverse atomic.Pointer[forward.Stream]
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
	refuse := func(e *engine.Engine, now time.Duration, handle engine.Handle, reason scmp.Reason, userData []byte) {
		if offer := s.offers[handle]; offer != nil && offer.conn == c {
			delete(s.offers, handle)
			e.Leave(now, handle, reason, userData)
		}
	}
	s.requests(c, func(e *engine.Engine, now time.Duration, m *wire.Message) {
		if m.Op != wire.Refuse {
			c.reply(unknownRequest(m))
			return
		}
		refuse(e, now, engine.Handle(m.Handle), cmp.Or(m.Reason, scmp.AccessDenied), m.UserData)
		c.reply(nil)
	})
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		e.Unlisten(sap)
		delete(s.listeners, sap)
		for _, handle := range slices.Sorted(maps.Keys(s.offers)) {
			refuse(e, now, handle, scmp.SAPUnknown, nil)
		}
	})
}

// serveReceiver accepts an offer, and from then on carries its data.
func (s *Server) serveReceiver(c *conn, accept *wire.Message) {
	handle := engine.Handle(accept.Handle)
	var a *arrival
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		offer, err := s.offers[handle], errNotOffered
		if offer != nil {
			err = e.Accept(now, handle, engine.Answer{
				UserData: accept.UserData, Timestamps: accept.Options & scmp.OptTimestamps,
				Pays: accept.Pays, Paced: accept.Paced, MaxRate: accept.MaxRate,
			})
		}
		if err == nil {
			delete(s.offers, handle)
			a, offer.conn, s.receivers[handle] = offer, c, offer
		}
		c.reply(err)
	})
	if a == nil {
		return
	}
	s.relay(c, a.reverse.Load, func(e *engine.Engine, now time.Duration, m *wire.Message) {
		c.reply(receiverRequest(e, now, handle, m))
	})
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		delete(s.receivers, handle)
		e.Leave(now, handle, scmp.ApplAbort, nil)
	})
}

var errNotOffered = errors.New("the stream is no longer on offer")

func receiverRequest(e *engine.Engine, now time.Duration, handle engine.Handle, m *wire.Message) error {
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
}

// deliveryBuffer is how far a program may fall behind before it loses packets.
const deliveryBuffer = 16 << 20

// Deliver makes a connection a forward.Sink.
func (c *conn) Deliver(packet scmp.Packet) bool {
	queued, _ := c.out.Offer(packet, nil, deliveryBuffer)
	return queued
}

// Sink returns the program that holds a handle, or nil.
func (s *Server) Sink(handle engine.Handle) forward.Sink {
	if a := s.receivers[handle]; a != nil {
		return a.conn
	}
	return nil
}

// Feed has the packets of the program that holds a handle go into reverse.
func (s *Server) Feed(handle engine.Handle, reverse *forward.Stream) {
	if a := s.receivers[handle]; a != nil {
		a.reverse.Store(reverse)
	}
}
