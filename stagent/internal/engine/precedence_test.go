package engine_test

import "testing"

// Precedence and preemption (sections 3.5.4 and 3.7.2). Figure 16 has the case
// in which a stream is only lowered.

// roomForThree is a line whose second network holds three streams.
const roomForThree = line + `
	net second rate=218.4k
	listen X:1 X:2 X:3 X:4 X:5
`

func TestTheLowestPrecedenceIsPreemptedFirstAndWithinItTheNewest(t *testing.T) {
	play(t, roomForThree, `
		open S X:1 as=old
		open S X:2 as=new
		open S X:3 as=better precedence=1
		settle
		open S X:4 as=best precedence=2
		R>X DISCONNECT X:2 StreamPreempted
		R>X CONNECT X:4
		... R>S REFUSE X:2 StreamPreempted lnk=0
		X hears suspended StreamPreempted
		S hears refused X:2 StreamPreempted by=R
		S hears accepted X:4
		data old reaches X
		data new reaches
		data better reaches X:3
		data best reaches X:4
		reserved R second 218.4k
		settle
	`)
}

func TestNothingIsPreemptedInVainOrByAnEqual(t *testing.T) {
	play(t, roomForThree, `
		open S X:1 as=low
		open S X:2 as=equal precedence=1 rate=128k
		settle
		open S X:3 precedence=1 rate=128k
		S hears refused X:3 CantGetResrc by=R
		no R>X
		data low reaches X
		data equal reaches X:2
		settle
	`)
}

func TestAPreemptedStreamTakesAnotherRoute(t *testing.T) {
	play(t, diamond, `net ru rate=100k`, served, `
		listen U
		open R U precedence=1
		R>U DISCONNECT X StreamPreempted
		R>V CONNECT X
		X hears suspended StreamPreempted
		X hears resumed
		R hears accepted U
		no R>S
		data S reaches X
		settle
	`)
}

func TestAPreemptedStreamWithNoRecoveryIsOnlyRefused(t *testing.T) {
	play(t, diamond, `
		net ru rate=100k
		listen X U
		open S X option=no-recovery
		settle
		open R U precedence=1
		R>S REFUSE X StreamPreempted
		S hears refused X StreamPreempted by=R
		no R>V
		settle
	`)
}

func TestAChangeOfPrecedencePreemptsOthersButNotItself(t *testing.T) {
	play(t, roomForThree, `
		open S X:1 as=other rate=128k
		open S X:2
		settle
		change S rate=128k precedence=1
		X hears suspended StreamPreempted
		X hears changed rate=128k
		S hears refused X StreamPreempted
		S hears accepted X:2 rate=128k
		data S reaches X:2
		settle
	`)
}

func TestALinkBoundsThePrecedenceThatArrivesOnIt(t *testing.T) {
	play(t, `net first max-precedence=1`, roomForThree, `
		open S X:1 as=low rate=192k
		settle
		open S X:2 precedence=2
		S hears refused X:2 AccessDenied by=R says=max-precedence
		data low reaches X

		open S X:3 precedence=1 as=allowed
		settle
		data allowed reaches X:3

		# Nor does a CHANGE get past it.
		change allowed precedence=2
		R>S ERROR-IN-REQUEST AccessDenied
		S hears refused X:3 AccessDenied by=R says=max-precedence
		no R>X CHANGE
		settle
	`)
}
