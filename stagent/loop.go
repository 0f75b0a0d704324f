package stagent

import (
	"context"
	"time"

	"github.com/st2-net/st2/stagent/internal/control"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/gateway"
	"github.com/st2-net/st2/stagent/internal/inbox"
	"github.com/st2-net/st2/stagent/status"
)

const (
	// inputsPerFlush lets a burst of inputs share table changes and system calls.
	inputsPerFlush = 64
	sweepInterval  = time.Minute
)

// loop is the one goroutine that drives the engine and changes the host's state.
type loop struct {
	engine  *engine.Engine
	host    *host
	server  *control.Server
	gateway *gateway.Gateway
	// start carries a monotonic reading, so steps of the wall clock change nothing.
	start time.Time

	calls chan call
	// finished calls are answered after the next flush.
	finished []chan struct{}
	stop     chan context.Context
	stopped  chan struct{}

	streams map[engine.StreamID]*installed
	journal journal
	bygone  bygone
}

type call struct {
	work func(*engine.Engine, time.Duration)
	done chan struct{}
}

func newLoop(h *host, e *engine.Engine) *loop {
	l := &loop{
		engine: e, host: h, journal: journal{log: h.log}, start: time.Now(), streams: map[engine.StreamID]*installed{},
		calls: make(chan call), stop: make(chan context.Context), stopped: make(chan struct{}),
	}
	e.Count = l.Describe
	return l
}

func (l *loop) now() time.Duration { return time.Since(l.start) }

func (l *loop) run() {
	defer close(l.stopped)
	defer l.journal.endPeriod()
	timer, sweep := time.NewTimer(0), time.NewTicker(sweepInterval)
	defer sweep.Stop()
	var farewell <-chan struct{}
	for farewell == nil || !l.engine.Quiet() {
		select {
		case <-l.host.inbox.Ready:
		case c := <-l.calls:
			l.call(c)
		case <-l.host.routes.Changed():
			l.followHost()
		case <-l.host.udpChanged():
			l.host.refresh(l.setLink)
		case <-l.host.overlaysChanged:
			l.host.refresh(l.setLink)
		case n := <-l.host.notices:
			l.host.hear(n, l.engine, l.now())
		case <-l.gateway.Reported:
			l.gateway.MembersMayDiffer(l.now())
		case <-timer.C:
		case <-l.journal.periodOver:
			l.journal.endPeriod()
		case <-sweep.C:
			l.host.forgetNeighbors(l.engine.Knows)
			l.host.forgetMembers(l.engine.Knows)
			l.host.inbox.Sweep()
			l.host.checkGuards(l.setLink)
		case ctx := <-l.stop:
			farewell = ctx.Done()
		case <-farewell:
			return
		}
		l.takeWaiting()
		l.engine.Advance(l.now())
		l.gateway.Advance(l.now())
		l.flush()
		next, ok := l.engine.Deadline()
		if at, waits := l.gateway.Deadline(); waits && (!ok || at < next) {
			next, ok = at, true
		}
		if ok {
			timer.Reset(next - l.now())
		}
	}
}

func (l *loop) followHost() {
	replaced := l.host.keepDevice()
	if l.host.refresh(l.setLink); replaced {
		l.gateway.UseDevice(l.now(), l.host.device)
	}
	l.gateway.HostChanged()
}

// takeWaiting handles inputs that are ready. All HELLOs are among them, so that
// a delay of our own is not taken for a neighbor's silence.
func (l *loop) takeWaiting() {
	for _, item := range l.host.inbox.Take(inputsPerFlush) {
		l.receive(item)
	}
	for range inputsPerFlush {
		select {
		case c := <-l.calls:
			l.call(c)
		default:
			return
		}
	}
}

func (l *loop) receive(item *inbox.Item) {
	switch from, carrier, ok := l.host.identify(&item.Packet, l.engine.Knows); {
	case !ok:
	case item.OverRate:
		l.engine.Decline(l.now(), from, carrier, item.Data, l.host.config.controlRate())
	default:
		l.engine.Receive(l.now(), from, carrier, item.Data)
	}
}

func (l *loop) call(c call) {
	c.work(l.engine, l.now())
	l.finished = append(l.finished, c.done)
}

func (l *loop) setLink(link engine.Link) { l.engine.SetLink(l.now(), link) }

func (l *loop) flush() {
	for l.carryOut(l.engine.Flush()) {
	}
	for _, done := range l.finished {
		close(done)
	}
	l.finished = nil
}

// carryOut reports whether the gateway had news, to which it may have made the
// engine an answer.
func (l *loop) carryOut(out engine.Output) (again bool) {
	for _, flow := range out.Flows {
		l.install(flow)
	}
	if l.host.pathsChanged {
		l.host.pathsChanged = false
		for _, s := range l.streams {
			l.install(s.flow)
		}
	}
	l.host.send(out.Packets)
	l.host.ask(out.Questions)
	for _, event := range out.Events {
		if l.gateway.Handle(l.now(), event) {
			again = true
		} else {
			l.server.Dispatch(event)
		}
	}
	for _, note := range out.Notes {
		l.journal.write(note)
	}
	l.engine.Recycle(out)
	return again
}

// stopWhenQuiet ends the loop once nothing awaits an ACK, or ctx is done.
func (l *loop) stopWhenQuiet(ctx context.Context) {
	l.stop <- ctx
	<-l.stopped
}

// These methods make the loop a control.Agent.

func (l *loop) Do(work func(e *engine.Engine, now time.Duration)) {
	done := make(chan struct{})
	l.calls <- call{work, done}
	<-done
}

func (l *loop) Forwarding(id engine.StreamID) *forward.Stream { return &l.stream(id).Stream }

func (l *loop) Links() []status.Link {
	l.host.checkGuards(l.setLink)
	return l.host.linkStatus(l.engine)
}

func (l *loop) Overlays() []status.Overlay { return l.host.overlayStatus() }

func (l *loop) Ways() (names []string) {
	for _, link := range l.host.links {
		if l.host.configured(link) {
			names = append(names, link.Name)
		}
	}
	return names
}

func (l *loop) Describe(id engine.StreamID, stream *status.Stream) {
	s := l.stream(id)
	s.Count(stream)
	stream.Group = l.gateway.GroupOf(id, s.flow.Locals)
}

func (l *loop) Groups() []status.Group {
	// Otherwise the engine could be a step ahead of the gateway.
	l.flush()
	return l.gateway.Status()
}
