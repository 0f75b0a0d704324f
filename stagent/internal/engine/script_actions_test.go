package engine_test

import (
	"cmp"
	"net/netip"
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
	// answers NODE [data= max-rate= tsr= pays=]: how its program accepts.
	"answers": func(s *script, a args) {
		answer := engine.Answer{UserData: []byte(a.named["data"]), Timestamps: uint8(a.number("tsr")), Pays: a.named["pays"] == "true"}
		if rate := a.named["max-rate"]; rate != "" {
			answer.MaxRate = must(flowspec.ParseRate(rate))
		}
		s.answers[s.node(a.words[0])] = answer
	},
	// limit NODE [streams= targets= pending=]
	"limit": func(s *script, a args) {
		s.node(a.words[0]).Limits = engine.Limits{Streams: a.number("streams"), Targets: a.number("targets"), Pending: a.number("pending")}
	},
	// open NODE TARGET... [rate= min-rate= size= min-size= recovery= max-delay= precedence= charge=]
	// [option= tsp= record= data= reverse= group= rgroup= over=]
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
	// change STREAM [TARGET...] [rate= ...]
	"change": func(s *script, a args) {
		o := s.streams[a.words[0]]
		s.succeed(o.node.Change(o.node.now(), o.id, a.request(o.request), s.targets(a.words[1:])...))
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
		s.succeed(n.Accept(n.now(), s.handles[a.words[0]], s.answers[n]))
	},
	// leave TARGET [data=]
	"leave": func(s *script, a args) {
		n := s.owner[s.target(a.words[0]).Addr]
		n.Leave(n.now(), s.handles[a.words[0]], scmp.ApplDisconnect, []byte(a.named["data"]))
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
	"busy": func(s *script, a args) { eachHID(a.words[1:], s.node(a.words[0]).Occupy) },
	"free": func(s *script, a args) { eachHID(a.words[1:], s.node(a.words[0]).Vacate) },
	// request-hid NODE STREAM hid=: it asks its previous hop for another.
	"request-hid": func(s *script, a args) {
		n := s.node(a.words[0])
		s.succeed(n.RequestHID(n.now(), n.Named(s.streams[a.words[1]].name)[0], uint16(a.number("hid"))))
	},
	// next-group NODE ADDRESS: the multicast address that it will pick.
	"next-group": func(s *script, a args) {
		b := netip.MustParseAddr(a.words[1]).As4()
		s.node(a.words[0]).NextGroup(uint16(b[2])<<8 | uint16(b[3]))
	},
	// deaf NODE: multicast stops reaching it.
	"deaf": func(s *script, a args) { s.node(a.words[0]).deaf = true },
	// send STREAM to TARGET...: data flows until "none-lost".
	"send": (*script).send,
	// lossy percent=: so many of all control packets are lost.
	"lossy": func(s *script, a args) { s.loss = float64(a.number("percent")) / 100 },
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

func eachHID(spans []string, do func(uint16)) {
	for _, span := range spans {
		low, high, _ := strings.Cut(span, "-")
		for id := must(strconv.Atoi(low)); id <= must(strconv.Atoi(cmp.Or(high, low))); id++ {
			do(uint16(id))
		}
	}
}

// number is 0 if key is not given.
func (a args) number(key string) int { return must(strconv.Atoi(cmp.Or(a.named[key], "0"))) }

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
		case "max-delay":
			r.MaxDelay = must(time.ParseDuration(value))
		case "charge":
			r.ReverseCharge = value == "true"
		case "precedence":
			r.Precedence = uint8(must(strconv.Atoi(value)))
		}
	}
	return r
}

var optionBits = map[string]uint8{"ptp": scmp.OptPTP, "no-recovery": scmp.OptNoRecovery}

// group reads RELATION[/SUBGROUP]. All of a script's streams are in one group.
func group(word string) scmp.Group {
	relation, subgroup, _ := strings.Cut(word, "/")
	kind := map[string]uint16{"share": engine.ShareBandwidth, "together": engine.PreemptTogether, "unknown": 77}[relation]
	id := must(strconv.Atoi(cmp.Or(subgroup, "1")))
	return scmp.Group{Name: foreignName, Relations: []scmp.Relation{{SubGroup: uint16(id), Kind: kind}}}
}

func (s *script) open(a args) {
	n := s.node(a.words[0])
	opening := engine.Opening{Request: a.request(voice), NextPcol: nextPcol, SAP: sap(9), Over: a.named["over"], Options: optionBits[a.named["option"]] | uint8(a.number("tsp"))}
	if rate := a.named["reverse"]; rate != "" {
		opening.Reverse = &flowspec.Request{Rate: must(flowspec.ParseRate(rate)), Size: voice.Size}
	}
	if word := a.named["group"]; word != "" {
		opening.Params = append(opening.Params, group(word))
	}
	if word := a.named["rgroup"]; word != "" {
		opening.Params = append(opening.Params, scmp.RGroup(group(word)))
	}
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
