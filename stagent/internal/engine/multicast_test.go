package engine_test

import "testing"

// One copy for several next hops (sections 3.1.3, 3.7.4 and 3.7.5.1), and
// HID-CHANGE-REQUEST. Figures 19 and 20 have the negotiation itself.

const (
	bareLAN = figure2 + "net lower multicast\n"
	lan     = bareLAN + "listen C D E\n"
)

func TestNextHopsOnALinkShareOneCopyOnEitherCarrier(t *testing.T) {
	for carrier, oneCopy := range map[string]string{"": "72.8k", "net lower ip": "80.8k"} {
		play(t, bareLAN, carrier, `
			listen C D E
			open A C D E
			settle
			copies 2 lower 1
			reserved 2 lower `+oneCopy+`
			data A reaches C D E

			# The reservation stays for those that remain.
			send A to D E
			drop A C
			settle 1100ms
			none-lost
			data A reaches D E
			reserved 2 lower `+oneCopy+`
			close A
			settle 1100ms
			empty
		`)
	}
}

func TestAFirstNextHopLearnsOfTheGroupByNotifyAndLosesNothing(t *testing.T) {
	play(t, lan, `
		next-group 2 224.1.0.9
		open A C
		2>C CONNECT C mcast=none
		settle
		send A to C
		add A D
		2>D CONNECT D mcast=224.1.0.9,01005E010009
		2>C NOTIFY    mcast=224.1.0.9,01005E010009
		A hears accepted D
		send A to C D
		none-lost
		copies 2 lower 1
		settle
	`)
}

func TestANextHopThatMulticastDoesNotReachGetsACopy(t *testing.T) {
	play(t, lan, `
		open A C D
		settle
		deaf E
		send A to C D
		add A E
		A hears accepted E within=400ms
		send A to C D E
		wait 2s
		none-lost
		copies 2 lower 2
		reserved 2 lower 145.6k
		logs 2 it gets copies
	`)
}

func TestAFirstNextHopThatMulticastMissesLeavesItToTheOthers(t *testing.T) {
	play(t, lan, `
		deaf C
		open A C
		settle
		send A to C
		add A D E
		A hears accepted D within=400ms
		A hears accepted E within=400ms
		send A to C D E
		wait 2s
		none-lost
		copies 2 lower 2
		reserved 2 lower 145.6k
	`)
}

func TestALinkThatDropsAllMulticastCarriesCopies(t *testing.T) {
	play(t, lan, `
		deaf C
		deaf D
		open A C D
		data A reaches C D within=400ms
		settle
		copies 2 lower 2
		reserved 2 lower 145.6k
	`)
}

func TestMulticastThatStopsGettingThroughIsReplacedByCopies(t *testing.T) {
	play(t, lan, `
		open A C D E
		settle
		send A to C D
		deaf E
		data A reaches C D
		data A reaches C D E within=1400ms
		wait 2s
		none-lost
		copies 2 lower 2
	`)
}

func TestACopyThatDoesNotFitIsRefusedAndComesAnotherWay(t *testing.T) {
	play(t, bareLAN, `
		net lower rate=100k
		listen C D E
		open A C D
		settle
		deaf E
		add A E
		... 2>A REFUSE E CantGetResrc next=E
		E hears suspended FailureRecovery
		E hears resumed
		A hears accepted E
		data A reaches C D E
		reserved 2 lower 72.8k
		reserved 3 lower 72.8k
		settle
	`)
}

func TestANextHopWithNoHIDInCommonGetsACopy(t *testing.T) {
	play(t, lan, `
		propose 2>C 100
		open A C D
		settle
		busy C 1000-65535
		busy E 4-999
		send A to C D
		add A E
		A hears accepted E within=100ms
		send A to C D E
		wait 2s
		none-lost
		copies 2 lower 2
	`)
}

func TestANextHopMayAskForAnotherHID(t *testing.T) {
	play(t, line, `
		listen X
		propose R>X 100
		open S X
		settle
		send S to X
		request-hid X S hid=200
		X>R HID-CHANGE-REQUEST hid=200 ref=1
		R>X HID-CHANGE-ADD     hid=200 lnk=1
		X>R HID-APPROVE        hid=200

		# One change at a time.
		request-hid X S hid=300
		X>R HID-CHANGE-REQUEST hid=300 ref=2
		R>X ERROR-IN-REQUEST HIDNegFails ref=2

		R>X HID-CHANGE-DELETE  hid=100 at=1s
		X>R HID-APPROVE        hid=0
		none-lost
		quiet 10s
	`)
}

func TestOneMembersRequestMovesAWholeMulticast(t *testing.T) {
	play(t, lan, `
		propose 2>C 100
		open A C D
		settle
		send A to C D
		request-hid D A hid=200
		2>C HID-CHANGE-ADD    hid=200 lnk=0
		2>D HID-CHANGE-ADD    hid=200 lnk=1
		2>C HID-CHANGE-DELETE hid=100
		2>D HID-CHANGE-DELETE hid=100
		none-lost
		copies 2 lower 1
		settle
	`)
}
