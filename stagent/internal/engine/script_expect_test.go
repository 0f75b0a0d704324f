package engine_test

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

const expectLimit = time.Minute

var eventNames = map[engine.EventKind]string{
	engine.TargetAccepted: "accepted", engine.TargetRefused: "refused", engine.TargetNotified: "notified",
	engine.ChangeRequested: "wish", engine.Offered: "offered", engine.Changed: "changed", engine.Suspended: "suspended",
	engine.Closed: "unconfirmed", engine.Resumed: "resumed", engine.Disconnected: "disconnected", engine.Released: "released",
}

// show writes a message as a script would, without its fields.
func (s *script) show(p *packet) string {
	words := []string{p.from.name + ">" + p.to.name, p.Op.String()}
	if p.Op == scmp.HIDChange {
		words[1] += map[uint8]string{scmp.OptAdd: "-ADD", scmp.OptDelete: "-DELETE"}[p.Options]
	}
	for _, t := range p.Targets() {
		words = append(words, s.targetName(t))
	}
	if p.Reason != scmp.NoError {
		words = append(words, p.Reason.String())
	}
	if p.lost {
		words = append(words, "lost")
	}
	return strings.Join(words, " ")
}

// skipTo forgives the messages in one direction that precede the next op.
func (s *script) skipTo(direction, op string) {
	s.t.Helper()
	from, to := s.direction(direction)
	found := func() bool {
		for {
			i := slices.IndexFunc(s.sent, func(p *packet) bool { return p.from == from && p.to == to })
			if i < 0 || strings.Fields(s.show(s.sent[i]))[1] == op {
				return i >= 0
			}
			s.sent = slices.Delete(s.sent, i, i+1)
		}
	}
	if !s.RunUntil(expectLimit, found) {
		s.fail("none was sent")
	}
}

func (s *script) expectMessage(direction string, a args) {
	s.t.Helper()
	from, to := s.direction(direction)
	next := func() int {
		return slices.IndexFunc(s.sent, func(p *packet) bool { return p.from == from && p.to == to })
	}
	if !s.RunUntil(expectLimit, func() bool { return next() >= 0 }) {
		s.fail("nothing was sent")
	}
	p := s.sent[next()]
	if got := s.show(p); got != direction+" "+strings.Join(a.words, " ") {
		s.fail("got %s", got)
	}
	// An acknowledgment repeats a Reference that its receiver chose.
	refOwner := from
	if slices.Contains([]scmp.Op{scmp.Ack, scmp.HIDApprove, scmp.HIDReject, scmp.StatusResponse, scmp.ErrorInRequest, scmp.ErrorInResponse}, p.Op) {
		refOwner = to
	}
	spec, _ := scmp.Find[scmp.FlowSpec](p.Message)
	nextHop, _ := scmp.Find[scmp.NextHop](p.Message)
	facts := s.facts(spec.Spec, p.Detector, nextHop.Addr, p.Options, p.Params)
	facts["hid"], facts["carrier"] = strconv.Itoa(int(p.HID)), p.Carrier.String()
	facts["ip-route"] = s.routeName(p.Route)
	if p.Op == scmp.Connect && p.Options&scmp.OptHID == 0 {
		facts["hid"] = "none"
	}
	for key, want := range a.named {
		switch key {
		case "rvl":
			s.label("VLId at "+to.name, want, p.RVLId)
		case "svl":
			s.label("VLId at "+from.name, want, p.SVLId)
		case "ref":
			s.label("Reference at "+refOwner.name, want, p.Reference)
		case "lnk":
			s.label("Reference at "+to.name, want, p.LnkReference)
		default:
			s.compare(key, want, facts, p.sentAt)
		}
	}
	s.sent = slices.Delete(s.sent, next(), next()+1)
}

// label ties a figure's number to a real one. Only 0 stands for itself.
func (s *script) label(kind, label string, value uint16) {
	s.t.Helper()
	if (label == "0") != (value == 0) {
		s.fail("%s is %d", kind, value)
	}
	key := kind + " " + label
	for other, taken := range s.labels {
		if strings.HasPrefix(other, kind+" ") && (other == key) != (taken == value) {
			s.fail("%s is %d, but %s is %d", key, value, other, taken)
		}
	}
	s.labels[key] = value
}

func (s *script) expectEvent(n *node, a args) {
	s.t.Helper()
	next := func() int { return slices.IndexFunc(s.events, func(event heard) bool { return event.node == n }) }
	if !s.RunUntil(expectLimit, func() bool { return next() >= 0 }) {
		s.fail("it heard nothing")
	}
	event := s.events[next()]
	got := []string{"hears", eventNames[event.Kind]}
	if event.Kind < engine.Closed {
		got = append(got, s.targetName(event.Target))
	}
	if event.Reason != scmp.NoError {
		got = append(got, event.Reason.String())
	}
	if !slices.Equal(got, a.words) {
		s.fail("it %s", strings.Join(got, " "))
	}
	for key, want := range a.named {
		s.compare(key, want, s.facts(event.Spec, event.Detector, event.NextHop, event.Options, event.Params), event.at)
	}
	s.events = slices.Delete(s.events, next(), next()+1)
}

// facts are the fields that messages and events have in common.
func (s *script) facts(spec flowspec.Spec, detector, nextHop netip.Addr, options uint8, params []scmp.Param) map[string]string {
	facts := map[string]string{
		"size": strconv.Itoa(spec.Size()), "best-effort": strconv.FormatBool(spec.BestEffort()),
		"by": s.nodeNames([]netip.Addr{detector}), "next": s.nodeNames([]netip.Addr{nextHop}),
		"delay": fmt.Sprint(spec.AccdMeanDelay, "ms"), "charge": strconv.FormatBool(spec.ReverseCharge()),
		"tsp": strconv.Itoa(int(options & scmp.OptTimestamps)), "tsr": strconv.Itoa(int(options & scmp.OptTimestamps)),
	}
	if spec != (flowspec.Spec{}) {
		facts["rate"] = spec.Rate().String()
	}
	for name, bit := range optionBits {
		if options&bit != 0 {
			facts["option"] = name
		}
	}
	for _, p := range params {
		switch p := p.(type) {
		case scmp.FreeHIDs:
			facts["free"] = fmt.Sprintf("%d:%X", p.Base, p.Mask[:4])
		case scmp.UserData:
			facts["data"] = string(p)
		case scmp.RecordRoute:
			facts["route"] = s.nodeNames(p.Slots[:p.Used])
		case scmp.MulticastAddress:
			facts["mcast"] = fmt.Sprintf("%v,%X", p.IP, p.Local)
		case scmp.Group:
			facts["relation"] = strconv.Itoa(int(p.Relations[0].Kind))
		case scmp.RFlowSpec:
			facts["reverse"] = p.Rate().String()
		case scmp.RName:
			facts["rname"] = s.nodeNames([]netip.Addr{p.Addr})
		}
	}
	return facts
}

func (s *script) compare(key, want string, facts map[string]string, at time.Duration) {
	s.t.Helper()
	switch key {
	case "at":
		// A few hops' latency is allowed for.
		if late := at - s.since - must(time.ParseDuration(want)); late < 0 || late > 20*latency {
			s.fail("it happened at %v", at-s.since)
		}
		return
	case "within":
		if at-s.since > must(time.ParseDuration(want)) {
			s.fail("it happened at %v", at-s.since)
		}
		return
	case "says":
		if !strings.Contains(facts["data"], want) {
			s.fail("it says %q", facts["data"])
		}
		return
	case "rate", "reverse":
		if want != "none" {
			want = must(flowspec.ParseRate(want)).String()
		}
	}
	if cmp.Or(facts[key], "none") != want {
		s.fail("%s is %q", key, facts[key])
	}
}
