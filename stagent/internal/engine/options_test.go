package engine_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// The options of a CONNECT (section 3.6), and its end-to-end parameters.

func TestAPointToPointStreamHasOneTarget(t *testing.T) {
	s := play(t, line, `
		listen X X:2
		open S X option=ptp
		S>R CONNECT X option=ptp hid=0
		R>X CONNECT X option=ptp hid=0
		settle
		data S reaches X
	`)
	o := s.streams["S"]
	if err := o.node.Add(o.node.now(), o.id, s.targets([]string{"X:2"})); err == nil || !strings.Contains(err.Error(), "PTPError") {
		t.Errorf("adding a second target: got %v, want PTPError", err)
	}
	s.inject("S>R", &scmp.Message{Op: scmp.Connect, Options: scmp.OptHID | scmp.OptPTP, SVLId: 9, Reference: 1, Params: s.connectParams("X", "X:2")})
	s.play(`R>S ERROR-IN-REQUEST PTPError`)
}

func TestFullDuplexReservesBothWaysAndNamesTheReverseStream(t *testing.T) {
	play(t, line, `
		listen X
		open S X reverse=32k
		S>R CONNECT X reverse=32k
		R>X CONNECT X reverse=32k
		reserved R first 36.4k
		reserved R second 72.8k
		... X>R ACCEPT X reverse=32k rname=X
		reserved X second 36.4k
		S hears accepted X reverse=32k rname=X
		data S reaches X
		reply X reaches S
		close S
		settle 1100ms
		empty
	`)
}

func TestEachTargetHasAReverseStreamOfItsOwn(t *testing.T) {
	play(t, figure2, `
		listen C D
		open A C D reverse=32k
		settle
		reply C reaches A
		reply D reaches A
		reserved 2 left 72.8k
		leave C
		settle
		reply C reaches
		reply D reaches A
		reserved 2 left 36.4k
	`)
}

func TestReverseStreamsMayShareBandwidth(t *testing.T) {
	play(t, figure2, `
		listen C D
		open A C D reverse=32k rgroup=share
		settle
		reply C reaches A
		reply D reaches A
		reserved 2 left 36.4k
	`)
}

func TestFullDuplexIsRefusedIfTheWayBackIsFull(t *testing.T) {
	play(t, line, `
		net second rate=100k
		listen X
		open S X reverse=128k
		S hears refused X CantGetResrc by=X says=reverse
		settle
		empty R X
	`)
}

func TestARepairMovesTheReverseStreamToo(t *testing.T) {
	play(t, diamond, `
		listen X
		open S X reverse=32k
		settle
		cut ru
		settle
		reply X reaches S
		reserved V rv 36.4k
	`, repaired)
}

func TestATargetThatWillNotPayClearsRevChrg(t *testing.T) {
	play(t, figure2, `
		listen B C
		answers B pays=true
		open A B C charge=true
		2>C CONNECT C charge=true
		A hears accepted B charge=true
		A hears accepted C charge=false
		settle
	`)
}

func TestTimestampsAreNegotiatedAndReservedFor(t *testing.T) {
	const (
		without = "72.8k"
		with    = "76k"
	)
	for _, c := range []struct {
		tsp, tsr int
		// reserved is empty where the answer contradicts the proposal.
		reserved string
	}{
		{0, 1, without}, {0, 2, ""}, {0, 3, without},
		{1, 1, without}, {1, 2, ""}, {1, 3, without},
		{2, 1, ""}, {2, 2, with}, {2, 3, with},
		{3, 1, with}, {3, 2, with}, {3, 3, with},
	} {
		s := play(t, line, fmt.Sprintf(`
			listen X
			undecided X
			open S X tsp=%[1]d
			X hears offered tsp=%[1]d
			settle
		`, c.tsp))
		x := s.node("X")
		err := x.Accept(x.now(), s.handles["X"], engine.Answer{Timestamps: uint8(c.tsr)})
		if (err != nil) != (c.reserved == "") {
			t.Fatalf("TSP %d answered with TSR %d: error %v", c.tsp, c.tsr, err)
		}
		if x.flush(); err == nil {
			s.play(fmt.Sprint("S hears accepted X tsr=", c.tsr), "reserved R second "+c.reserved, "settle")
		}
	}
}

func TestARouteIsRecordedWhileThereIsRoom(t *testing.T) {
	play(t, diamond, `
		listen X
		open S X record=9
		S hears accepted X route=R,U,J,X
		open S X:2 record=2
		S hears refused X:2 SAPUnknown route=R,U
		settle
	`)
}

func TestUserDataCrossesInSetupAndTeardown(t *testing.T) {
	play(t, line, `
		listen X X:2
		undecided X
		answers X data=welcome
		open S X X:2 data=hello
		X hears offered data=hello
		X hears offered data=hello
		accept X
		accept X:2
		S hears accepted X data=welcome
		S hears accepted X:2 data=welcome
		leave X:2 data=enough
		S hears refused X:2 ApplDisconnect data=enough
		drop S X data=bye
		X hears disconnected ApplDisconnect data=bye
		settle
	`)
}

func TestUserDataThatFitsNoPacketIsRefused(t *testing.T) {
	play(t, line, `
		net second mtu=300
		listen X
		open S X data=`+strings.Repeat("x", scmp.MaxUserData)+`
		S hears refused X UserDataSize by=R next=X
		settle
		empty R X
	`)
}

// IP would add 20 bytes to each packet, for which nothing is reserved.
func TestAReverseStreamKeepsTheCarrierThatItWasAdmittedWith(t *testing.T) {
	s := play(t, `
		net sx 10.0.1.0/24 S.1 X.2 auto
		listen S X
		open S X reverse=16k
		settle
		reserved X sx 18.2k
	`)
	// X surveys S for a stream of its own, and its native probes are lost.
	s.network("sx").noNative = true
	s.play(`
		open X S
		X>S CONNECT S carrier=ip
		settle
	`)
	s.network("sx").noNative = false
	s.play(`
		change S rate=32k
		settle
		reply X reaches S
	`)
	for _, flow := range s.node("X").flows {
		if flow.Feeder != 0 && flow.Branches[0].Carrier.String() != "native" {
			t.Errorf("the reverse stream goes by %v", flow.Branches[0].Carrier)
		}
	}
}
