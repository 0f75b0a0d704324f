package forward

import "cmp"

// Totals are the counters of any number of streams, added up.
type Totals struct {
	// Packets and Bytes passed the policer. Copies were queued for next hops.
	Packets, Bytes, Copies uint64
	// KernelPackets are those of Packets that the fast path took.
	KernelPackets uint64

	overRate, noPath, wrongSender, slowProgram, tooBig, sendFailed uint64
}

// Add counts s in, without the streams back from its targets. It allocates
// nothing. Only the goroutine that changes the Table may call it.
func (t *Totals) Add(s *Stream) {
	kernel := cmp.Or(s.cell, &nothing)
	inKernel := kernel.Packets.Load()
	t.Packets += s.packets.Load() + inKernel
	t.KernelPackets += inKernel
	t.Bytes += s.bytes.Load() + kernel.Bytes.Load()
	t.overRate += s.overRate.Load() + kernel.OverRate.Load()
	t.noPath += s.noPath.Load()
	t.wrongSender += s.wrongSender.Load() + kernel.WrongSender.Load()
	t.slowProgram += s.slowProgram.Load()
	for _, b := range s.branches {
		kernel := cmp.Or(b.cell, &nothing)
		t.Copies += b.packets.Load() + kernel.Packets.Load()
		t.tooBig += b.tooBig.Load() + kernel.TooBig.Load()
		t.overRate += b.overRate.Load()
		t.sendFailed += b.sendFailed.Load() + kernel.SendFailed.Load()
	}
}

// Drops has every cause, under the name that [Stream.Count] gives it.
func (t *Totals) Drops() map[string]uint64 {
	return map[string]uint64{
		"over_rate": t.overRate, "no_path": t.noPath, "wrong_sender": t.wrongSender,
		"slow_program": t.slowProgram, "too_big": t.tooBig, "send_failed": t.sendFailed,
	}
}
