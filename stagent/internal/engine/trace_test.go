package engine_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/status"
)

// forked is S to X by R, and to Y by R and Q.
const forked = line + `
	net third  10.0.3.0/24 R.1 Q.2
	net fourth 10.0.4.0/24 Q.1 Y.2
	listen X Y Y:2
	propose S>R 100
	propose R>X 200
	propose R>Q 300
	propose Q>Y 400
	open S X Y Y:2 recovery=20s
	settle
`

func (s *script) traceFrom(from string) (steps []status.TraceStep) {
	s.t.Helper()
	n, calls := s.node(from), 0
	n.Trace(n.now(), n.Named(s.streams["S"].name)[0], func(got []status.TraceStep) { steps, calls = got, calls+1 })
	n.flush()
	if s.Run(30 * time.Second); calls != 1 {
		s.t.Fatalf("the trace ended %d times", calls)
	}
	return steps
}

func (s *script) expectTrace(from, want string) {
	s.t.Helper()
	var got []string
	for _, step := range s.traceFrom(from) {
		text := fmt.Sprintf("%d:%s %s", step.Depth, s.owner[step.Address].name, step.State)
		if step.Via != nil {
			text += fmt.Sprintf(" %s/%d/%d", step.Via.Link, step.Via.HID, step.HID)
		}
		for _, t := range step.Targets {
			text += fmt.Sprintf(" %s:%d", s.owner[t.Address].name, t.SAP)
		}
		got = append(got, text)
	}
	if text := strings.Join(got, ", "); text != want {
		s.t.Errorf("from %s the trace is\n%s, want\n%s", from, text, want)
	}
}

const (
	upToR     = "0:S answered, 1:R answered first/100/100, "
	branchX   = "2:X answered second/200/200 X:1"
	branchY   = "2:Q answered third/300/300, 3:Y answered fourth/400/400 Y:1 Y:2"
	wholeTree = upToR + branchX + ", " + branchY
)

func TestATraceShowsThePathFromTheOriginAndTheTreeBeyond(t *testing.T) {
	s := play(t, forked)
	for from, want := range map[string]string{"S": wholeTree, "R": wholeTree, "X": upToR + branchX, "Q": upToR + branchY, "Y": upToR + branchY} {
		s.expectTrace(from, want)
	}
	s.loss = 0.05
	s.expectTrace("S", wholeTree)
}

func TestATraceStopsAtASilentAgentWithoutFloodingIt(t *testing.T) {
	s := play(t, forked)
	s.node("Y").crash()
	s.expectTrace("S", upToR+branchX+", 2:Q answered third/300/300, 3:Y silent fourth/400/0 Y:1 Y:2")
	questions := map[uint16]bool{}
	for _, p := range s.sent {
		if p.to.name == "Y" && p.Op == scmp.Status && p.Options&scmp.OptQuery != 0 {
			questions[p.Reference] = true
		}
	}
	if len(questions) != 1 {
		t.Errorf("one question became %d", len(questions))
	}
}

func TestATraceEndsAtAnAgentThatKnowsOnlyTheRFC(t *testing.T) {
	s := play(t, forked)
	s.tamper = func(p *packet) []time.Duration {
		if p.to.name == "Q" && p.Op == scmp.Status {
			p.Params = p.Params[:1]
			p.Bytes = must(p.AppendBinary(nil))
		}
		return s.record(p)
	}
	s.expectTrace("S", upToR+branchX+", 2:Q opaque third/300/300 Y:1 Y:2")
}

func TestATraceCarriesCountsAndLeavesRoundTripsAlone(t *testing.T) {
	s := play(t, forked)
	s.node("Y").Count = func(_ engine.StreamID, stream *status.Stream) {
		stream.Packets, stream.Drops = 1<<40, map[string]uint64{}
		for i := range uint64(40) {
			stream.Drops[fmt.Sprint("cause_", i)] = i
		}
	}
	origin := s.node("S")
	before := origin.Neighbors(origin.now())[0].RoundTrip
	last := s.traceFrom("S")[4]
	if last.Packets != 1<<40 || last.Drops["cause_39"] != 39 || len(last.Drops) >= 40 || last.Rate != 64e3 {
		t.Errorf("got %+v", last)
	}
	if after := origin.Neighbors(origin.now())[0].RoundTrip; after != before {
		t.Errorf("the round trip to R went from %v to %v ms", before, after)
	}
}

func TestATraceCountsTheTargetsThatItHasNoRoomFor(t *testing.T) {
	var targets string
	for sap := range 300 {
		targets += fmt.Sprintf(" X:%d", sap+1)
	}
	last := play(t, line, "listen"+targets, "open S"+targets, "settle").traceFrom("S")[2]
	if last.MoreTargets == 0 || len(last.Targets)+last.MoreTargets != 300 {
		t.Errorf("got %d targets and %d more", len(last.Targets), last.MoreTargets)
	}
}

func TestEachCarrierOfTheFirstHopIsTried(t *testing.T) {
	s := play(t, line, "listen X")
	try := func(dest string) (hop *status.FirstHop) {
		n := s.node("S")
		n.TryCarriers(n.now(), netip.MustParseAddr(dest), func(got *status.FirstHop) { hop = got })
		n.flush()
		s.Run(2 * time.Second)
		return hop
	}
	if hop := try("10.0.2.2"); hop.Address.String() != "10.0.1.2" || !hop.Carriers[0].Answered || hop.Carriers[0].RoundTrip != 2*latency.Seconds()*1000 {
		t.Errorf("got %+v", hop)
	}
	if s.node("R").crash(); try("10.0.2.2").Carriers[0].Answered {
		t.Error("a dead agent answered")
	}
	if hop := try("10.0.1.1"); hop != nil {
		t.Errorf("the way to this host is by %+v", hop)
	}
}

func TestATraceSaysWhatItCouldNotLearn(t *testing.T) {
	s := play(t, forked)
	s.tamper = func(p *packet) []time.Duration {
		data, _ := scmp.Find[scmp.UserData](p.Message)
		switch {
		case string(data) == "st2q\x00\x01" && p.to.name == "Q":
			return nil
		case p.from.name == "X" && p.Op == scmp.StatusResponse:
			p.Op, p.Options, p.HID, p.Reason, p.Params = scmp.ErrorInRequest, 0, 0, scmp.ParmValueBad, p.Params[:1]
			p.Bytes = must(p.AppendBinary(nil))
		}
		return s.record(p)
	}
	if steps := s.traceFrom("S"); len(steps) != 4 || steps[2].State != "opaque" || steps[3].UnknownHops != 1 {
		t.Errorf("got %+v", steps)
	}
}

func TestANextHopIsNotToldOfAnotherBranchsDrops(t *testing.T) {
	s := play(t, forked)
	s.node("R").Count = func(_ engine.StreamID, stream *status.Stream) {
		stream.Drops = map[string]uint64{"too_big": 5, "over_rate": 1}
		stream.NextHops[1].Drops = map[string]uint64{"too_big": 5}
	}
	if x, y := s.traceFrom("X")[1].Drops, s.traceFrom("Y")[1].Drops; len(x) != 1 || x["over_rate"] != 1 || y["too_big"] != 5 {
		t.Errorf("X is told of %v, and Y of %v", x, y)
	}
}

// FuzzTrace has R send any text in its answers, and be asked any question.
func FuzzTrace(f *testing.F) {
	f.Add("hops=2&from=10.0.1.1&targets=1", "\x00\x01\x00\x00")
	f.Add("hops=3&vlid=4&to=10.0.2.2&-too_big=1&waiting=9", "\x00\x00")
	f.Fuzz(func(t *testing.T, answer, question string) {
		if max(len(answer), len(question)) > scmp.MaxUserData-4 {
			return
		}
		s := play(t, forked)
		s.tamper = func(p *packet) []time.Duration {
			for i, param := range p.Params {
				if _, ok := param.(scmp.UserData); ok && p.from.name == "R" && p.Op == scmp.StatusResponse {
					p.Params[i] = scmp.UserData("st2s" + answer)
				} else if ok && p.from.name == "X" && p.Op == scmp.Status {
					p.Params[i] = scmp.UserData("st2q" + question)
				}
			}
			p.Bytes = must(p.AppendBinary(nil))
			return s.record(p)
		}
		s.traceFrom("Q")
		s.traceFrom("S")
		s.traceFrom("X")
		s.tamper = s.record
		s.expectTrace("S", wholeTree)
	})
}
