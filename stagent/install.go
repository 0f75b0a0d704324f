package stagent

import (
	"cmp"

	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
)

// installed is a stream in the data path, and the entry it was built from.
type installed struct {
	forward.Stream
	flow engine.Flow
}

// install joins an entry of the engine's to the host's sockets and to programs.
func (l *loop) install(flow engine.Flow) {
	s := l.stream(flow.Stream)
	l.host.regroup(s.flow, flow)
	if forth := l.streams[flow.ReverseOf]; forth != nil {
		forth.CountReverse(&s.Stream, !flow.Gone)
	}
	if s.flow = flow; flow.Gone {
		l.bygone.add(s)
		l.host.table.Remove(&s.Stream)
		delete(l.streams, flow.Stream)
		return
	}
	rules := l.host.rules(flow)
	for _, handle := range flow.Locals {
		if sink := cmp.Or(l.server.Sink(handle), l.gateway.Sink(handle)); sink != nil {
			rules.Sinks = append(rules.Sinks, sink)
		}
	}
	if flow.Return != nil {
		if sink := l.server.ReturnSink(*flow.Return); sink != nil {
			rules.Sinks = append(rules.Sinks, sink)
		}
	}
	l.host.table.Set(&s.Stream, rules)
	if flow.Feeder != 0 {
		l.server.Feed(flow.Feeder, &s.Stream)
	}
}

func (l *loop) stream(id engine.StreamID) *installed {
	if l.streams[id] == nil {
		l.streams[id] = &installed{flow: engine.Flow{Stream: id}}
	}
	return l.streams[id]
}
