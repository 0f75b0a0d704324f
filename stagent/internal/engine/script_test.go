package engine_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// A scenario is a script that reads like the RFC's figures. Lines that start
// with a verb of actions do something, and those of checks assert something.
// A line such as
//
//	A>1 CONNECT B rvl=0 svl=4 ref=10 hid=1200
//
// expects the next message from A to 1, HELLOs aside. VLIds and References are
// labels: each must stand for one real value throughout, and no two for the
// same. "A hears accepted B" expects the next event of A's program. No message
// or event may go unmentioned, except at "settle", or in one direction before a
// line that starts with "...". Times (at=1s) count from the latest action. A
// target is a node's name, with ":SAP" if not 1, and then any source routes.
type script struct {
	*world
	t       *testing.T
	line    string
	started bool
	since   time.Duration

	sent    []*packet
	hellos  []*packet
	events  []heard
	toLose  []string
	labels  map[string]uint16
	streams map[string]opened
	handles map[string]engine.Handle
	// undecided programs neither accept nor refuse by themselves.
	undecided map[*node]bool
	answers   map[*node]engine.Answer
	// loss is the chance that any control packet is lost.
	loss float64
	feed *feed
}

type heard struct {
	engine.Event
	node *node
	at   time.Duration
}

type opened struct {
	node    *node
	id      engine.StreamID
	name    scmp.Name
	request flowspec.Request
}

// args are the words of a line after its verb.
type args struct {
	words []string
	named map[string]string
}

func play(t *testing.T, parts ...string) *script {
	t.Helper()
	s := &script{
		world: newWorld(1), t: t, labels: map[string]uint16{}, streams: map[string]opened{},
		handles: map[string]engine.Handle{}, undecided: map[*node]bool{}, answers: map[*node]engine.Answer{},
	}
	s.tamper, s.onEvent = s.record, s.program
	s.play(parts...)
	return s
}

func (s *script) play(parts ...string) {
	s.t.Helper()
	for line := range strings.Lines(strings.Join(parts, "\n")) {
		line, _, _ = strings.Cut(line, "#")
		if s.line = strings.TrimSpace(line); s.line != "" {
			s.step(strings.Fields(line))
		}
	}
	s.line = "end of the scenario"
	s.Run(20 * latency)
	s.nothingUnmentioned()
	if s.feed != nil {
		s.fail("the feed was never checked")
	}
}

func (s *script) step(words []string) {
	s.t.Helper()
	verb, a := words[0], args{named: map[string]string{}}
	for _, word := range words[1:] {
		if key, value, ok := strings.Cut(word, "="); ok && verb != "net" {
			a.named[key] = value
		} else {
			a.words = append(a.words, word)
		}
	}
	if verb == "net" {
		s.declareNetwork(a.words)
		return
	}
	s.startAgents()
	switch {
	case verb == "...":
		s.skipTo(a.words[0], a.words[1])
		s.expectMessage(a.words[0], args{a.words[1:], a.named})
	case strings.Contains(verb, ">"):
		s.expectMessage(verb, a)
	case len(a.words) > 1 && a.words[0] == "hears":
		s.expectEvent(s.node(verb), a)
	case checks[verb] != nil:
		checks[verb](s, a)
	case actions[verb] != nil:
		s.since = s.Now()
		actions[verb](s, a)
		for _, n := range s.nodes {
			if n.Engine != nil {
				n.flush()
			}
		}
	default:
		s.fail("unknown verb")
	}
}

func (s *script) fail(format string, values ...any) {
	s.t.Helper()
	var rest strings.Builder
	for _, p := range s.sent[:min(40, len(s.sent))] {
		fmt.Fprintf(&rest, "\n\t%v %s", p.sentAt-s.since, s.show(p))
	}
	for _, event := range s.events {
		fmt.Fprintf(&rest, "\n\t%v %s hears %s %v", event.at-s.since, event.node.name, eventNames[event.Kind], event.Reason)
	}
	s.t.Fatalf("%s: %s\nnot yet mentioned:%s", s.line, fmt.Sprintf(format, values...), &rest)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (s *script) succeed(err error) {
	s.t.Helper()
	if err != nil {
		s.fail("%v", err)
	}
}

// declareNetwork reads: NAME PREFIX NODE.BYTE... and settings.
func (s *script) declareNetwork(words []string) {
	net := s.network(words[0])
	for _, word := range words[1:] {
		key, value, _ := strings.Cut(word, "=")
		if s.started && key != "delay" && key != "path-mtu" {
			s.fail("the agents have already read their links")
		}
		switch key {
		case "rate":
			net.Rate = must(flowspec.ParseRate(value))
		case "mtu":
			net.MTU = must(strconv.Atoi(value))
		case "path-mtu":
			net.pathMTU = must(strconv.Atoi(value))
		case "delay":
			net.delay = must(time.ParseDuration(value))
		case "ip":
			net.Carrier = engine.IP
		case "auto":
			net.Carrier = engine.Auto
		case "peer":
			net.Carrier, net.Peer = engine.IP, true
		case "overlay":
			net.makeOverlay()
		case "multicast":
			net.Multicast = true
		case "max-precedence":
			net.MaxPrecedence = uint8(must(strconv.Atoi(value)))
		case "bridged":
			net.noNative = true
		default:
			if name, last, ok := strings.Cut(word, "."); ok && !strings.Contains(word, "/") {
				addr := netip.MustParsePrefix(words[1]).Addr().As4()
				addr[3] = byte(must(strconv.Atoi(last)))
				s.attach(s.node(name), net, netip.AddrFrom4(addr))
			}
		}
	}
}

func (s *script) startAgents() {
	if s.started {
		return
	}
	s.started = true
	for _, n := range s.nodes {
		s.startAgent(n, 0)
	}
	s.converge()
}

func (s *script) startAgent(n *node, hold time.Duration) {
	n.start(hold, func(via engine.Via, suggested uint16) uint16 {
		to := s.owner[via.Addr]
		if queue := n.proposals[to]; len(queue) > 0 {
			n.proposals[to] = queue[1:]
			return queue[0]
		}
		return suggested
	})
}

func (s *script) record(p *packet) []time.Duration {
	if i := slices.Index(s.toLose, p.from.name+">"+p.to.name+" "+p.Op.String()); i >= 0 {
		s.toLose, p.lost = slices.Delete(s.toLose, i, i+1), true
	}
	p.lost = p.lost || s.loss > 0 && s.rand.Float64() < s.loss
	if p.Op == scmp.Hello || p.Op == scmp.Ack && p.SVLId == 1 {
		s.hellos = append(s.hellos, p)
	} else {
		s.sent = append(s.sent, p)
	}
	if p.lost {
		return nil
	}
	return []time.Duration{latency + s.networks[p.To.Link].delay}
}

func (s *script) program(n *node, event engine.Event) {
	if event.Kind == engine.Offered {
		s.handles[s.targetName(event.Target)] = event.Handle
		if !s.undecided[n] {
			s.succeed(n.Accept(n.now(), event.Handle, s.answers[n]))
			n.flush()
			return
		}
	}
	if event.Kind == engine.Closed && !event.NextHop.IsValid() {
		return
	}
	s.events = append(s.events, heard{event, n, s.Now()})
}

func (s *script) nothingUnmentioned() {
	s.t.Helper()
	if len(s.sent)+len(s.events) > 0 {
		s.fail("more happened")
	}
}
