package forward

import (
	"cmp"
	"sync/atomic"

	"github.com/st2-net/st2/stagent/internal/fastpath"
	"github.com/st2-net/st2/stagent/status"
)

// nothing is what the kernel has counted where it has no cell.
var nothing fastpath.Cell

// Count adds the stream's counters to its description. Only the goroutine that
// changes the Table may call it.
func (s *Stream) Count(out *status.Stream) {
	kernel := cmp.Or(s.cell, &nothing)
	out.Packets, out.Bytes = s.packets.Load()+kernel.Packets.Load(), s.bytes.Load()+kernel.Bytes.Load()
	out.Path, out.Drops = "user", map[string]uint64{}
	if e := s.current.Load(); e != nil && e.Rate != 0 {
		if out.Burst = e.burst(); e.inKernel {
			out.Path = "kernel"
		}
	}
	addDrops(out.Drops, "over_rate", &s.overRate, &kernel.OverRate)
	addDrops(out.Drops, "no_path", &s.noPath)
	addDrops(out.Drops, "wrong_sender", &s.wrongSender, &kernel.WrongSender)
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
			hop.Packets, hop.Drops = b.packets.Load()+cmp.Or(b.cell, &nothing).Packets.Load(), map[string]uint64{}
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
	kernel := cmp.Or(b.cell, &nothing)
	addDrops(drops, "too_big", &b.tooBig, &kernel.TooBig)
	addDrops(drops, "over_rate", &b.overRate)
	addDrops(drops, "send_failed", &b.sendFailed, &kernel.SendFailed)
}

func addDrops(drops map[string]uint64, cause string, counters ...*atomic.Uint64) {
	for _, counter := range counters {
		if n := counter.Load(); n > 0 {
			drops[cause] += n
		}
	}
}
