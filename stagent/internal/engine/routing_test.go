package engine_test

import (
	"strings"
	"testing"
)

// The search for a route, and routes that go wrong (sections 3.1.9, 3.5.2 and 3.5.3).

func TestARefusalOnTheWayTriesAnotherRoute(t *testing.T) {
	for _, c := range []struct{ obstacle, refusal string }{
		{"net uj rate=50k", "CantGetResrc"},
		{"route U X", "NoRouteToDest"},
		{"net ru max-precedence=0", "AccessDenied"},
	} {
		play(t, diamond, c.obstacle, `
			listen X
			open S X precedence=1
			R>U CONNECT X
			... U>R REFUSE X `+c.refusal+`
			R>V CONNECT X
			S hears accepted X within=20ms
		`, repaired)
	}
}

func TestARefusalByTheTargetTriesNoOtherRoute(t *testing.T) {
	play(t, diamond, `
		open S X
		S hears refused X SAPUnknown by=X
		listen X
		undecided X
		add S X
		X hears offered
		S hears refused X AccessDenied by=X
		no R>V
		settle
	`)
}

func TestASilentNextHopIsBypassedDuringSetup(t *testing.T) {
	play(t, diamond, `
		listen X
		crash U
		open S X
		R>V CONNECT X at=2500ms
		S hears accepted X
		settle
	`)
}

func TestARefusalIsRememberedBriefly(t *testing.T) {
	play(t, diamond, `
		net jx rate=50k
		open S X
		... J>U REFUSE X CantGetResrc
		... J>V REFUSE X CantGetResrc
		S hears refused X CantGetResrc by=J next=X
		settle

		add S X
		S hears refused X CantGetResrc by=J next=X
		no R>U
		no R>V
		settle 500ms

		add S X
		R>U CONNECT X
		settle
	`)
}

func TestANextHopOnTheNetworkOfArrivalIsNotifiedAsRouteBack(t *testing.T) {
	play(t, figure2, `
		listen C
		route A C 1
		route 1 C 2
		open A C
		... 1>A NOTIFY C RouteBack next=2 ref=1
		... A>1 ACK ref=1
		A hears accepted C
		logs A a route straight there would save a copy
		data A reaches C
		settle
	`)
}

func TestARouteBackToThePreviousHopIsInconsistent(t *testing.T) {
	play(t, line, `
		route R X S
		open S X
		... R>S REFUSE X RouteInconsist next=S
		S hears refused X RouteInconsist by=R
		no R>S CONNECT
		settle
		empty R
	`)
}

// loop sends streams for X round and round: R, U, J, V and R again.
const loop = diamond + `
	listen X
	route R X U
	route J X V
	route V X R
	open S X
`

const onceRoundTheLoop = `
	... V>R CONNECT X
	... R>V ERROR-IN-REQUEST X StreamExists
	... V>J REFUSE X RouteLoop
	... J>U REFUSE X RouteLoop
	... U>R REFUSE X RouteLoop
	... R>S REFUSE X RouteLoop
`

func TestTheOriginTriesALoopFiveMoreTimes(t *testing.T) {
	play(t, loop, strings.Repeat(onceRoundTheLoop, 6), `
		S hears refused X RouteLoop
		no V>R CONNECT within=20s
		empty R U J V
		settle
	`)
}

func TestALoopThatPassesDoesNoHarm(t *testing.T) {
	play(t, loop, onceRoundTheLoop, `
		route J X X
		S hears accepted X at=1s
		data S reaches X
		settle
		empty V
	`)
}

// Each agent has forgotten the CONNECT by the time that it comes round again.
func TestADisconnectCatchesTheConnectThatItChasesRoundALoop(t *testing.T) {
	play(t, loop, `
		wait 1ms
		close S
		settle
		quiet 1s
		empty
	`)
}

func TestBranchesThatRejoinStayApart(t *testing.T) {
	play(t, diamond, served, `
		listen X:2
		route R X V
		add S X:2
		J>X CONNECT X:2 rvl=0
		S hears accepted X:2
		data S reaches X X:2
		copies J jx 2
		reserved J jx 145.6k

		drop S X
		settle 1100ms
		data S reaches X:2
		reserved J jx 72.8k
		empty U
	`)
}

func TestOnlyTheClashingTargetsOfAConnectWait(t *testing.T) {
	play(t, diamond, served, `
		listen X:2
		lose U>J DISCONNECT times=3
		drop S X
		route R X V
		add S X X:2
		V>J CONNECT X X:2
		J>V ERROR-IN-REQUEST X StreamExists
		V>J CONNECT X:2
		S hears accepted X:2 within=20ms
		S hears accepted X
		settle 2s
		data S reaches X X:2
		empty U
	`)
}

func TestASearchOfADenseMeshEndsInTimeToNameTheObstacle(t *testing.T) {
	play(t, `
		net sa 10.0.1.0/24 S.1 A.2
		net m1 10.0.2.0/24 A.1 B.2 C.3 D.4 E.5 F.6 G.7 J.8 delay=2ms
		net m2 10.0.3.0/24 A.1 B.2 C.3 D.4 E.5 F.6 G.7 J.8 delay=2ms
		net jx 10.0.4.0/24 J.1 X.2 rate=50k
		listen X
		open S X
		S hears refused X CantGetResrc by=J next=X
		settle
	`)
}
