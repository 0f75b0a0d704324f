package engine

import (
	"net/netip"
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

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
	// Group, if set, is where the previous hop may also multicast it.
	Group Group
	// Rate is what the stream may send, when each packet is charged Overhead
	// bytes beyond its payload. Burst is 0 unless the origin stated one.
	Rate     flowspec.Rate
	Overhead int
	Burst    int
	Branches []Branch
	Locals   []Handle

	// A reverse stream is fed by the target's program, and ends at the origin's.
	ReverseOf StreamID
	Feeder    Handle
	Return    *Return
}

// Return says whose packets a reverse stream brings to which origin.
type Return struct {
	Stream StreamID
	Target scmp.Target
}

// Branch is one copy to send.
type Branch struct {
	// To.Addr may be a multicast group, and From is then the source address.
	To      Via
	From    netip.Addr
	Route   scmp.SrcRoute
	Carrier Carrier
	HID     uint16
	// MaxPacket is the largest ST packet that fits.
	MaxPacket int
	// Rate is this branch's share, counted like Flow.Rate.
	Rate flowspec.Rate
	// Pool, if not 0, names a reservation of PoolRate that other streams use too.
	Pool     uint64
	PoolRate flowspec.Rate
}

func (c *claim) shareOut(b *Branch) {
	if c.pool != (poolKey{}) {
		b.Pool, b.PoolRate = c.id, c.charged
	}
}

func (s *stream) flow() Flow {
	f := Flow{Stream: s.id, Gone: s.retired, Origin: s.up == nil}
	if s.retired {
		return f
	}
	if s.up != nil {
		f.From, f.HIDs, f.Group = s.up.neighbor.Via, slices.Clone(s.hids), s.group
	}
	for h := range s.hops.all() {
		if !h.forwarding() {
			continue
		}
		if f.Rate, f.Burst, f.Overhead = max(f.Rate, h.charged), max(f.Burst, h.burst), s.chargedOverhead(); !h.multicast() {
			f.Branches = append(f.Branches, h.branch())
		}
	}
	for _, fanout := range s.fanouts {
		if b, ok := fanout.branch(); ok {
			f.Branches = append(f.Branches, b)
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
