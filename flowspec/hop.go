package flowspec

import (
	"cmp"
	"math"
	"time"
)

// Unlimited is the Available rate of a hop that admits everything.
const Unlimited Rate = math.MaxUint64

// Hop is what the network to one next-hop agent can offer a stream.
type Hop struct {
	// MaxPayload is the MTU less the ST header and any encapsulation.
	MaxPayload int
	// Overhead is the bytes that each packet costs beyond its payload.
	Overhead int
	// Available is the rate that the stream may take, overhead included.
	Available Rate
	// Delay is the mean time to cross the hop, and Jitter its standard deviation.
	Delay, Jitter time.Duration
	// Loss is the share of packets that do not cross, from 0 to 1.
	Loss float64
}

// Across returns the FlowSpec to send over h (section 3.1.5): the size lowered
// to the MTU, then the rate and lastly the size lowered toward their limits
// until the stream fits, and the hop's delay added. If even the limits do not
// fit, or the delay passes its own, ok is false and the result tells the most
// that h could carry.
func (s Spec) Across(h Hop) (result Spec, ok bool) {
	lowestProduct, lowestTenths := s.lowestProduct(), max(1, s.lowestTenths())
	if s.tenths()+s.lowestTenths() == 0 {
		// Only a stream that asks for no packets may be left with none.
		lowestTenths = 0
	}
	meetsLimits := func(c Spec) bool {
		return c.DesPDUBytes >= max(1, c.LimitOnPDUBytes) && c.tenths() >= lowestTenths &&
			c.tenths()*uint64(c.DesPDUBytes) >= lowestProduct &&
			(c.LimitOnDelay == 0 || c.AccdMeanDelay <= uint32(c.LimitOnDelay))
	}

	s.DesPDUBytes = uint16(max(0, min(s.Size(), h.MaxPayload)))
	s.accumulate(h)
	if s.RateWith(h.Overhead) <= h.Available {
		return s, meetsLimits(s)
	}

	// budget is in bytes times 0.1 packet/s, like the FlowSpec's own product.
	budget := uint64(h.Available) * 10 / 8
	slower := s
	slower.lowerTenths(budget / uint64(s.Size()+h.Overhead))
	if meetsLimits(slower) {
		return slower, true
	}
	// Fewer, larger packets spend least on headers, so smaller packets help
	// only when it was the packet rate that fell below its limit.
	smaller := s
	smaller.lowerTenths(lowestTenths)
	if size := int64(budget/max(1, lowestTenths)) - int64(h.Overhead); size > 0 && size < int64(s.Size()) {
		smaller.DesPDUBytes = uint16(size)
		if meetsLimits(smaller) {
			return smaller, true
		}
	}
	return slower, false
}

func (s *Spec) accumulate(h Hop) {
	jitter := uint64(h.Jitter.Milliseconds())
	s.AccdMeanDelay = uint32(min(uint64(s.AccdMeanDelay)+uint64(h.Delay.Milliseconds()), math.MaxUint32))
	s.AccdDelayVariance = uint32(min(uint64(s.AccdDelayVariance)+jitter*jitter, math.MaxUint32))
	// In 256ths, of which 0 stands for all. The least that it can say is 1.
	const whole = 256
	before := cmp.Or(float64(s.Reliability), whole)
	s.Reliability = uint8(int(max(1, math.Round(before*(1-h.Loss)))) % whole)
}
