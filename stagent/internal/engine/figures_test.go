package engine_test

import "testing"

// The exchanges of RFC 1190 chapter 3, with the figures' own numbers and the
// slips in them read as ruling R19 says. script_test.go explains the notation.

// figure2 is the example network: origin A, routers 1 to 3, targets B to E.
// A stream of 160 bytes at 50 packets/s takes 72.8 kbit/s of a link.
const figure2 = `
	net left  192.0.2.0/24    A.10 1.1 2.2             rate=10M
	net upper 198.51.100.0/24 1.1 3.3 B.20             rate=10M
	net lower 203.0.113.0/24  2.2 3.3 C.30 D.40 E.50   rate=10M
`

const figures5to9 = `
	listen B C D
	propose A>1 1200
	propose A>2 2400
	propose 1>B 3600
	propose 2>C 4800
	propose 2>D 4800

	# Figure 5: the origin sends CONNECTs.
	open A B C D
	reserved A left 145.6k
	A>1 CONNECT B    rvl=0 svl=4 ref=10 hid=1200
	A>2 CONNECT C D  rvl=0 svl=5 ref=15 hid=2400

	# Figure 6: intermediate agents approve, reserve and pass them on.
	1>A HID-APPROVE  rvl=4 svl=14 ref=10  hid=1200
	1>B CONNECT B    rvl=0 svl=15 ref=110 hid=3600
	reserved 1 upper 72.8k
	2>A HID-APPROVE  rvl=5 svl=23 ref=15  hid=2400
	2>C CONNECT C    rvl=0 svl=25 ref=210 hid=4800
	2>D CONNECT D    rvl=0 svl=26 ref=215 hid=4800
	data A reaches

	# Figure 7: the targets approve, and their programs accept.
	B>1 HID-APPROVE  rvl=15 svl=44 ref=110 hid=3600
	B>1 ACCEPT B     rvl=15 svl=44 ref=410 lnk=110
	C>2 HID-APPROVE  rvl=25 svl=54 ref=210 hid=4800
	C>2 ACCEPT C     rvl=25 svl=54 ref=510 lnk=210
	D>2 HID-APPROVE  rvl=26 svl=64 ref=215 hid=4800
	D>2 ACCEPT D     rvl=26 svl=64 ref=610 lnk=215

	# Figure 8: intermediate agents relay the ACCEPTs.
	1>B ACK          rvl=44 svl=15 ref=410
	1>A ACCEPT B     rvl=4  svl=14 ref=115 lnk=10
	2>C ACK          rvl=54 svl=25 ref=510
	2>D ACK          rvl=64 svl=26 ref=610
	2>A ACCEPT C     rvl=5  svl=23 ref=220 lnk=15
	2>A ACCEPT D     rvl=5  svl=23 ref=225 lnk=15

	# Figure 9: the origin tells its program.
	A>1 ACK          rvl=14 svl=4 ref=115
	A hears accepted B rate=64k size=160 by=B
	A>2 ACK          rvl=23 svl=5 ref=220
	A hears accepted C
	A>2 ACK          rvl=23 svl=5 ref=225
	A hears accepted D
	data A reaches B C D
	quiet 10s
`

func TestFigures5To9SetUpAStream(t *testing.T) { play(t, figure2, figures5to9) }

func TestFigure10SendingRefuse(t *testing.T) {
	play(t, figure2, figures5to9, `
		propose 2>E 4600
		add A E
		A>2 CONNECT E           rvl=23 svl=5  ref=65  hid=none
		2>A ACK                 rvl=5  svl=23 ref=65
		2>E CONNECT E           rvl=0  svl=27 ref=115 hid=4600
		reserved 2 lower 218.4k
		E>2 REFUSE E SAPUnknown rvl=27 svl=74 ref=705 lnk=115
		2>E ACK                 rvl=74 svl=27 ref=705
		2>A REFUSE E SAPUnknown rvl=5  svl=23 ref=550 lnk=65
		A>2 ACK                 rvl=23 svl=5  ref=550
		A hears refused E SAPUnknown by=E
		reserved 2 lower 145.6k
		empty E
		data A reaches B C D
		quiet 10s
	`)
}

// figure11 starts with C and D served, and leaves B served by way of agent 3.
const figure11 = `
	listen B C D
	open A C D
	A>2 CONNECT C D  svl=5
	2>A HID-APPROVE  svl=23
	settle

	# Step 1: agent 1 can no longer reach B.
	route 1 B
	route 2 B 3
	propose A>1 100
	propose 2>3 4801
	propose 3>B 6000
	add A B
	A>1 CONNECT B              rvl=0  svl=6  ref=35  hid=100
	1>A HID-APPROVE            rvl=6  svl=11 ref=35  hid=100
	1>A REFUSE B NoRouteToDest rvl=6  svl=11 ref=155 lnk=35
	A>1 ACK                    rvl=11 svl=6  ref=155

	# Steps 7 to 10: that link is dropped, and the one to agent 2 costs no more.
	empty 1
	reserved A left 72.8k
	A>2 CONNECT B              rvl=23 svl=5  ref=40  hid=none
	2>A ACK                    rvl=5  svl=23 ref=40
	2>3 CONNECT B              rvl=0  svl=24 ref=245 hid=4801
	3>B CONNECT B              rvl=0  svl=32 ref=310 hid=6000
	3>2 HID-APPROVE            rvl=24 svl=33 ref=245 hid=4801
	B>3 HID-APPROVE            rvl=32 svl=45 ref=310 hid=6000
` + acceptByWayOf3

const acceptByWayOf3 = `
	B>3 ACCEPT B
	3>B ACK
	3>2 ACCEPT B
	2>3 ACK
	2>A ACCEPT B
	A>2 ACK
	A hears accepted B
	data A reaches B C D
	quiet 10s
`

func TestFigure11RoutingAroundAFailure(t *testing.T) { play(t, figure2, figure11) }

const figure12 = `
	listen E
	propose 2>E 4800
	add A E
	A>2 CONNECT E    rvl=23 svl=5  ref=20  hid=none
	reserved A left 145.6k
	2>A ACK          rvl=5  svl=23 ref=20
	2>E CONNECT E    rvl=0  svl=27 ref=230 hid=4800
	E>2 HID-APPROVE  rvl=27 svl=74 ref=230 hid=4800
	E>2 ACCEPT E     rvl=27 svl=74 ref=710 lnk=230
	2>E ACK          rvl=74 svl=27 ref=710
	2>A ACCEPT E     rvl=5  svl=23 ref=235 lnk=20
	A>2 ACK          rvl=23 svl=5  ref=235
	A hears accepted E
	data A reaches B C D E
`

func TestFigure12AddingATarget(t *testing.T) { play(t, figure2, figures5to9, figure12) }

const figure13 = `
	drop A B C
	reserved A left 72.8k
	A>1 DISCONNECT B ApplDisconnect rvl=14 svl=4  ref=25
	1>B DISCONNECT B ApplDisconnect rvl=44 svl=15 ref=120
	1>A ACK                         rvl=4  svl=14 ref=25
	B>1 ACK                         rvl=15 svl=44 ref=120
	B hears disconnected ApplDisconnect by=A
	A>2 DISCONNECT C ApplDisconnect rvl=23 svl=5  ref=30
	2>C DISCONNECT C ApplDisconnect rvl=54 svl=25 ref=240
	2>A ACK                         rvl=5  svl=23 ref=30
	C>2 ACK                         rvl=25 svl=54 ref=240
	C hears disconnected ApplDisconnect

	# Data that the DISCONNECT overtook has a second to arrive.
	data A reaches C D E
	B hears released at=1s
	C hears released at=1s
	data A reaches D E
	empty 1 B C
	reserved 2 lower 145.6k
`

func TestFigure13OriginRemovingTargets(t *testing.T) {
	play(t, figure2, figures5to9, figure12, figure13)
}

func TestFigure14TargetDeletingItself(t *testing.T) {
	play(t, figure2, figures5to9, figure12, figure13, `
		leave E
		E>2 REFUSE E ApplDisconnect rvl=27 svl=74 ref=720 lnk=0
		2>E ACK                     rvl=74 svl=27 ref=720
		2>A REFUSE E ApplDisconnect rvl=5  svl=23 ref=245 lnk=0
		A>2 ACK                     rvl=23 svl=5  ref=245
		A hears refused E ApplDisconnect by=E
		reserved 2 lower 72.8k
		data A reaches D

		close A
		settle 1100ms
		empty
	`)
}

// line is an origin, a router and a target.
const line = `
	net first  10.0.1.0/24 S.1 R.2
	net second 10.0.2.0/24 R.1 X.2
`

func TestFigure15ConnectRetransmission(t *testing.T) {
	play(t, line, `
		listen X
		undecided X
		propose S>R 1234
		propose R>X 6666
		lose S>R CONNECT
		lose R>S HID-APPROVE
		open S X
		S>R CONNECT X lost   rvl=0    svl=99   ref=1278 hid=1234 at=0s
		S>R CONNECT X        rvl=0    svl=99   ref=1278 hid=1234 at=1s
		R>X CONNECT X        rvl=0    svl=1010 ref=6666 hid=6666
		R>S HID-APPROVE lost rvl=99   svl=88   ref=1278 hid=1234
		X>R HID-APPROVE      rvl=1010 svl=1111 ref=6666 hid=6666
		X hears offered
		S>R CONNECT X        rvl=0    svl=99   ref=1278 hid=1234 at=2s
		R>S HID-APPROVE      rvl=99   svl=88   ref=1278 hid=1234
		quiet 2s
	`)
}

// Packets of 125 bytes make 1 kbit/s of each packet per second. With their
// headers, thirty of them fill the upper network.
func TestFigure16Notify(t *testing.T) {
	play(t, figure2, `
		net upper rate=35280
		listen B B:2
		open A B rate=30k min-rate=10k size=125
		A>1 CONNECT B   svl=4
		1>B CONNECT B   svl=15
		1>A HID-APPROVE svl=14
		B>1 HID-APPROVE svl=44
		settle

		# Step 1: a stream of higher precedence takes 10 kbit/s.
		open 1 B:2 rate=10k size=125 precedence=1
		1>A NOTIFY B StreamPreempted rvl=4  svl=14 ref=150 rate=20k
		A>1 ACK                      rvl=14 svl=4  ref=150
		A hears notified B StreamPreempted rate=20k by=1
		1 hears accepted B:2 rate=10k
		data A reaches B
		settle

		change A rate=20k
		A>1 CHANGE B rvl=14 svl=4  ref=60  rate=20k
		1>B CHANGE B rvl=44 svl=15 ref=160 rate=20k
		1>A ACK      rvl=4  svl=14 ref=60
		B>1 ACK      rvl=15 svl=44 ref=160
		B hears changed rate=20k
		B>1 ACCEPT B lnk=160 rate=20k
		1>B ACK
		1>A ACCEPT B lnk=60  rate=20k
		A>1 ACK
		A hears accepted B rate=20k
		reserved A left 23520
		reserved 1 upper 35280
		quiet 10s
	`)
}

func TestFigure17SourceRouting(t *testing.T) {
	play(t, figure2, `
		listen B C D
		open A C D
		A>2 CONNECT C D svl=5
		2>A HID-APPROVE svl=23
		settle

		propose 2>3 4801
		propose 3>B 6000
		add A B<2,3@lower>
		A>2 CONNECT B<2,3> rvl=23 svl=5  ref=50  hid=none
		reserved A left 72.8k
		2>A ACK            rvl=5  svl=23 ref=50
		2>3 CONNECT B<3>   rvl=0  svl=24 ref=280 hid=4801
		3>2 HID-APPROVE    rvl=24 svl=33 ref=280 hid=4801
		3>B CONNECT B      rvl=0  svl=32 ref=330 hid=6000
		reserved 3 upper 72.8k
		B>3 HID-APPROVE    rvl=32 svl=45 ref=330 hid=6000
	`, acceptByWayOf3)
}
