package forward

import (
	"cmp"
	"math"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/internal/token"
)

const (
	priorities = 8
	// A live source may by default send this much at once, as an encoder does
	// with a key frame.
	defaultBurstTime = 250 * time.Millisecond
	minDefaultBurst  = 64 << 10
	// pacedBurstTime is just enough for a paced source to make up for sleeping late.
	pacedBurstTime = 20 * time.Millisecond
	// transitJitter is how much the path may bunch packets up before a later
	// hop takes them for too many.
	transitJitter = 750 * time.Millisecond
)

// meter is a bucket, and the allowance that it was last used with.
type meter struct {
	bucket token.Bucket
	last   token.Allowance
}

// adjust keeps what was owed at a low rate from blocking a stream at a high one.
func (m *meter) adjust(bucket *token.Bucket, to token.Allowance, now time.Duration) {
	bucket.Convert(m.last, to, now)
	m.last = to
}

func bytesIn(d time.Duration, rate flowspec.Rate) int { return int(float64(rate) / 8 * d.Seconds()) }

func defaultBurst(rate flowspec.Rate) int {
	return max(minDefaultBurst, bytesIn(defaultBurstTime, rate))
}

// burst is how many bytes the stream may bring at once.
func (r *Rules) burst() int {
	if r.Origin && !r.Paced && r.Burst != 0 {
		return r.Burst
	}
	return r.smoothedBurst(r.Rate)
}

// smoothedBurst is the allowance beyond the origin's Feeder. Stating a larger
// one gains nothing there, or a stream could fill the queue that all share.
func (r *Rules) smoothedBurst(rate flowspec.Rate) int {
	if r.Paced {
		return bytesIn(pacedBurstTime, rate)
	}
	return min(cmp.Or(r.Burst, math.MaxInt), defaultBurst(rate))
}

// allowances gives each priority its own depth in the one bucket: the highest
// may dig twice as deep as the lowest, so a stream over its rate loses its low
// priorities first (RFC 1190 section 4). Later hops allow more than leaves the
// origin at any priority, so that a stream that conformed there loses nothing.
func (r *Rules) allowances(rate flowspec.Rate, burst int) (all [priorities]token.Allowance) {
	var slack time.Duration
	_, span := token.NewAllowance(rate, burst, 0).Terms()
	if !r.Origin {
		burst, slack = 2*burst, transitJitter
	}
	step := (span + priorities - 2) / (priorities - 1)
	for priority := range all {
		all[priority] = token.NewAllowance(rate, burst, slack+time.Duration(priority)*step)
	}
	return all
}
