package token

import (
	"testing"
	"time"

	"github.com/st2-net/st2/flowspec"
)

func TestBucketHoldsASenderToItsRateAndBurst(t *testing.T) {
	for _, rate := range []flowspec.Rate{64e3, 6e6, 20e9} {
		var b Bucket
		allowance := NewAllowance(rate, 50000, 0)
		gap := time.Duration(float64(time.Second) * 8000 / float64(rate) / 2)
		passed := 0
		for i := range 20000 {
			if b.Take(allowance, time.Duration(i)*gap, 1000) == 0 {
				passed++
			}
		}
		if passed < 10048 || passed > 10080 {
			t.Errorf("%v: %d of 20000 packets at twice the rate passed, want half and a burst of 50", rate, passed)
		}
	}
}

func TestBucketSaysHowLongToWait(t *testing.T) {
	var b Bucket
	allowance := NewAllowance(8000, 1000, time.Second)
	for i, want := range []time.Duration{0, 0, time.Second, time.Second} {
		if got := b.Take(allowance, time.Hour, 1000); got != want {
			t.Errorf("packet %d: wait %v, want %v", i, got, want)
		}
	}
	if got := b.Take(allowance, 2*time.Hour, 9000); got != 0 {
		t.Errorf("a full bucket made a large packet wait %v", got)
	}
}
