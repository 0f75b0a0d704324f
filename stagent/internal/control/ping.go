package control

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/wire"
	"github.com/st2-net/st2/stagent/status"
)

// A ping is a stream that asks for no packets, to a SAP at which nobody listens. It
// goes the way that a real one would and reserves nothing, and any RFC 1190 agent
// answers it: with SAPUnknown if it has the address, or else with the obstacle.

// pingProtocol is reserved, so no program has it.
const pingProtocol = 255

var (
	pingRequest = flowspec.Request{Rate: 8000, Size: 8}
	errStopping = errors.New("the agent is stopping")
)

func (s *Server) ping(m *wire.Message) (*status.Ping, error) {
	if len(m.Targets) != 1 {
		return nil, errors.New("a ping takes one target")
	}
	result := &status.Ping{Address: m.Targets[0].Address.Unmap()}
	answers, firstHop := make(chan engine.Event, 1), make(chan *status.FirstHop, 1)
	var id engine.StreamID
	var err error
	started := time.Now()
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		opening := engine.Opening{Request: pingRequest, NextPcol: pingProtocol, SAP: sapBytes(0), Toward: result.Address, Empty: true}
		if id, _, err = e.Open(now, opening); err == nil {
			s.pings[id] = answers
			err = e.Add(now, id, []scmp.Target{{Addr: result.Address, SAP: sapBytes(0)}})
		}
	})
	defer s.agent.Do(func(e *engine.Engine, now time.Duration) {
		delete(s.pings, id)
		e.Close(now, id, scmp.ApplAbort)
	})
	if err != nil {
		return nil, err
	}
	answer, err := await(s, answers)
	if err != nil {
		return nil, err
	}
	if result.Reached = answer.Kind == engine.TargetAccepted || answer.Reason == scmp.SAPUnknown; result.Reached {
		result.RoundTrip = time.Since(started).Seconds() * 1000
	} else {
		result.Reason, result.Agent, result.NextHop, result.Fault = answer.Reason.String(), answer.Detector, answer.NextHop, obstacle(answer)
	}
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		e.TryCarriers(now, result.Address, func(hop *status.FirstHop) { firstHop <- hop })
	})
	result.FirstHop, err = await(s, firstHop)
	return result, err
}

func obstacle(refusal engine.Event) string {
	text := fmt.Sprintf("%v (%s), from agent %v", refusal.Reason, refusal.Reason.Meaning(), refusal.Detector)
	if refusal.NextHop != (netip.Addr{}) {
		text += fmt.Sprintf(", about its next hop %v", refusal.NextHop)
	}
	if said := eventMessage(refusal).UserData; len(said) > 0 {
		text += fmt.Sprintf(", saying %q", said)
	}
	return text
}

// await takes what the engine will deliver, within the time that its timers allow.
func await[T any](s *Server, result <-chan T) (value T, err error) {
	select {
	case value = <-result:
		return value, nil
	case <-s.closed:
		return value, errStopping
	}
}
