// Package token is the token bucket behind every policer and rate limit.
package token

import (
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/flowspec"
)

// Allowance is what a Bucket lets through: a rate, and a burst above it.
type Allowance struct {
	// perByte is nanoseconds per byte, in fixed point.
	perByte uint64
	// depth is the time in which an empty bucket fills.
	depth time.Duration
}

// fractionBits leaves room for the cost of the largest packet at one bit per
// second, and keeps the error at 100 Gbit/s near one part in a thousand.
const fractionBits = 14

// NewAllowance allows rate, with bursts of burst bytes. It also forgives
// packets for being bunched by up to jitter on their way here.
func NewAllowance(rate flowspec.Rate, burst int, jitter time.Duration) Allowance {
	a := Allowance{perByte: 8 * uint64(time.Second) << fractionBits / max(1, uint64(rate))}
	const longest = float64(24 * time.Hour)
	a.depth = time.Duration(min(longest, float64(burst)*float64(a.perByte)/(1<<fractionBits))) + jitter
	return a
}

// Terms are what Take works with, for a policer that shares a Bucket's memory:
// nanoseconds per byte with 14 bits of fraction, and the time to fill up.
func (a Allowance) Terms() (perByte uint64, depth time.Duration) { return a.perByte, a.depth }

// Bucket is a token bucket. It holds only the time at which it will be full
// again, so it needs no lock or refill.
// The zero Bucket is full. Times are readings of one monotonic clock.
type Bucket struct {
	fullAt atomic.Int64
}

// Take removes the tokens for one packet and returns 0. If there are too few
// it removes none, and returns how long it will be until there are enough.
func (b *Bucket) Take(a Allowance, now time.Duration, bytes int) (wait time.Duration) {
	cost := time.Duration(uint64(bytes) * a.perByte >> fractionBits)
	for {
		old := b.fullAt.Load()
		next := max(time.Duration(old), now) + cost
		// A full bucket passes any one packet, or a large one would wait for ever.
		if over := next - now - max(a.depth, cost); over > 0 {
			return over
		}
		if b.fullAt.CompareAndSwap(old, int64(next)) {
			return 0
		}
	}
}

// Convert carries the bucket over from one allowance to another. It then lacks
// as many bytes as before, or is at worst empty.
func (b *Bucket) Convert(from, to Allowance, now time.Duration) {
	if lack := time.Duration(b.fullAt.Load()) - now; lack > 0 && from != to {
		scaled := float64(lack) * float64(to.perByte) / float64(max(1, from.perByte))
		b.fullAt.Store(int64(now) + int64(min(scaled, float64(to.depth))))
	}
}
