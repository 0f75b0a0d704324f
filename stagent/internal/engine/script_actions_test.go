package engine_test

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// A stream is known by its origin's name, or by as=NAME if that has several.
var actions = map[string]func(*script, args){
	// listen TARGET...
	"listen": func(s *script, a args) {
		for _, t := range s.targets(a.words) {
			s.owner[t.Addr].Listen(engine.SAP{NextPcol: nextPcol, SAP: t.SAP})
		}
	},
	// undecided NODE: its program leaves offers unanswered.
	"undecided": func(s *script, a args) { s.undecided[s.node(a.words[0])] = true },
	// open NODE TARGET... [rate= min-rate= size= min-size= recovery= precedence= options= record=]
	"open": (*script).open,
	// add STREAM TARGET...
	"add": func(s *script, a args) {
		o := s.streams[a.words[0]]
		s.succeed(o.node.Add(o.node.now(), o.id, s.targets(a.words[1:])))
	},
	// drop STREAM TARGET...
	"drop": func(s *script, a args) {
		o := s.streams[a.words[0]]
		s.succeed(o.node.Drop(o.node.now(), o.id, s.targets(a.words[1:]), []byte(a.named["data"])))
	},
	// change STREAM [rate= ...]
	"change": func(s *script, a args) {
		o := s.streams[a.words[0]]
		s.succeed(o.node.Change(o.node.now(), o.id, a.request(o.request)))
	},
	"close": func(s *script, a args) {
		o := s.streams[a.words[0]]
		o.node.Close(o.node.now(), o.id, scmp.ApplDisconnect)
	},
	"abort": func(s *script, a args) {
		o := s.streams[a.words[0]]
		o.node.Close(o.node.now(), o.id, scmp.ApplAbort)
	},
	// accept TARGET, for an undecided program
	"accept": func(s *script, a args) {
		n := s.owner[s.target(a.words[0]).Addr]
		s.succeed(n.Accept(n.now(), s.handles[a.words[0]], engine.Answer{}))
	},
	// leave TARGET
	"leave": func(s *script, a args) {
		n := s.owner[s.target(a.words[0]).Addr]
		n.Leave(n.now(), s.handles[a.words[0]], scmp.ApplDisconnect, nil)
	},
	// wish TARGET rate=...: its program sends a CHANGE-REQUEST.
	"wish": func(s *script, a args) {
		n := s.owner[s.target(a.words[0]).Addr]
		s.succeed(n.RequestChange(n.now(), s.handles[a.words[0]], a.request(voice)))
	},
	// propose FROM>TO HID: the HID that FROM will pick for its next hop to TO.
	"propose": func(s *script, a args) {
		from, to := s.direction(a.words[0])
		from.proposals[to] = append(from.proposals[to], uint16(must(strconv.Atoi(a.words[1]))))
	},
	// busy NODE LOW-HIGH...: HIDs that other streams hold there.
	"busy": func(s *script, a args) {
		for _, span := range a.words[1:] {
			low, high, _ := strings.Cut(span, "-")
			for id := must(strconv.Atoi(low)); id <= must(strconv.Atoi(cmp.Or(high, low))); id++ {
				s.node(a.words[0]).Occupy(uint16(id))
			}
		}
	},
	// lose FROM>TO MESSAGE [times=N]
	"lose": func(s *script, a args) {
		for range must(strconv.Atoi(cmp.Or(a.named["times"], "1"))) {
			s.toLose = append(s.toLose, a.words[0]+" "+a.words[1])
		}
	},
	// route NODE DEST [VIA...] replaces a node's routes.
	"route": func(s *script, a args) {
		n, dest := s.node(a.words[0]), s.node(a.words[1])
		n.routes[dest] = nil
		for _, name := range a.words[2:] {
			for _, net := range n.networks {
				if addr, ok := net.addrs[s.node(name)]; ok {
					n.routes[dest] = append(n.routes[dest], engine.Via{Link: net.ID, Addr: addr})
					break
				}
			}
		}
	},
	// cut NETWORK [NODE]: the carrier goes, and all members or only NODE notice.
	"cut": func(s *script, a args) {
		var nodes []*node
		for _, name := range a.words[1:] {
			nodes = append(nodes, s.node(name))
		}
		s.setCarrier(s.network(a.words[0]), false, nodes...)
	},
	"silence": func(s *script, a args) { s.network(a.words[0]).silent = true },
	"mend": func(s *script, a args) {
		s.network(a.words[0]).silent = false
		s.setCarrier(s.network(a.words[0]), true)
	},
	"crash":   func(s *script, a args) { s.node(a.words[0]).crash() },
	"stop":    func(s *script, a args) { s.node(a.words[0]).Stop(s.node(a.words[0]).now()) },
	"restart": func(s *script, a args) { s.startAgent(s.node(a.words[0]), holdDown) },
	// start NODE: as after a clean stop.
	"start": func(s *script, a args) { s.startAgent(s.node(a.words[0]), 0) },
}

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

func (a args) request(r flowspec.Request) flowspec.Request {
	for key, value := range a.named {
		switch key {
		case "rate":
			r.Rate = must(flowspec.ParseRate(value))
		case "min-rate":
			r.MinRate = must(flowspec.ParseRate(value))
		case "size":
			r.Size = must(strconv.Atoi(value))
		case "min-size":
			r.MinSize = must(strconv.Atoi(value))
		case "recovery":
			r.Recovery = must(time.ParseDuration(value))
		case "precedence":
			r.Precedence = uint8(must(strconv.Atoi(value)))
		}
	}
	return r
}

var optionBits = map[string]uint8{"ptp": scmp.OptPTP, "no-recovery": scmp.OptNoRecovery, "timestamps": 2}

func (s *script) open(a args) {
	n := s.node(a.words[0])
	opening := engine.Opening{Request: a.request(voice), NextPcol: nextPcol, SAP: sap(9), Options: optionBits[a.named["option"]]}
	if slots := a.named["record"]; slots != "" {
		opening.Params = append(opening.Params, scmp.RecordRoute{Slots: make([]netip.Addr, must(strconv.Atoi(slots)))})
	}
	if data := a.named["data"]; data != "" {
		opening.Params = append(opening.Params, scmp.UserData(data))
	}
	id, name, err := n.Open(n.now(), opening)
	s.succeed(err)
	s.streams[cmp.Or(a.named["as"], n.name)] = opened{n, id, name, opening.Request}
	s.succeed(n.Add(n.now(), id, s.targets(a.words[1:])))
}

func (s *script) reached(stream string) []string {
	arrivals, err := s.trace(s.streams[stream].node, s.streams[stream].id)
	s.succeed(err)
	names := []string{}
	for _, got := range arrivals {
		name := "an unknown handle at " + got.node.name
		for target, handle := range s.handles {
			if handle == got.handle && s.owner[s.target(target).Addr] == got.node {
				name = target
			}
		}
		names = append(names, name)
	}
	slices.Sort(names)
	return names
}

func (s *script) direction(word string) (from, to *node) {
	a, b, _ := strings.Cut(word, ">")
	return s.node(a), s.node(b)
}
