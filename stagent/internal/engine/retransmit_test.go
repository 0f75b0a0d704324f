package engine_test

import (
	"math/rand/v2"
	"testing"

	"github.com/st2-net/st2/stagent/internal/engine"
)

// Retransmission (sections 3.5 and 3.7.6; R21).

// measured leaves S knowing a round trip of 2 ms to R.
const measured = `
	listen R R:2 R:3
	open S R
	settle
`

func TestRetransmissionStartsFromTheRoundTripAndBacksOff(t *testing.T) {
	play(t, line, measured, `
		lose S>R CONNECT times=100
		add S R:2
		S>R CONNECT R:2 lost at=0s
		S>R CONNECT R:2 lost at=30ms
		S>R CONNECT R:2 lost at=90ms
		S>R CONNECT R:2 lost at=210ms
		S>R CONNECT R:2 lost at=450ms
		S>R CONNECT R:2 lost at=930ms
		S>R CONNECT R:2 lost at=1890ms
		S>R CONNECT R:2 lost at=2890ms

		# It ends no sooner than six tries of a second would.
		S hears refused R:2 RetransTimeout at=6s
		data S reaches R
		settle
	`)
}

func TestTheTimeoutFollowsAPathThatSlows(t *testing.T) {
	play(t, line, measured, `
		net first delay=100ms
		add S R:2
		S>R CONNECT R:2 at=0s
		S>R CONNECT R:2 at=30ms
		settle 1s

		add S R:3
		S>R CONNECT R:3
		no S>R CONNECT within=1s
		S hears accepted R:3
		settle 1s
	`)
}

// A first retransmission takes a second and ToEnd2End is five, so now and then
// a target runs out of time. The origin must hear that, and can then ask again.
func TestStreamsAreSetUpWithAFifthOfControlPacketsLost(t *testing.T) {
	const runs, targets = 100, 4
	refusals := 0
	for seed := range uint64(runs) {
		s := play(t, figure2, `listen B C D E`, `lossy percent=20`)
		s.rand = rand.New(rand.NewPCG(seed, 0))
		s.onEvent = func(n *node, event engine.Event) {
			if s.program(n, event); event.Kind == engine.TargetRefused {
				refusals++
				s.step([]string{"add", "A", s.targetName(event.Target)})
			}
		}
		s.play(`open A B C D E`, `data A reaches B C D E within=20s`, `close A`, `settle 30s`, `empty`)
	}
	if refusals > runs*targets/20 {
		t.Errorf("%d of %d targets had to be asked for again", refusals, runs*targets)
	}
}
