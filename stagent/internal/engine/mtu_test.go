package engine_test

import (
	"fmt"
	"strings"
	"testing"
)

// Packet sizes (sections 3.1.5, 3.1.8 and 4.2.2.15).

func TestASmallerMTULowersTheSizeAndKeepsTheRate(t *testing.T) {
	play(t, line, `
		net second mtu=1008
		listen X:1 X:2
		open S X:1 rate=8M size=1316 min-size=100
		S hears accepted X rate=8M size=1000
		open S X:2 rate=8M size=1316 as=exact
		S hears refused X:2 CantGetResrc by=R size=1000
		settle
	`)
}

func TestAPeerHopIsBestEffortAndItsMTUIsFound(t *testing.T) {
	for _, mtu := range []int{576, 1000, 1279, 1499, 1500} {
		play(t, line, fmt.Sprintf(`
			net second peer path-mtu=%d
			listen X
			open S X rate=8M size=1492 min-size=100
			S hears accepted X size=%d best-effort=true within=200ms
			settle
		`, mtu, mtu-28))
	}
}

func TestLongTargetListsAreSplitByMTU(t *testing.T) {
	var targets []string
	for i := range 300 {
		targets = append(targets, fmt.Sprintf("X:%d", 100+i))
	}
	all := strings.Join(targets, " ")
	// The simulator fails any message that exceeds its network's MTU.
	s := play(t, line, `net second mtu=576`, "listen "+all, "open S "+all, "settle", "data S reaches "+all,
		"drop S "+all, "settle 1100ms", "empty R X")
	s.play("add S "+all, "settle", "stop X", "settle", "empty R X")
}

func TestAnMTUThatShrinksUnderAStreamLowersItsSize(t *testing.T) {
	s := play(t, line, `listen X`, `open S X rate=8M size=1316 min-size=100`, `settle`)
	s.network("second").MTU = 1008
	s.play(`mend second`, `S hears notified X FailureRecovery rate=8M size=1000`, `settle`, `data S reaches X`)
}

func TestAPathMTUThatHindersAStreamIsMeasuredAgain(t *testing.T) {
	play(t, line, `
		net second peer path-mtu=1000
		listen X X:2 X:3
		open S X
		settle 1s
		net second path-mtu=1500

		# The figure is believed for ten seconds.
		open S X:2 size=1400 min-size=100 as=early
		S hears accepted X:2 size=972
		settle 10s

		open S X:3 size=1400 as=late
		S hears accepted X:3 size=1400
		data S reaches X
		settle
	`)
}

func TestAPathMTUThatHindersNobodyIsLeftAlone(t *testing.T) {
	s := play(t, line, `net second peer path-mtu=1000`, `listen X X:2`, `open S X`, `settle 11s`)
	s.hellos = nil
	s.play(`open S X:2 size=972 as=fits`, `S hears accepted X:2 size=972`, `settle`)
	for _, p := range s.hellos {
		if p.PadTo != 0 {
			t.Fatalf("a probe of %d bytes was sent", p.PadTo)
		}
	}
}

// Trying its own narrow link takes S's request below what the first route
// offered. It must go on to the next offer, not give up on the largest.
func TestTheOriginRefitsBelowWhatItsOwnLinkHasShrunk(t *testing.T) {
	play(t, `
		net wide     10.0.1.0/24 S.1 U.2
		net full     10.0.2.0/24 U.1 X.2 mtu=1008 rate=10k
		net narrow   10.0.3.0/24 S.1 V.2 mtu=808
		net narrower 10.0.4.0/24 V.1 X.2 mtu=508
		listen X
		open S X rate=1M size=1316 min-size=100
		S>U CONNECT X size=1316
		... U>S REFUSE X CantGetResrc size=1000
		S>V CONNECT X size=800
		... V>S REFUSE X CantGetResrc size=500
		S hears accepted X rate=1M size=500
		settle
	`)
}

func TestANarrowSecondRouteIsNotHiddenByAFullFirst(t *testing.T) {
	play(t, diamond, `
		net ru rate=10k
		net rv mtu=508
		listen X
		open S X rate=1M size=1316 min-size=100
		S hears accepted X rate=1M size=500
		settle
	`)
}

func TestARepairTakesANarrowerRouteInSmallerPackets(t *testing.T) {
	play(t, diamond, `
		net vj mtu=508
		listen X
		open S X rate=1M size=1316 min-size=100
		settle
		cut uj
		X hears suspended IntfcFailure
		X hears resumed size=500
		S hears notified X FailureRecovery rate=1M size=500 within=50ms
		data S reaches X
		settle
	`)
}

func TestAReverseStreamHasAnOldPathMTUMeasuredAgain(t *testing.T) {
	play(t, `
		net sx 10.0.1.0/24 S.1 X.2 peer path-mtu=180
		listen S X
		open X S size=100
		settle 11s
		net sx path-mtu=1500
		open S X reverse=16k
		S hears refused X CantGetResrc by=X
		settle
		add S X
		S hears accepted X
		reply X reaches S
		settle
	`)
}
