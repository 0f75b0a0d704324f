package control

import (
	"fmt"

	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/wire"
)

var eventOps = map[engine.EventKind]string{
	engine.TargetAccepted:  wire.Accepted,
	engine.TargetRefused:   wire.Refused,
	engine.TargetNotified:  wire.Notified,
	engine.ChangeRequested: wire.ChangeRequested,
	engine.Offered:         wire.Offered,
	engine.Changed:         wire.Changed,
	engine.Suspended:       wire.Suspended,
	engine.Resumed:         wire.Resumed,
	engine.Disconnected:    wire.Disconnected,
	engine.Released:        wire.Released,
}

// Dispatch passes an event to the program that it is for. It runs on the
// engine's goroutine, and never waits for the program.
func (s *Server) Dispatch(event engine.Event) {
	switch {
	case event.Handle == 0 && s.pings[event.Stream] != nil:
		if event.Kind == engine.TargetAccepted || event.Kind == engine.TargetRefused {
			s.pings[event.Stream] <- event
			delete(s.pings, event.Stream)
		}
	case event.Handle == 0:
		if o := s.origins[event.Stream]; o != nil {
			o.tell(event)
		}
	case event.Kind == engine.Offered:
		if c := s.listeners[engine.SAP{NextPcol: event.Origin.NextPcol, SAP: event.Target.SAP}]; c != nil {
			s.offers[event.Handle] = &arrival{conn: c, name: event.Name, spec: event.Spec}
			c.send(eventMessage(event))
		}
	case s.receivers[event.Handle] != nil:
		s.receivers[event.Handle].tell(event)
	case event.Kind == engine.Released:
		delete(s.offers, event.Handle)
	}
}

func (o *origin) tell(event engine.Event) {
	switch {
	case event.Kind != engine.Closed:
		m := eventMessage(event)
		o.noteRefusal(event)
		o.send(m)
		o.tellWatchers(m)
	case event.NextHop.IsValid():
		o.reply(fmt.Errorf("the next hop %v did not acknowledge the end of the stream, so the targets beyond it may not have all of it", event.NextHop))
	default:
		o.reply(nil)
	}
}

func (a *arrival) tell(event engine.Event) {
	if event.Kind == engine.Changed || event.Kind == engine.Resumed {
		a.spec = event.Spec
	}
	a.send(eventMessage(event))
}

func eventMessage(event engine.Event) *wire.Message {
	m := &wire.Message{
		Op: eventOps[event.Kind], Handle: uint64(event.Handle), Options: event.Options, FlowSpec: specBytes(event.Spec),
		Reason: event.Reason, Detector: event.Detector, NextHop: event.NextHop,
	}
	if event.Kind == engine.Offered {
		m.Name, m.Origin = event.Name.String(), new(wireTarget(event.Origin.Addr, event.Origin.SAP))
	}
	if event.Target.Addr.IsValid() {
		m.Targets = []wire.Target{wireTarget(event.Target.Addr, event.Target.SAP)}
	}
	addParams(m, event.Params)
	return m
}
