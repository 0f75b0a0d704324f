package engine_test

import (
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/scmp"
)

// Failure detection (section 3.7.1; R3, R20, R22).

func TestHellosArePacedByTheShortestRecoveryTimeout(t *testing.T) {
	s := play(t, line, `listen R:1 R:2`, `quiet 5s`)
	count := func(script string) int {
		s.play(script, "settle 1s")
		s.hellos = nil
		s.play("quiet 1980ms")
		return len(s.hellos) / 2
	}
	for _, step := range []struct {
		script string
		want   int
	}{
		{"", 0}, {"open S R:1", 5}, {"open S R:2 recovery=200ms as=hasty", 50}, {"abort hasty", 5},
		{"change S recovery=1s", 10}, {"abort S", 0},
	} {
		if got := count(step.script); got != step.want {
			t.Errorf("after %q: %d HELLOs each way in two seconds, want %d", step.script, got, step.want)
		}
	}
}

// hasty is a stream across one network, whose last HELLOs have just crossed it.
const hasty = `
	listen R
	open S R recovery=200ms
	settle 1003ms
`

func TestSilenceIsCheckedWithStatusAndFailsAtTheRecoveryTimeout(t *testing.T) {
	play(t, line, hasty, `
		silence first
		S>R STATUS at=95ms
		R>S STATUS at=95ms

		# Each tells the other too, in case only one direction has failed.
		... S>R DISCONNECT R STAgentFailure at=195ms
		... R>S REFUSE R STAgentFailure     at=195ms
		S hears refused R STAgentFailure next=R
		R hears suspended STAgentFailure
		reserved S first 0
		settle
	`)
}

func TestAStatusResponseMakesUpForLostHellos(t *testing.T) {
	play(t, line, hasty, `
		lose R>S HELLO times=20
		S>R STATUS            ref=1
		R>S STATUS-RESPONSE R ref=1 rate=64k
		wait 2s
		data S reaches R
	`)
}

func TestAHopThatFailsOneWayIsEndedAtBothEnds(t *testing.T) {
	play(t, line, hasty, `
		lose S>R HELLO times=100
		lose S>R STATUS-RESPONSE times=100
		... R>S REFUSE R STAgentFailure within=200ms
		R hears suspended STAgentFailure
		S hears refused R STAgentFailure by=R
		settle
	`)
}

func TestEachStreamFailsAtItsOwnRecoveryTimeout(t *testing.T) {
	play(t, line, hasty, `
		listen R:2
		open S R:2 as=patient
		settle
		silence first
		S hears refused R STAgentFailure within=200ms
		R hears suspended STAgentFailure within=200ms
		wait 1s
		mend first
		wait 5s
		data patient reaches R:2
	`)
}

func TestRepeatedHellosKeepNoStreamAlive(t *testing.T) {
	s := play(t, line, hasty)
	var latest *packet
	for _, p := range s.hellos {
		if p.from.name == "R" {
			latest = p
		}
	}
	for i := range 20 {
		s.After(time.Duration(i)*20*time.Millisecond, func() { s.inject("R>S", latest.Message) })
	}
	s.play(`crash R`, `S hears refused R STAgentFailure within=200ms`, `settle`)
}

func TestAHelloIsAcknowledgedOnlyIfItHasAReference(t *testing.T) {
	s := play(t, line, `crash S`)
	s.inject("S>R", &scmp.Message{Op: scmp.Hello, SVLId: 1, HelloTimer: 1})
	s.inject("S>R", &scmp.Message{Op: scmp.Hello, SVLId: 1, HelloTimer: 2, Reference: 7})
	if len(s.hellos) != 1 || s.hellos[0].Op != scmp.Ack || s.hellos[0].Reference != 7 {
		t.Errorf("got %d answers, want one ACK with Reference 7", len(s.hellos))
	}
}

func TestTheRestartedBitFailsStreamsAtOnceAndLastsTenSeconds(t *testing.T) {
	s := play(t, line, `listen X`, `open S X`, `settle 5s`, `crash R`, `restart R`)
	s.hellos = nil
	s.play(`
		# R answers the next HELLO, long before RecoveryTimeout.
		S hears refused X STAgentFailure within=410ms
		X hears suspended STAgentFailure within=410ms
		no S>R STATUS
		settle 1ms
	`)
	if !slices.ContainsFunc(s.hellos, func(p *packet) bool {
		return p.from.name == "R" && p.Options == scmp.OptRestarted && p.HelloTimer < 410
	}) {
		t.Error("R sent no HELLO with the Restarted bit and a fresh timer")
	}
	s.play(`
		# S makes no stream to a neighbor whose bit is set.
		add S X
		S hears refused X RemoteRestart next=R
		quiet 9s

		add S X
		S>R CONNECT X
		R>S ERROR-IN-REQUEST RestartLocal
		S hears refused X RestartLocal by=R
		settle 1s

		add S X
		S hears accepted X
		X hears resumed
		settle
	`)
}

func TestARestartedAgentOpensNoStream(t *testing.T) {
	play(t, line, `
		restart S
		open S X
		S hears refused X RestartLocal by=S
	`)
}

func TestAConnectFromARestartedNeighborIsAnError(t *testing.T) {
	s := play(t, line, `listen R`, `crash S`)
	s.inject("S>R", &scmp.Message{Op: scmp.Hello, Options: scmp.OptRestarted, SVLId: 1, HelloTimer: 5})
	s.inject("S>R", &scmp.Message{Op: scmp.Connect, Options: scmp.OptHID, SVLId: 9, Reference: 1, HID: 50, Params: s.connectParams("R")})
	s.play(`R>S ERROR-IN-REQUEST RemoteRestart`, `empty`)
}
