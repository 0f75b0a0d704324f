package engine_test

import "testing"

// Streams over an overlay, where members are found by asking, and data leaves once.

const (
	overlay = "net tv 10.9.0.0/24 overlay A.1 B.2 C.3 D.4\n"
	// E is behind C, and F behind A, on links.
	overlayWithLinks = overlay + "net far 10.1.0.0/24 rate=100k C.1 E.2\nnet near 10.2.0.0/24 A.1 F.2\n"
)

func TestEvenOneTargetGetsItsDataByTheOverlaysMulticast(t *testing.T) {
	play(t, overlay, `
		listen B C D
		next-group A 224.1.0.9
		open A B
		A>B CONNECT B mcast=224.1.0.9,01005E010009 best-effort=true
		A hears accepted B within=20ms
		settle
		send A to B
		add A C D
		settle
		none-lost
		copies A tv 1
		data A reaches B C D
		quiet 10s
		drop A B
		settle 1100ms
		data A reaches C D
		close A
		settle 1100ms
		empty
	`)
}

func TestATargetThatComesBackAtOnceCostsNoSecondMulticast(t *testing.T) {
	play(t, overlay, `
		listen B C
		open A B C
		settle
		send A to C
		drop A B
		settle
		add A B
		settle 3s
		none-lost
		copies A tv 1
		data A reaches B C
	`)
}

func TestStreamsWithOneHIDOnAnOverlayNeverMix(t *testing.T) {
	play(t, overlay, `
		listen C D C:2
		propose A>C 77
		propose B>D 77
		propose A>D 77
		propose B>C 77
		open A C
		open B D
		settle
		data A reaches C
		data B reaches D

		# A target of both makes one of them move.
		send B to D
		add B C:2
		settle 3s
		none-lost
		data A reaches C
		data B reaches C:2 D
	`)
}

func TestTwoStreamsOfOneOriginWithOneHIDNeverMix(t *testing.T) {
	play(t, overlay, `
		listen C D
		propose A>C 77
		propose A>D 77
		open A C as=first
		open A D as=second
		settle
		data first reaches C
		data second reaches D
	`)
}

func TestAStreamCrossesAnOverlayAndGoesOnOverLinks(t *testing.T) {
	play(t, overlayWithLinks, `
		listen B E
		route F B A
		route F E A
		open F B E
		settle 1s
		data F reaches B E
		copies A tv 1
		reserved C far 72.8k
	`)
}

func TestNobodyAnswersForATarget(t *testing.T) {
	play(t, overlay, `
		crash B
		open A B
		A hears refused B NoRouteToDest at=3s
		close A
		settle
		empty
	`)
}

func TestAnInquiryOutlastsAnOverlayThatIsBrokenForAWhile(t *testing.T) {
	play(t, overlay, `
		listen B
		silence tv
		open A B
		quiet 2s
		mend tv
		data A reaches B within=500ms
		settle
	`)
}

func TestOverChoosesTheFirstHop(t *testing.T) {
	play(t, overlay, "net wire 10.1.0.0/24 A.1 B.2", `
		listen B
		open A B as=plain
		settle
		copies A wire 1
		copies A tv 0
		open A B over=tv
		settle
		copies A tv 1
		data A reaches B
		open A C over=wire as=stuck
		A hears refused C NoRouteToDest at=0s
	`)
}

func TestAnOverlayStandsInForALinkThatFailsButNotForOneThatIsFull(t *testing.T) {
	play(t, overlay, "net wire 10.1.0.0/24 rate=100k A.1 B.2", `
		listen B
		open A B
		settle
		open A B as=second
		A hears refused B CantGetResrc
		cut wire
		A hears notified B FailureRecovery best-effort=true
		data A reaches B
		settle
	`)
}

func TestAnOverlayNeverStandsInForAPeer(t *testing.T) {
	play(t, overlay, "net tunnel 10.1.0.0/24 peer A.1 B.2", `
		listen B
		open A B
		settle 1s
		silence tunnel
		settle 20s
		data A reaches
		copies A tv 0
	`)
}

func TestAnOverlayIsTriedWhenTheRouteLeadsToNoAgent(t *testing.T) {
	for _, carrier := range []string{"auto", "ip"} {
		play(t, overlay, "net wire 10.1.0.0/24 "+carrier+" A.1 R.2", `
			listen B
			route A B R
			crash R
			open A B
			data A reaches B within=3s
			settle
		`)
	}
}

func TestPointToPointAndReverseDataGoStraight(t *testing.T) {
	play(t, overlay, `
		listen B C
		open A B option=ptp
		A>B CONNECT B mcast=none
		open A C reverse=64k as=duplex
		settle
		data A reaches B
		reply C reaches duplex
	`)
}

func TestARouteThatLeadsNowhereDoesNotCaptureATargetThatJoinsLate(t *testing.T) {
	const misled = overlay + `
		net uplink 10.1.0.0/24 C.1 R.2
		route C B R
		crash R
		crash B
		open A B
	`
	play(t, misled, `
		settle 1s
		start B
		listen B
		data A reaches B within=6s
		settle
	`)
	play(t, misled, `
		A hears refused B RetransTimeout by=C next=R within=8s
		settle
	`)
}
