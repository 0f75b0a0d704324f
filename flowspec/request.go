package flowspec

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"
)

// MaxSize is the largest payload that an ST packet holds.
const MaxSize = math.MaxUint16 - 8

// Request is what an origin asks for, in everyday units.
type Request struct {
	// Rate is the payload rate wanted, in packets of Size.
	Rate Rate `json:"rate_bps"`
	// MinRate is the least that will do; 0 means Rate.
	MinRate Rate `json:"min_rate_bps,omitempty"`
	// Size is the payload per packet, in bytes.
	Size int `json:"size"`
	// MinSize is the smallest Size that will do; 0 means Size.
	MinSize int `json:"min_size,omitempty"`
	// Burst is how many bytes a live source may hand to its agent at once, to be
	// spread out; 0 leaves it to the agent.
	Burst int `json:"burst,omitempty"`
	// Recovery is how long a failure may take to be found and repaired;
	// 0 means two seconds.
	Recovery time.Duration `json:"recovery_ns,omitempty"`
	// MaxDelay is the longest that the path's mean delay may be; 0 is no limit.
	MaxDelay time.Duration `json:"max_delay_ns,omitempty"`
	// Precedence ranks the stream against others; 0 is lowest.
	Precedence uint8 `json:"precedence,omitempty"`
	// ReverseCharge asks the targets to pay for the stream (section 3.6.5).
	ReverseCharge bool `json:"reverse_charge,omitempty"`
}

// Spec encodes the request, as version 3 whenever that can say what was asked.
// Rates round up to the wire's unit. Nothing is clamped: a request that fits
// neither version is an error.
func (r Request) Spec() (Spec, error) {
	r.MinRate, r.MinSize = cmp.Or(r.MinRate, r.Rate), cmp.Or(r.MinSize, r.Size)
	r.Recovery = cmp.Or(r.Recovery, defaultRecovery)
	if err := r.check(); err != nil {
		return Spec{}, err
	}
	packetBits := 8 * uint64(r.Size)
	desired, lowest := ceilDiv(10*uint64(r.Rate), packetBits), ceilDiv(10*uint64(r.MinRate), packetBits)
	product := ceilDiv(10*uint64(r.MinRate), 8)
	s := Spec{
		Version:         version3,
		Precedence:      r.Precedence,
		RecoveryTimeout: uint16(r.Recovery.Milliseconds()),
		LimitOnDelay:    uint16(r.MaxDelay.Milliseconds()),
		LimitOnPDUBytes: uint16(r.MinSize),
		LimitOnPDURate:  uint16(min(lowest, math.MaxUint16)),
		MinBytesXRate:   uint32(min(product, math.MaxUint32)),
		DesPDUBytes:     uint16(r.Size),
		DesPDURate:      uint16(min(desired, math.MaxUint16)),
	}
	if r.ReverseCharge {
		s.Tradeoffs |= reverseCharge
	}
	saturated := desired > math.MaxUint16 || product > math.MaxUint32
	if !saturated && r.Burst == 0 {
		return s, nil
	}
	if ceilDiv(desired, 10) > math.MaxUint32 {
		return Spec{}, fmt.Errorf("%v in %d-byte packets is more than 4,294,967,295 packets per second: use larger packets", r.Rate, r.Size)
	}
	if saturated {
		// An agent that knows only version 3 would reserve too little.
		s.Tradeoffs |= mustUnderstand
	}
	s.Version, s.Extension = version128, string(make([]byte, wideBytes))
	s.setWide(desiredField, ceilDiv(desired, 10))
	s.setWide(lowestField, ceilDiv(lowest, 10))
	s.setWide(burstField, uint64(r.Burst))
	return s, nil
}

func (r Request) check() error {
	const longestTime = math.MaxUint16 * time.Millisecond
	switch {
	case r.Rate == 0:
		return errors.New("the stream has no rate: give one, such as 4M")
	case r.Rate > maxRate:
		return fmt.Errorf("a rate of %v is too high: the most is %v", r.Rate, maxRate)
	case r.MinRate > r.Rate:
		return fmt.Errorf("the minimum rate (%v) is above the rate (%v): lower it or leave it out", r.MinRate, r.Rate)
	case r.Size < 1 || r.Size > MaxSize:
		return fmt.Errorf("a packet size of %d bytes is impossible: choose 1 to %d", r.Size, MaxSize)
	case r.MinSize < 1 || r.MinSize > r.Size:
		return fmt.Errorf("a minimum packet size of %d bytes is impossible: choose 1 to %d", r.MinSize, r.Size)
	case r.Burst < 0 || uint64(r.Burst) > math.MaxUint32:
		return fmt.Errorf("a burst of %d bytes is impossible: choose up to %d", r.Burst, uint32(math.MaxUint32))
	case r.Recovery < time.Millisecond || r.Recovery > longestTime:
		return fmt.Errorf("a recovery time of %v does not fit a FlowSpec: choose 1ms to %v", r.Recovery, longestTime)
	case r.MaxDelay != 0 && (r.MaxDelay < time.Millisecond || r.MaxDelay > longestTime):
		return fmt.Errorf("a delay limit of %v does not fit a FlowSpec: choose 1ms to %v", r.MaxDelay, longestTime)
	}
	return nil
}
