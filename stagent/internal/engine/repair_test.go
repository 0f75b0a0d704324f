package engine_test

import "testing"

// Failure recovery (section 3.7.2; R22).

// diamond has two ways from R to J, and prefers the one through U.
//
//	        U
//	      /   \
//	S - R       J - X
//	      \   /
//	        V
const diamond = `
	net sr 10.0.1.0/24 S.1 R.2
	net ru 10.0.2.0/24 R.1 U.2
	net uj 10.0.3.0/24 U.1 J.2
	net rv 10.0.4.0/24 R.1 V.2
	net vj 10.0.5.0/24 V.1 J.2
	net jx 10.0.6.0/24 J.1 X.2
`

const served = `
	listen X
	open S X
	settle 1s
	reserved R ru 72.8k
`

// repaired holds once the stream goes through V. X has the handle that it had.
const repaired = `
	data S reaches X within=2100ms
	reserved R ru 0
	reserved R rv 72.8k
	wait 30s
	data S reaches X
	empty U
`

func TestTheAgentBeforeACarrierLossRepairsAtOnce(t *testing.T) {
	play(t, diamond, served, `
		cut ru
		R>V CONNECT X by=R rate=64k at=0s
		U>J DISCONNECT X IntfcFailure by=U at=0s
		J>X DISCONNECT X IntfcFailure by=U
		X hears suspended IntfcFailure
		X hears resumed
		... V>R ACCEPT X
		data S reaches X within=10ms

		# The stream is as good as it was, so the ACCEPT goes no further.
		no R>S
	`, repaired)
}

func TestRepairFallsBackHopByHop(t *testing.T) {
	play(t, diamond, served, `
		cut uj
		U>R REFUSE X IntfcFailure by=U lnk=0 at=0s
		R>U ACK
		R>V CONNECT X
		X hears suspended IntfcFailure
		X hears resumed
		no R>S
	`, repaired)
}

func TestARouteThroughThePreviousHopIsNoRepair(t *testing.T) {
	play(t, diamond, served, `
		route U X J R
		cut uj
		U>R REFUSE X IntfcFailure
		no U>R CONNECT
		X hears suspended IntfcFailure
		X hears resumed
	`, repaired)
}

func TestACrashedRouterIsBypassedWithinTheRecoveryTimeout(t *testing.T) {
	play(t, diamond, served, `
		crash U
		R>U STATUS
		J>U STATUS
		R>V CONNECT X within=2s
		X hears suspended STAgentFailure within=2010ms
		X hears resumed within=2050ms
	`, repaired)
}

func TestARestartedRouterIsBypassedAtItsFirstHello(t *testing.T) {
	play(t, diamond, served, `
		wait 5s
		crash U
		restart U
		R>V CONNECT X within=410ms
		X hears suspended STAgentFailure
		X hears resumed within=450ms
	`, repaired)
}

func TestANextHopThatLostItsStateIsGivenTheStreamAgain(t *testing.T) {
	play(t, line, `
		listen X
		open S X
		settle 5s
		crash R
		start R
		S>R STATUS
		R>S STATUS-RESPONSE rate=none
		... S>R CONNECT X rvl=0
		X hears suspended STAgentFailure
		X hears resumed within=1100ms
		wait 10s
		data S reaches X
	`)
}

// Only R sees the carrier go, so its repair reaches J before the news does.
func TestARepairThatOutrunsTheDisconnectIsRepeated(t *testing.T) {
	play(t, diamond, served, `
		cut ru R
		V>J CONNECT X ref=1
		J>V ERROR-IN-REQUEST X StreamExists ref=1

		# J's previous hop still has the stream, so V must wait for that to time out.
		J>U STATUS
		U>J STATUS-RESPONSE X
		V>J CONNECT X ref=2 within=20ms
		X hears suspended STAgentFailure within=2010ms
		X hears resumed within=2050ms
		no R>S
	`, repaired)
}

func TestARepairThatGivesLessIsNotifiedToTheOrigin(t *testing.T) {
	play(t, diamond, `
		net vj rate=36.4k
		listen X
		open S X min-rate=16k
		settle
		cut ru
		R>S NOTIFY X FailureRecovery rate=32k
		S hears notified X FailureRecovery rate=32k by=R
		X hears suspended IntfcFailure
		X hears resumed rate=32k
		wait 1s
		data S reaches X
	`)
}

func TestARepairAsksForTheLatestFlowSpec(t *testing.T) {
	play(t, diamond, served, `
		change S rate=128k
		settle
		cut ru
		R>V CONNECT X rate=128k
		settle
		reserved V vj 145.6k
	`)
}

func TestARepairSparesTheOtherBranches(t *testing.T) {
	play(t, diamond, served, `
		listen V R
		add S V R
		settle
		send S to V R
		cut ru
		R>V CONNECT X hid=none
		X hears suspended IntfcFailure
		X hears resumed
		wait 100ms
		send S to V R X
		none-lost
		reserved R rv 72.8k
		settle
	`)
}

const partitioned = diamond + served + `
	cut rv
	cut uj
	S hears refused X IntfcFailure by=U
	X hears suspended IntfcFailure by=J
	empty R U V J
`

func TestATargetKeepsItsHandleUntilTheOriginAsksAgain(t *testing.T) {
	play(t, partitioned, `
		wait 10s
		mend uj
		add S X
		X hears resumed
		S hears accepted X
		wait 30s
		data S reaches X
	`)
}

func TestATargetGivesUpOnARepairInTheEnd(t *testing.T) {
	play(t, partitioned, `
		X hears disconnected IntfcFailure at=17s
		X hears released
		close S
		empty
		settle
	`)
}

func TestNoRecoveryReportsAFailureAndLeavesTheRestToTheOrigin(t *testing.T) {
	play(t, diamond, `
		listen X
		open S X option=no-recovery
		J>X CONNECT X option=no-recovery
		settle
		cut uj
		U>R REFUSE X IntfcFailure
		R>S REFUSE X IntfcFailure by=U
		J>X DISCONNECT X IntfcFailure
		S hears refused X IntfcFailure by=U
		X hears suspended IntfcFailure
		no R>V within=5s

		add S X
		S hears accepted X
		X hears resumed
	`, repaired)
}

func TestAStoppingRouterHandsItsStreamsBack(t *testing.T) {
	play(t, diamond, served, `
		stop U
		U>R REFUSE X STAgentFailure at=0s
		U>J DISCONNECT X STAgentFailure at=0s
		X hears suspended STAgentFailure
		X hears resumed within=10ms
		wait 10ms

		# It takes no more.
		listen X:2
		open S X:2 as=later
		... U>R ERROR-IN-REQUEST STAgentFailure
		S hears accepted X:2
		abort later
		X hears disconnected ApplAbort
		X hears released
	`, repaired)
}

func TestAStoppingHostEndsItsStreams(t *testing.T) {
	play(t, line, `
		listen S X
		open S X
		open X S
		settle
		stop S
		X hears disconnected ApplAbort by=S
		X hears released
		X hears refused S STAgentFailure by=S
		S hears disconnected STAgentFailure
		S hears released
		settle
		empty S R
	`)
}

// The second stream keeps the HELLOs coming, so they reveal nothing.
func TestAStreamThatIsNeverOfferedAnotherHIDIsDropped(t *testing.T) {
	play(t, `
		net sx 10.0.1.0/24 S.1 X.2
		listen X X:2
		busy X 100
		propose S>X 100
		open S X
		crash S
		start S
		open S X:2 as=second
		S hears accepted X:2
		... X>S STATUS at=5s
		X hears suspended STAgentFailure
		close second
		settle 30s
		empty
	`)
}

// The error is from X as it stopped, and the ACCEPT from X after its restart.
func TestAFirstConnectThatIsBothAcceptedAndRejectedIsMadeAgain(t *testing.T) {
	play(t, `
		net sx 10.0.1.0/24 S.1 X.2
		stop X
		open S X
		net sx delay=1500ms
		X>S ERROR-IN-REQUEST STAgentFailure
		net sx delay=0s
		start X
		listen X
		lose X>S HID-APPROVE
		X>S HID-APPROVE lost
		X>S ACCEPT X
		S hears accepted X within=1600ms
		data S reaches X
		settle
	`)
}

// R's other routes lead back to agents that the stream has already passed.
func TestARepairThatMeetsItsOwnPathWaitsOnceAtMost(t *testing.T) {
	const chain = `
		net sa 10.0.1.0/24 S.1 A.2
		net ab 10.0.2.0/24 A.1 B.2
		net bc 10.0.3.0/24 B.1 C.2
		net cr 10.0.4.0/24 C.1 R.2
		net rx 10.0.5.0/24 R.1 X.2
		net back 10.0.6.0/24 R.1 S.2 A.3 B.4
		route S X A
		route A X B
		route B X C
		route C X R
		listen X
		open S X
		settle 1s
	`
	for _, c := range []struct{ routes, when string }{{"S", "0s"}, {"A B", "3s"}} {
		play(t, chain, "route R X X "+c.routes, `
			cut rx
			S hears refused X IntfcFailure at=`+c.when+`
			settle
		`)
	}
}
