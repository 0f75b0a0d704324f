package engine_test

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/internal/engine"
)

var checks = map[string]func(*script, args){
	// settle [TIME] lets time pass, and forgives whatever was not mentioned.
	"settle": func(s *script, a args) {
		s.Run(must(time.ParseDuration(append(a.words, "100ms")[0])))
		s.sent, s.events = nil, nil
	},
	// wait TIME lets time pass, and forgives messages but not events.
	"wait": func(s *script, a args) {
		s.Run(must(time.ParseDuration(a.words[0])))
		s.sent = nil
	},
	// quiet TIME: nothing but HELLOs for that long.
	"quiet": func(s *script, a args) {
		s.Run(must(time.ParseDuration(a.words[0])))
		s.nothingUnmentioned()
	},
	// data STREAM reaches [TARGET...] [within=TIME]: each once, and no other.
	"data": func(s *script, a args) {
		want := slices.Sorted(slices.Values(a.words[2:]))
		reached := func() bool { return slices.Equal(s.reached(a.words[0]), want) }
		limit := s.since + must(time.ParseDuration(cmp.Or(a.named["within"], "0s"))) - s.Now()
		if !s.RunUntil(max(0, limit), reached) {
			s.fail("it reaches %v", s.reached(a.words[0]))
		}
	},
	// none-lost checks what "send" has sent.
	"none-lost": (*script).noneLost,
	// reply TARGET reaches [STREAM]: where its reverse stream ends.
	"reply": func(s *script, a args) {
		var want []string
		for _, stream := range a.words[2:] {
			want = append(want, fmt.Sprint(s.streams[stream].id, " from ", a.words[0]))
		}
		var got []string
		for _, end := range s.traceBack(arrival{s.owner[s.target(a.words[0]).Addr], s.handles[a.words[0]]}) {
			got = append(got, fmt.Sprint(end.Stream, " from ", s.targetName(end.Target)))
		}
		if !slices.Equal(got, want) {
			s.fail("it reaches %v", got)
		}
	},
	// copies NODE NETWORK N: how many it sends there, of one packet of each stream.
	"copies": func(s *script, a args) {
		count := 0
		for _, flow := range s.node(a.words[0]).flows {
			for _, branch := range flow.Branches {
				if branch.To.Link == s.network(a.words[1]).ID {
					count++
				}
			}
		}
		if strconv.Itoa(count) != a.words[2] {
			s.fail("it sends %d", count)
		}
	},
	// no FROM>TO [MESSAGE] [within=TIME]: none has gone unmentioned by then.
	"no": func(s *script, a args) {
		s.Run(max(0, s.since+must(time.ParseDuration(cmp.Or(a.named["within"], "100ms")))-s.Now()))
		for _, p := range s.sent {
			if strings.HasPrefix(s.show(p)+" ", strings.Join(a.words, " ")+" ") {
				s.fail("got %s", s.show(p))
			}
		}
	},
	// logs NODE WORD...: a line of its log has these words in a row.
	"logs": func(s *script, a args) {
		notes := s.node(a.words[0]).notes
		if !strings.Contains(strings.Join(notes, "\n"), strings.Join(a.words[1:], " ")) {
			s.fail("it logged %q", notes)
		}
	},
	// reserved NODE NETWORK RATE
	"reserved": func(s *script, a args) {
		got := s.node(a.words[0]).LinkStatus(s.network(a.words[1]).ID).Reserved
		if want, _ := flowspec.ParseRate(a.words[2]); got != want {
			s.fail("%d bit/s are reserved", got)
		}
	},
	// empty [NODE...]: these agents, or all, hold nothing for any stream.
	"empty": func(s *script, a args) {
		for _, n := range s.nodes {
			if n.Engine == nil || len(a.words) > 0 && !slices.Contains(a.words, n.name) {
				continue
			}
			if held := n.Holdings(); held != (engine.Holdings{}) || len(n.flows) > 0 {
				s.fail("%s holds %+v and %d flows", n.name, held, len(n.flows))
			}
		}
	},
}

func (s *script) reached(stream string) []string {
	arrivals, err := s.trace(s.streams[stream].node, s.streams[stream].id)
	s.succeed(err)
	names := []string{}
	for _, at := range arrivals {
		names = append(names, s.nameOf(at))
	}
	slices.Sort(names)
	return names
}
