package engine_test

import (
	"strings"
	"testing"

	"github.com/st2-net/st2/scmp"
)

func TestDeferredHIDIsChosenByTheNextHop(t *testing.T) {
	play(t, line, `
		listen R
		busy R 4-776 778-65535
		propose S>R 0
		open S R
		S>R CONNECT R hid=0
		R>S HID-APPROVE hid=777
		settle
		data S reaches R
	`)
}

func TestHIDNegotiationEndsAfterTenRejections(t *testing.T) {
	play(t, line, `
		listen R
		busy R 4-65535
		open S R
		S>R CONNECT R
	`, strings.Repeat("R>S HID-REJECT \n S>R HID-CHANGE \n", 9), `
		R>S REFUSE R HIDNegFails
		S>R ACK
		S hears refused R HIDNegFails by=R
		R hears disconnected HIDNegFails
		R hears released
		close S
		empty
	`)
}

func TestAFreedHIDRestsWhileThePreviousHopMayStillUseIt(t *testing.T) {
	play(t, line, `
		listen R R:2 R:3
		propose S>R 100
		open S R
		settle
		leave R
		settle 9s

		propose S>R 100
		open S R:2
		R>S HID-REJECT hid=100
		settle 1s

		propose S>R 100
		open S R:3
		R>S HID-APPROVE hid=100
		settle
	`)
}

func TestAcceptWaitsForTheHIDDownstream(t *testing.T) {
	play(t, line, `
		listen X
		lose X>R HID-APPROVE
		open S X
		S hears accepted X at=1s
		data S reaches X
		settle
	`)
}

func TestNoDataCrossesAHopUntilAllItsTargetsAnswer(t *testing.T) {
	play(t, figure2, `
		listen C D
		undecided D
		open A C D
		A hears accepted C
		D hears offered
		data A reaches
		accept D
		A hears accepted D
		data A reaches C D
		settle
	`)
}

func TestAdmissionCountsHeadersAndLowersBeforeItRefuses(t *testing.T) {
	play(t, line, `
		net second rate=1M
		listen X:1 X:2 X:3

		# 100 packets/s of 1000 bytes, with 22 bytes of headers each.
		open S X:1 rate=800k size=1000 as=first
		S hears accepted X rate=800k
		reserved R second 817.6k

		open S X:2 rate=800k size=1000 as=second
		S hears refused X:2 CantGetResrc by=R next=X rate=178.4k
		reserved R second 817.6k

		open S X:3 rate=800k min-rate=100k size=1000 as=third
		S hears accepted X:3 rate=178.4k
		data third reaches X:3

		abort first
		abort second
		abort third
		settle
		empty
	`)
}

func TestANewStreamMayTakeWhatADrainingOneHolds(t *testing.T) {
	play(t, line, `
		net second rate=1M
		listen X
		open S X rate=800k size=1000
		settle
		close S
		settle
		reserved R second 817.6k
		open S X rate=800k size=1000
		S hears accepted X rate=800k within=20ms
		reserved R second 817.6k
		settle
	`)
}

func TestAutoUsesNativeOnlyWhereItIsAnswered(t *testing.T) {
	play(t, line, `
		net first auto
		net second auto bridged
		listen X
		open S X
		S>R CONNECT X carrier=native
		R>X CONNECT X carrier=ip
		X>R HID-APPROVE carrier=ip
		S hears accepted X within=100ms
		settle 10s
		data S reaches X
	`)
}

func TestASilentNextHopOfTheOriginIsNamed(t *testing.T) {
	play(t, line, `
		crash R
		open S X
		S>R CONNECT X at=0s
		S>R CONNECT X at=1s
		S>R CONNECT X at=2s
		S>R CONNECT X at=3s
		S>R CONNECT X at=4s
		S>R CONNECT X at=5s
		S>R DISCONNECT X RetransTimeout at=6s
		S hears refused X RetransTimeout by=S next=R at=6s
		S>R DISCONNECT X RetransTimeout at=7s
		S>R DISCONNECT X RetransTimeout at=8s
		S>R DISCONNECT X RetransTimeout at=9s
		quiet 100s
		close S
		empty
	`)
}

func TestASilentNextHopFurtherOnIsNamed(t *testing.T) {
	play(t, figure2, `
		net lower auto
		listen C
		crash D
		open A C D
		A hears accepted C
		A hears refused D RetransTimeout by=2 next=D at=5250ms
		data A reaches C
		settle
	`)
}

func TestAProgramThatDoesNotAnswerIsRefusedFor(t *testing.T) {
	play(t, line, `
		listen X
		undecided X
		open S X
		X hears offered
		S hears refused X AccessDenied by=X at=4s
		settle
		empty R X
	`)
}

func TestNoRouteIsRefusedByTheAgentThatLacksIt(t *testing.T) {
	play(t, line, `
		route R X
		open S X
		S hears refused X NoRouteToDest by=R
		settle
		empty R
	`)
}

func TestAnUnacknowledgedAcceptEndsTheTarget(t *testing.T) {
	play(t, line, `
		listen X
		lose R>S ACCEPT times=4
		open S X
		X hears disconnected AcceptTimeout by=R at=4s
		S hears refused X AcceptTimeout by=R at=4s
		settle
		empty R X
	`)
}

func TestADisconnectThatOvertakesItsConnectLeavesNothing(t *testing.T) {
	s := play(t, line, `listen X`)
	late := &scmp.Message{Op: scmp.Connect, Options: scmp.OptHID, SVLId: 77, Reference: 5, HID: 99}
	late.Params = s.connectParams("X")
	s.inject("S>R", &scmp.Message{Op: scmp.Disconnect, Reason: scmp.ApplAbort, SVLId: 77, Reference: 6, Params: []scmp.Param{foreignName, scmp.TargetList{s.target("X")}}})
	s.inject("S>R", late)
	s.play(`
		R>S ACK svl=0
		R>S ERROR-IN-REQUEST NameUnknown
		empty
	`)
}

func TestALostDisconnectIsOwedUntilTheNeighborIsHeard(t *testing.T) {
	play(t, line, `
		listen X:1 X:2
		open S X:1 as=kept
		open S X:2
		settle
		lose S>R DISCONNECT times=12
		abort S
		X hears disconnected ApplAbort within=10s
		X hears released
		data kept reaches X
		settle
	`)
}

func TestAStreamCanServeItsOwnHost(t *testing.T) {
	play(t, line, `
		listen S
		open S S data=hello
		S hears accepted S
		data S reaches S
		drop S S data=bye
		S hears disconnected ApplDisconnect data=bye
		close S
		S hears released at=1s
		empty
	`)
}

func TestASilentLastResortDoesNotHideARefusal(t *testing.T) {
	play(t, line, `
		net second rate=50k
		net uplink 10.0.3.0/24 R.1 G.2 auto
		listen X
		crash G
		route R X X G
		open S X
		S hears refused X CantGetResrc by=R next=X within=1100ms
		settle
	`)
}

func TestAnUnacknowledgedCloseIsReported(t *testing.T) {
	play(t, line, `
		listen X
		open S X
		settle
		crash R
		close S
		S hears unconfirmed next=R at=3s
		settle
	`)
}

// X may have freed the HID, since it has not heard of the target that is left.
func TestAHopStopsItsDataWhenOnlyUnansweredTargetsAreLeft(t *testing.T) {
	const adding = `
		listen X X:2
		open S X recovery=10s
		settle
		lose R>X CONNECT times=7
		add S X:2
		settle
	`
	const resumes = `
		copies R second 0
		settle 3s
		data S reaches X:2
	`
	play(t, line, adding, `
		leave X
		settle
	`, resumes)
	play(t, line, adding, `
		drop S X
		settle 900ms
		copies R second 1
		settle 200ms
	`, resumes)
}
