package engine

import (
	"bytes"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/status"
)

const (
	// traceWindow is how many questions a trace has on their way at once.
	traceWindow   = 8
	tracePatience = 3 * time.Second
	// traceResend is the least wait for an answer that may come from many hops away.
	traceResend = 250 * time.Millisecond
	// These end a trace that a faulty agent would keep going.
	maxTraceDepth     = 100
	maxTraceQuestions = 20_000
	longestTrace      = 20 * time.Second
)

// trace walks a stream from this agent: up to its origin, and down every branch.
type trace struct {
	stream   *stream
	top      *traced
	queue    []func()
	inFlight int
	asked    int
	ends     time.Duration
	done     func([]status.TraceStep)
}

// traced is an agent on the way. path leads to it.
type traced struct {
	status.TraceStep
	path []uint16
	next []*traced
}

// Trace asks each agent of a stream for its state, and then calls done with them,
// each ahead of its next hops. done must not call the engine.
func (e *Engine) Trace(now time.Duration, id StreamID, done func([]status.TraceStep)) {
	e.now = now
	s := e.streams.get(id)
	if s == nil {
		done(nil)
		return
	}
	t := &trace{stream: s, top: &traced{TraceStep: status.TraceStep{Address: s.name.Addr, Here: true}}, ends: now + longestTrace, done: done}
	if s.up != nil {
		t.top.Address = e.Network.Source(s.up.neighbor.Via)
	}
	e.visit(t, t.top, nil)
	e.pursue(t)
}

// visit asks about an agent. On the way up, below is the one that it sends to.
func (e *Engine) visit(t *trace, agent, below *traced) {
	agent.State = "silent"
	e.enqueue(t, traceQuestion{0, agent.path}, func(reply *scmp.Message) {
		facts := agent.read(reply)
		if from, err := netip.ParseAddr(facts.Get("from")); err == nil && agent == t.top {
			t.top = &traced{TraceStep: status.TraceStep{Address: from}, path: append(slices.Clone(agent.path), upward), next: []*traced{agent}}
			e.visit(t, t.top, agent)
		}
		claimed := int(min(number(facts, "hops"), maxTraceQuestions))
		hops := min(claimed, max(0, maxTraceQuestions-t.asked))
		if below != nil {
			hops = min(hops, 1)
		} else {
			agent.next, agent.UnknownHops = make([]*traced, hops), claimed
		}
		for i := range hops {
			e.enqueue(t, traceQuestion{uint16(i + 1), agent.path}, func(reply *scmp.Message) {
				switch facts := factsIn(reply); {
				case facts == nil:
				case below != nil:
					below.Via = hopIn(reply, facts)
				default:
					agent.next[i] = e.follow(t, agent, reply, facts)
					agent.UnknownHops--
				}
			})
		}
	})
}

// follow goes on to a next hop. Until that answers, its targets are all that lie beyond.
func (e *Engine) follow(t *trace, agent *traced, reply *scmp.Message, facts url.Values) *traced {
	via := hopIn(reply, facts)
	next := &traced{TraceStep: status.TraceStep{Address: via.Address, Via: via, State: "connecting"}, path: append(slices.Clone(agent.path), via.VLId)}
	if next.readTargets(reply, facts); via.VLId != 0 {
		e.visit(t, next, nil)
	}
	return next
}

// enqueue has then called with the answer to q, or with nil if there is none.
func (e *Engine) enqueue(t *trace, q traceQuestion, then func(reply *scmp.Message)) {
	if t.asked++; t.asked > maxTraceQuestions || len(q.path) > maxTraceDepth {
		return
	}
	t.queue = append(t.queue, func() {
		if len(q.path) == 0 {
			then(e.account(t.stream, nil, q.item))
			return
		}
		v := e.linkOnPath(t.stream, q.path[0])
		if v == nil || e.now > t.ends {
			then(nil)
			return
		}
		// A link that closes takes its requests with it, unannounced, so the trace keeps its own time.
		var patience *timer
		end := func(reply *scmp.Message) {
			e.stop(&patience)
			t.inFlight--
			then(reply)
			e.pursue(t)
		}
		t.inFlight++
		r := e.request(v, traceQuestion{q.item, q.path[1:]}.message(), end)
		e.after(&patience, tracePatience, func() {
			e.finish(r)
			end(nil)
		})
	})
}

func (e *Engine) pursue(t *trace) {
	for len(t.queue) > 0 && t.inFlight < traceWindow {
		ask := t.queue[0]
		t.queue = t.queue[1:]
		ask()
	}
	if t.inFlight == 0 {
		t.done(t.top.list(nil, 0))
	}
}

func (agent *traced) list(steps []status.TraceStep, depth int) []status.TraceStep {
	if agent.Depth = depth; agent.Targets == nil {
		agent.Targets = []status.Target{}
	}
	steps = append(steps, agent.TraceStep)
	for _, next := range agent.next {
		if next != nil {
			steps = next.list(steps, depth+1)
		}
	}
	return steps
}

// read takes what an agent says of itself.
func (agent *traced) read(reply *scmp.Message) url.Values {
	if reply == nil {
		return nil
	}
	spec, known := scmp.Find[scmp.FlowSpec](reply)
	agent.HID, agent.Rate, agent.Size, agent.Precedence = reply.HID, spec.Rate(), spec.Size(), spec.Precedence
	agent.Delay = spec.AccdMeanDelay
	facts := factsIn(reply)
	switch {
	case facts != nil:
		agent.State, agent.Packets, agent.Drops = "answered", number(facts, "packets"), dropsIn(facts)
		agent.readTargets(reply, facts)
	case known || reply.Op != scmp.StatusResponse:
		agent.State = "opaque"
	default:
		agent.State = "unaware"
	}
	return facts
}

func (agent *traced) readTargets(reply *scmp.Message, facts url.Values) {
	agent.Targets = nil
	waiting := number(facts, "waiting")
	for i, t := range reply.Targets() {
		target := status.Target{Address: t.Addr, SAP: SAPNumber(t.SAP), State: "accepted"}
		if uint64(i) < waiting {
			target.State = "pending"
		}
		agent.Targets = append(agent.Targets, target)
	}
	agent.MoreTargets = max(0, int(min(number(facts, "targets"), 1<<30))-len(agent.Targets))
}

func factsIn(reply *scmp.Message) url.Values {
	if reply == nil || reply.Op != scmp.StatusResponse {
		return nil
	}
	data, _ := scmp.Find[scmp.UserData](reply)
	text, ok := bytes.CutPrefix(data, []byte(accountMagic))
	if !ok {
		return nil
	}
	// What cannot be read is left out.
	facts, _ := url.ParseQuery(string(text))
	return facts
}

func number(facts url.Values, key string) uint64 {
	n, _ := strconv.ParseUint(facts.Get(key), 10, 64)
	return n
}

func dropsIn(facts url.Values) map[string]uint64 {
	drops := map[string]uint64{}
	for key := range facts {
		if cause, ok := strings.CutPrefix(key, "-"); ok {
			drops[cause] = number(facts, key)
		}
	}
	return drops
}

func hopIn(reply *scmp.Message, facts url.Values) *status.Hop {
	to, _ := netip.ParseAddr(facts.Get("to"))
	return &status.Hop{
		Address: to.WithZone(""), Link: facts.Get("link"), Carrier: facts.Get("carrier"), HID: reply.HID, VLId: uint16(number(facts, "vlid")),
		Reserved: flowspec.Rate(number(facts, "reserved")), Unreserved: !facts.Has("reserved"), Packets: number(facts, "packets"), Drops: dropsIn(facts),
	}
}
