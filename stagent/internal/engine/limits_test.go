package engine_test

import (
	"strings"
	"testing"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// What an agent does at its limits. Each refusal names the setting.

func TestStreamsBeyondTheLimitAreRefusedUntilOneEnds(t *testing.T) {
	play(t, line, `
		limit R streams=1
		listen X X:2 X:3
		open S X as=first
		settle
		open S X:2
		S hears refused X:2 CantGetResrc by=R says=max-streams
		add first X:3
		S hears accepted X:3
		abort first
		settle
		add S X:2
		S hears accepted X:2
		settle
	`)
}

func TestTargetsBeyondTheLimitAreRefusedAndTheRestServed(t *testing.T) {
	play(t, line, `
		limit R targets=2
		listen X X:2 X:3
		open S X X:2 X:3
		S hears refused X:3 CantGetResrc by=R says=max-targets
		settle
		data S reaches X X:2
	`)
}

func TestPendingSetupsAreLimitedPerNeighbor(t *testing.T) {
	play(t, line, `
		net third 10.0.3.0/24 T.1 R.2
		limit R pending=1
		listen X X:2 X:3
		undecided X
		open S X
		X hears offered
		add S X:2
		S hears refused X:2 CantGetResrc by=R says=max-pending
		open T X:3
		X hears offered

		accept X
		S hears accepted X
		add S X:2
		X hears offered
		settle
	`)
}

func TestALocalProgramIsToldWhichLimitItMet(t *testing.T) {
	s := play(t, line, `limit S streams=1 targets=1`, `listen X`, `open S X`, `settle`)
	o := s.streams["S"]
	_, _, openErr := o.node.Open(o.node.now(), engine.Opening{Request: voice})
	addErr := o.node.Add(o.node.now(), o.id, s.targets([]string{"X:2"}))
	for limit, err := range map[string]error{"max-streams": openErr, "max-targets": addErr} {
		if err == nil || !strings.Contains(err.Error(), limit) {
			t.Errorf("got %v, want an error that names %s", err, limit)
		}
	}
}

func TestOverTheControlRateOnlyNewConnectsAreRefused(t *testing.T) {
	s := play(t, line, `listen R R:2`, `crash S`)
	decline := func(m *scmp.Message) {
		r := s.node("R")
		m.Sender = s.address("S")
		r.Decline(r.now(), engine.Via{Link: s.network("first").ID}, engine.Native, must(m.AppendBinary(nil)), 500)
		r.flush()
	}
	taken := &scmp.Message{Op: scmp.Connect, Options: scmp.OptHID, SVLId: 9, Reference: 1, HID: 50, Params: s.connectParams("R")}
	s.inject("S>R", taken)
	s.play(`R>S HID-APPROVE`, `R>S ACCEPT R`)

	decline(taken)
	decline(&scmp.Message{Op: scmp.Disconnect, Options: scmp.OptGlobal, SVLId: 9, Reference: 2, Params: []scmp.Param{foreignName}})
	s.play(`quiet 10ms`)

	fresh := &scmp.Message{Op: scmp.Connect, SVLId: 9, Reference: 3, Params: s.connectParams("R:2")}
	decline(fresh)
	s.play(`R>S ERROR-IN-REQUEST CantGetResrc says=control-rate`)

	// The sender may have acted on that answer, so a late copy gets the same.
	s.inject("S>R", fresh)
	s.play(`R>S ERROR-IN-REQUEST CantGetResrc says=control-rate`)
}
