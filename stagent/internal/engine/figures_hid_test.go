package engine_test

import "testing"

// The HID negotiations of section 3.7.4. Our FreeHIDs differ from the figures'
// in two ways: a HID that is being approved is never marked free (R11), and
// neither is one that has just been given up, because it rests.

func TestFigure18HIDNegotiation(t *testing.T) {
	play(t, figure2, `
		listen B
		busy B 5984-5999 6012-6015
		propose 3>B 5990
		open 3 B
		3>B CONNECT B    rvl=0  svl=32 ref=315 hid=5990
		B>3 HID-REJECT   rvl=32 svl=45 ref=315 hid=5990 free=5990:0000FFF0
		3>B HID-CHANGE   rvl=45 svl=32 ref=320 hid=6000
		B>3 HID-APPROVE  rvl=32 svl=45 ref=320 hid=6000

		# Only now may the target accept (section 3.1.6).
		B>3 ACCEPT B     lnk=315
		3>B ACK
		3 hears accepted B
		data 3 reaches B
	`)
}

const figure19 = `
	net lower multicast
	listen B C D
	open A B
	settle
	send A to B

	busy C 4821-4831
	busy D 4810-4823 4825-4831
	next-group 2 224.1.18.216
	propose 2>D 4824
	add A D C
	2>D CONNECT D   rvl=0  svl=26 ref=250 hid=4824 mcast=224.1.18.216,01005E0112D8
	2>C CONNECT C   rvl=0  svl=25 ref=252 hid=4824 mcast=224.1.18.216,01005E0112D8
	C>2 HID-REJECT  rvl=25 svl=54 ref=252 hid=4824 free=4824:FFFFF800
	D>2 HID-APPROVE rvl=26 svl=64 ref=250 hid=4824 free=4824:FFC00000

	# D has approved a HID and so may accept, but that goes no further for now.
	D>2 ACCEPT D
	2>D ACK

	2>D HID-CHANGE  rvl=64 svl=26 ref=253 hid=4800
	2>C HID-CHANGE  rvl=54 svl=25 ref=254 hid=4800
	C>2 HID-APPROVE rvl=25 svl=54 ref=254 hid=4800 free=4800:7FFFF800
	D>2 HID-APPROVE rvl=26 svl=64 ref=253 hid=4800 free=4800:7FC00000
	no 2>A ACCEPT within=0s
	C>2 ACCEPT C
	2>C ACK

	# Whatever A sends once it has heard both answers arrives.
	A hears accepted D
	A hears accepted C
	send A to B C D
	none-lost
	copies 2 lower 1
	reserved 2 lower 72.8k
	no 2>C
	no 2>D
	settle
`

func TestFigure19MulticastHIDNegotiation(t *testing.T) { play(t, figure2, figure19) }

func TestFigure20MulticastHIDRenegotiation(t *testing.T) {
	play(t, figure2, figure19, `
		drop A B
		settle 1100ms
		route A B 2
		route 2 B 3
		busy 3 4800 4811-4831
		busy C 4813-4820
		busy D 4808-4809
		propose 2>D 4810
		propose 2>D 4801
		send A to C D

		add A B
		2>3 CONNECT B         rvl=0  svl=24 ref=260 hid=4800 mcast=224.1.18.216,01005E0112D8
		3>2 HID-REJECT        rvl=24 svl=33 ref=260 hid=4800 free=4800:7FE00000
		free 3 4811-4815

		# Steps 4 to 13: those that get data take 4810 as a second HID, but D cannot.
		2>3 HID-CHANGE        rvl=33 svl=24 ref=262 hid=4810
		2>D HID-CHANGE-ADD    rvl=64 svl=26 ref=263 hid=4810
		2>C HID-CHANGE-ADD    rvl=54 svl=25 ref=265 hid=4810
		C>2 HID-APPROVE       rvl=25 svl=54 ref=265 hid=4810 free=4810:7FD80000
		D>2 HID-REJECT        rvl=26 svl=64 ref=263 hid=4810 free=4810:7F000000
		3>2 HID-APPROVE       rvl=24 svl=33 ref=262 hid=4810 free=4810:7FDF0000
		3>2 ACCEPT B          lnk=260

		# Steps 14 to 17: it is withdrawn.
		2>3 HID-CHANGE-DELETE rvl=33 svl=24 ref=266 hid=4810
		2>3 ACK
		2>C HID-CHANGE-DELETE rvl=54 svl=25 ref=268 hid=4810
		C>2 HID-APPROVE       rvl=25 svl=54 ref=268 hid=0
		3>2 HID-APPROVE       rvl=24 svl=33 ref=266 hid=0

		# Steps 18 to 27: all take 4801.
		2>3 HID-CHANGE        rvl=33 svl=24 ref=270 hid=4801
		2>D HID-CHANGE-ADD    rvl=64 svl=26 ref=273 hid=4801
		2>C HID-CHANGE-ADD    rvl=54 svl=25 ref=274 hid=4801
		C>2 HID-APPROVE       rvl=25 svl=54 ref=274 hid=4801 free=4801:3FD80000
		D>2 HID-APPROVE       rvl=26 svl=64 ref=273 hid=4801 free=4801:3F000000
		3>2 HID-APPROVE       rvl=24 svl=33 ref=270 hid=4801 free=4801:3FDF0000
		no 2>A ACCEPT within=0s
		A hears accepted B
		send A to B C D

		# Steps 28 to 32: data moves to 4801, and then 4800 is dropped.
		2>D HID-CHANGE-DELETE rvl=64 svl=26 ref=275 hid=4800
		2>C HID-CHANGE-DELETE rvl=54 svl=25 ref=277 hid=4800
		C>2 HID-APPROVE       rvl=25 svl=54 ref=277 hid=0
		D>2 HID-APPROVE       rvl=26 svl=64 ref=275 hid=0
		none-lost
		copies 2 lower 1
		reserved 2 lower 72.8k
		no 2>C
		no 2>D
		no 2>3
		settle
	`)
}

// As in Figure 20, but the agent makes its own choice among 4801 to 4810.
func TestANewHIDStaysInTheLaneOfTheOld(t *testing.T) {
	play(t, figure2, figure19, `
		drop A B
		settle 1100ms
		route A B 2
		route 2 B 3
		busy 3 4800 4811-4831
		add A B
		2>3 CONNECT B hid=4800
		3>2 HID-REJECT
		2>3 HID-CHANGE hid=4804
		settle
	`)
}
