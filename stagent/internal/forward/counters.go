package forward

import (
	"cmp"
	"sync/atomic"

	"github.com/st2-net/st2/stagent/status"
)

// Count adds the stream's counters to its description. Only the goroutine that
// changes the Table may call it.
func (s *Stream) Count(out *status.Stream) {
	out.Packets, out.Bytes, out.Drops = s.packets.Load(), s.bytes.Load(), map[string]uint64{}
	if e := s.current.Load(); e != nil && e.Rate != 0 {
		out.Burst = e.burst(e.Rate)
	}
	addDrops(out.Drops, "over_rate", &s.overRate)
	addDrops(out.Drops, "no_path", &s.noPath)
	addDrops(out.Drops, "wrong_sender", &s.wrongSender)
	addDrops(out.Drops, "slow_program", &s.slowProgram)
	for _, b := range s.branches {
		b.count(out.Drops)
	}
	for reverse := range s.reverses {
		var back status.Stream
		reverse.Count(&back)
		for cause, count := range back.Drops {
			out.Drops["reverse_"+cause] += count
		}
	}
	find := s.branchFinder()
	for i := range out.NextHops {
		hop := &out.NextHops[i]
		if b := find(cmp.Or(hop.Group, hop.Address)); b != nil {
			hop.Packets, hop.Drops = b.packets.Load(), map[string]uint64{}
			b.count(hop.Drops)
		}
	}
}

// CountReverse has Count show the losses of a stream back from one of s's
// targets, or stop showing them.
func (s *Stream) CountReverse(reverse *Stream, shown bool) {
	if delete(s.reverses, reverse); !shown {
		return
	}
	if s.reverses == nil {
		s.reverses = map[*Stream]bool{}
	}
	s.reverses[reverse] = true
}

func (b *branchState) count(drops map[string]uint64) {
	addDrops(drops, "too_big", &b.tooBig)
	addDrops(drops, "over_rate", &b.overRate)
	addDrops(drops, "send_failed", &b.sendFailed)
}

func addDrops(drops map[string]uint64, cause string, counter *atomic.Uint64) {
	if n := counter.Load(); n > 0 {
		drops[cause] += n
	}
}
