package control

import (
	"fmt"
	"net/netip"

	"github.com/st2-net/st2/scmp"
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
	var c *conn
	switch {
	case event.Handle == 0:
		c = s.origins[event.Stream]
	case event.Kind == engine.Offered:
		c = s.listeners[engine.SAP{NextPcol: event.Origin.NextPcol, SAP: event.Target.SAP}]
		s.offers[event.Handle] = c
	default:
		if c = s.receivers[event.Handle]; event.Kind == engine.Released {
			delete(s.offers, event.Handle)
		}
	}
	switch {
	case c == nil:
	case event.Kind != engine.Closed:
		c.send(eventMessage(event))
	case event.NextHop.IsValid():
		c.reply(fmt.Errorf("the next hop %v did not acknowledge the end of the stream, so the targets beyond it may not have all of it", event.NextHop))
	default:
		c.reply(nil)
	}
}

func eventMessage(event engine.Event) *wire.Message {
	m := &wire.Message{
		Op: eventOps[event.Kind], Handle: uint64(event.Handle), Options: event.Options,
		Reason: event.Reason, Detector: event.Detector, NextHop: event.NextHop,
	}
	if event.Kind == engine.Offered {
		m.Name, m.Origin = event.Name.String(), new(wireTarget(event.Origin.Addr, event.Origin.SAP))
	}
	if event.Target.Addr.IsValid() {
		m.Targets = []wire.Target{wireTarget(event.Target.Addr, event.Target.SAP)}
	}
	// An event without a FlowSpec has one of version 0, which encodes to nothing.
	m.FlowSpec, _ = event.Spec.AppendBinary(nil)
	for _, p := range event.Params {
		if data, ok := p.(scmp.UserData); ok {
			m.UserData = data
		}
	}
	return m
}

func connectParams(m *wire.Message) []scmp.Param {
	var params []scmp.Param
	if len(m.UserData) > 0 {
		params = append(params, scmp.UserData(m.UserData))
	}
	return params
}

func targetsIn(m *wire.Message) []scmp.Target {
	targets := make([]scmp.Target, len(m.Targets))
	for i, t := range m.Targets {
		targets[i] = scmp.Target{Addr: t.Address.Unmap(), SAP: sapBytes(t.SAP)}
	}
	return targets
}

func sapBytes(sap uint16) string { return string([]byte{byte(sap >> 8), byte(sap)}) }

func wireTarget(addr netip.Addr, sap string) wire.Target {
	return wire.Target{Address: addr, SAP: engine.SAPNumber(sap)}
}
