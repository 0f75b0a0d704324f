package engine

import (
	"slices"

	"github.com/st2-net/st2/flowspec"
)

// chargedOverhead is what policers add to each payload: Ethernet, IP and ST
// headers. It is the same at every hop, whatever the carrier, so that a stream
// that conforms at the origin conforms everywhere.
const chargedOverhead = 14 + ipHeaderLen + 8

// Flow is the forwarding entry of one stream (section 3.2). It replaces any
// earlier one with the same Stream.
type Flow struct {
	Stream StreamID
	// Gone withdraws the entry.
	Gone bool
	// Origin is set where a local program feeds the stream. Elsewhere data
	// comes From the previous hop under any of HIDs.
	Origin bool
	Paced  bool
	// Repairing is set at the origin while it seeks a new way to some target.
	Repairing bool
	From      Via
	HIDs      []uint16
	// Rate is what the stream may send, when each packet is charged Overhead
	// bytes beyond its payload. Burst is 0 unless the origin stated one.
	Rate     flowspec.Rate
	Overhead int
	Burst    int
	Branches []Branch
	Locals   []Handle
}

// Branch is one copy to send.
type Branch struct {
	To      Via
	Carrier Carrier
	HID     uint16
	// MaxPacket is the largest ST packet that fits.
	MaxPacket int
	// Rate is this branch's share, counted like Flow.Rate.
	Rate flowspec.Rate
}

func (s *stream) flow() Flow {
	f := Flow{Stream: s.id, Gone: s.retired, Origin: s.up == nil}
	if s.retired {
		return f
	}
	if s.up != nil {
		f.From, f.HIDs = s.up.neighbor.Via, slices.Clone(s.hids)
	}
	for h := range s.hops.all() {
		if h.forwarding() {
			f.Branches = append(f.Branches, h.branch())
			f.Rate, f.Burst, f.Overhead = max(f.Rate, h.charged), max(f.Burst, h.burst), chargedOverhead
		}
	}
	for d := range s.deliveries.all() {
		if d.accepted {
			f.Locals = append(f.Locals, d.handle)
			f.Rate, f.Burst = max(f.Rate, d.spec.RateWith(f.Overhead)), max(f.Burst, d.spec.Burst())
		}
	}
	if f.Origin {
		f.Rate, f.Paced = s.sendingRate(f.Overhead, f.Rate), s.program.Paced
		f.Repairing = slices.ContainsFunc(s.targets.values(), (*target).repairing)
	}
	return f
}

// sendingRate combines what the targets accepted (section 3.1.8). A program
// that can wait goes at the pace of the slowest, so that all get everything;
// a live one at the fastest, so that a poor branch harms only itself.
func (s *stream) sendingRate(overhead int, otherwise flowspec.Rate) flowspec.Rate {
	var rate flowspec.Rate
	for t := range s.targets.all() {
		if t.acceptance == nil {
			continue
		}
		accepted := t.acceptance.spec.RateWith(overhead)
		if rate == 0 || (accepted < rate) == s.program.Paced {
			rate = accepted
		}
	}
	if rate == 0 {
		return otherwise
	}
	return min(rate, otherwise)
}
