package engine_test

import "testing"

// CHANGE and CHANGE-REQUEST, and what a FlowSpec gathers on its way (sections
// 3.1.5, 3.1.6, 3.3.4 and 3.5.6).

func TestAChangeRaisesAndLowersEveryReservationAndLosesNothing(t *testing.T) {
	play(t, line, `
		listen X
		open S X
		settle
		send S to X
		change S rate=128k
		S>R CHANGE X rate=128k ref=1 lnk=0
		R>S ACK ref=1
		R>X CHANGE X rate=128k ref=2 by=S
		X>R ACK ref=2
		X hears changed rate=128k
		X>R ACCEPT X lnk=2
		R>X ACK
		R>S ACCEPT X lnk=1
		S>R ACK
		S hears accepted X rate=128k
		reserved S first 145.6k
		reserved R second 145.6k

		change S rate=32k
		X hears changed rate=32k
		S hears accepted X rate=32k
		reserved S first 36.4k
		reserved R second 36.4k
		none-lost
		settle
	`)
}

func TestAChangeMayBeForSomeTargetsOnly(t *testing.T) {
	play(t, figure2, `
		listen B C D
		open A B C D
		settle
		change A C rate=128k
		A>2 CHANGE C
		C hears changed rate=128k
		A hears accepted C rate=128k
		no A>1
		no 2>D
		reserved A left 218.4k
		reserved 2 lower 218.4k

		# The stream's own FlowSpec is as it was.
		listen E
		add A E
		A hears accepted E rate=64k
		settle
	`)
}

func TestAChangeWhoseRangeCoversThePresentRateCannotFail(t *testing.T) {
	play(t, line, `
		net second rate=109.2k
		listen X
		open S X
		settle
		change S rate=128k min-rate=64k
		X hears changed rate=96k
		S hears accepted X rate=96k
		settle
	`)
}

func TestAChangeThatDoesNotFitMovesTheStream(t *testing.T) {
	play(t, diamond, `net uj rate=100k`, served, `
		change S rate=128k
		U>J DISCONNECT X FailureRecovery
		... U>R REFUSE X CantGetResrc
		R>V CONNECT X rate=128k
		X hears suspended FailureRecovery
		X hears resumed rate=128k
		S hears accepted X rate=128k
		data S reaches X
		settle
		empty U
	`)
}

func TestAFailedChangeCostsOnlyTheTargetsBeyondIt(t *testing.T) {
	play(t, line, `
		net second rate=100k
		listen R X
		open S R X
		settle
		send S to R
		change S rate=128k
		R hears changed rate=128k
		X hears suspended FailureRecovery
		S hears accepted R rate=128k
		S hears refused X CantGetResrc by=R next=X
		reserved R second 0
		none-lost
		settle
	`)
}

func TestAChangeWaitsForATargetThatIsYetToAnswer(t *testing.T) {
	play(t, line, `
		listen X
		undecided X
		open S X
		X hears offered rate=64k
		change S rate=128k
		no S>R CHANGE
		accept X
		X hears changed rate=128k
		S hears accepted X rate=128k
		settle
	`)
}

func TestAChangeIsLinkedToTheChangeRequestBehindIt(t *testing.T) {
	play(t, line, `
		listen X
		open S X
		settle
		wish X rate=128k
		X>R CHANGE-REQUEST X rate=128k ref=1
		R>X ACK ref=1
		R>S CHANGE-REQUEST X rate=128k ref=2 by=X
		S>R ACK ref=2
		S hears wish X rate=128k

		# It is for the origin to decide.
		quiet 1s
		reserved R second 72.8k
		change S rate=32k
		S>R CHANGE X lnk=0
		R>X CHANGE X lnk=0
		settle

		change S rate=128k
		S>R CHANGE X lnk=2
		R>X CHANGE X lnk=1
		settle
	`)
}

func TestATargetMayAcceptLessAndReservationsStayUntilAChange(t *testing.T) {
	s := play(t, line, `
		listen X
		answers X max-rate=32k
		open S X min-rate=16k
		S hears accepted X rate=32k
		reserved R second 72.8k
		change S rate=32k
		settle
		reserved R second 36.4k

		undecided X
		listen X:2
		open S X:2 as=exact
		X hears offered
		settle
	`)
	x := s.node("X")
	if x.Accept(x.now(), s.handles["X:2"], s.answers[x]) == nil {
		t.Error("a rate below the origin's limit was accepted")
	}
}

// A peer's round trip is known from its survey, before the first CONNECT.
func TestDelayAddsUpAndIsHeldToItsLimit(t *testing.T) {
	play(t, line, `
		net first  peer delay=9ms
		net second peer delay=29ms
		listen X X:2
		open S X max-delay=40ms
		S>R CONNECT X delay=10ms
		R>X CONNECT X delay=40ms
		S hears accepted X delay=40ms

		open S X:2 max-delay=39ms as=hasty
		S hears refused X:2 CantGetResrc by=R delay=40ms
		settle 1s
	`)
}
