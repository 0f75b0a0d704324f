package control

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/wire"
	"github.com/st2-net/st2/stagent/status"
)

const (
	// traceInterval parts the two walks whose counts are compared.
	traceInterval = time.Second
	// fewPackets may be lost by chance.
	fewPackets  = 2
	noneArrived = "none of the"
)

func (s *Server) serveTrace(c *conn, m *wire.Message) {
	steps, err := s.trace(m.Name)
	for _, step := range steps {
		c.send(&wire.Message{Op: wire.Item, Step: &step})
	}
	c.reply(err)
}

func (s *Server) trace(name string) ([]status.TraceStep, error) {
	started := time.Now()
	earlier, err := s.walk(name)
	if err != nil {
		return nil, err
	}
	// A silent agent has made the walk slow, and may have ended the stream by now.
	if slices.ContainsFunc(earlier, func(step status.TraceStep) bool { return step.State == "silent" }) {
		return compare(nil, earlier, 0), nil
	}
	if _, err := await(s, time.After(traceInterval)); err != nil {
		return nil, err
	}
	elapsed := time.Since(started)
	later, err := s.walk(name)
	if err != nil {
		return compare(nil, earlier, 0), nil //nolint:nilerr // The stream has ended meanwhile.
	}
	steps := compare(earlier, later, elapsed)
	if slices.ContainsFunc(steps, func(step status.TraceStep) bool { return strings.HasPrefix(step.Fault, noneArrived) }) {
		last, _ := s.walk(name)
		acquit(steps, last)
	}
	return steps, nil
}

// acquit clears the hops whose packets have arrived by the last walk. Agents are not
// asked at one instant, so a burst can fall between a receiver's count and its sender's.
func acquit(steps, last []status.TraceStep) {
	final := byKey(last)
	for i, step := range steps {
		if strings.HasPrefix(step.Fault, noneArrived) && final[keyOf(step)].Packets > step.Packets {
			steps[i].Fault = ""
		}
	}
}

func (s *Server) walk(name string) (steps []status.TraceStep, err error) {
	walked := make(chan []status.TraceStep, 1)
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		var ids []engine.StreamID
		if _, ids, err = passages(e, name); err == nil {
			e.Trace(now, ids[0], func(steps []status.TraceStep) { walked <- steps })
		}
	})
	if err != nil {
		return nil, err
	}
	return await(s, walked)
}

type stepKey struct {
	address netip.Addr
	depth   int
	vlid    uint16
}

func keyOf(step status.TraceStep) stepKey {
	if step.Via == nil {
		return stepKey{step.Address, step.Depth, 0}
	}
	return stepKey{step.Address, step.Depth, step.Via.VLId}
}

func byKey(steps []status.TraceStep) map[stepKey]status.TraceStep {
	found := map[stepKey]status.TraceStep{}
	for _, step := range steps {
		found[keyOf(step)] = step
	}
	return found
}

// compare gives each step of later its rate and fault.
func compare(earlier, later []status.TraceStep, elapsed time.Duration) []status.TraceStep {
	before := byKey(earlier)
	for i := range later {
		step := &later[i]
		step.Fault = stateFaults[step.State]
		if old := before[keyOf(*step)]; step.State == "answered" && old.State == "answered" && step.Packets >= old.Packets {
			step.PacketRate = float64(step.Packets-old.Packets) / elapsed.Seconds()
			step.Fault = lossBetween(old, *step)
		}
		if step.Fault == "" {
			step.Fault = looseEnds(*step)
		}
	}
	return later
}

var stateFaults = map[string]string{
	"connecting": "it has not answered the CONNECT: no agent runs there, or a firewall drops this carrier",
	"silent":     "it does not answer STATUS: it has stopped, or the hop to it drops control messages",
	"unaware":    "it does not know the stream: it has restarted, or the branch has just gone",
}

func looseEnds(step status.TraceStep) string {
	switch {
	case step.State != "answered":
	case step.UnknownHops > 0:
		return fmt.Sprintf("it did not describe %d of its next hops: control messages are being lost, or the tree is changing", step.UnknownHops)
	case len(step.Targets) > 0 && step.Targets[0].State != "accepted":
		return fmt.Sprintf("target %v:%d waits here, for a way onward or for its program's answer", step.Targets[0].Address, step.Targets[0].SAP)
	}
	return ""
}

func lossBetween(old, step status.TraceStep) string {
	var causes []string
	for _, cause := range slices.Sorted(maps.Keys(step.Drops)) {
		if step.Drops[cause] > old.Drops[cause] {
			causes = append(causes, fmt.Sprintf("%s=%d", cause, step.Drops[cause]-old.Drops[cause]))
		}
	}
	switch {
	case len(causes) > 0:
		return "it is dropping packets: " + strings.Join(causes, " ") + " during the trace"
	case step.Packets > old.Packets || old.Via == nil || step.Via == nil:
	case step.Via.Packets > old.Via.Packets+fewPackets:
		return vanished(step.Via.Packets-old.Via.Packets, "during the trace")
	case step.Packets == 0 && step.Via.Packets > fewPackets && step.Via.Packets > old.Via.Packets:
		return vanished(step.Via.Packets, "so far")
	}
	return ""
}

func vanished(packets uint64, when string) string {
	return fmt.Sprintf("%s %d packets sent to it %s arrived, though control messages do: look for a firewall or a smaller MTU on this hop", noneArrived, packets, when)
}
