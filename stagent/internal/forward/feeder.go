package forward

import (
	"bytes"
	"time"

	"github.com/st2-net/st2/scmp"
)

const (
	// smoothBurst is how far ahead of its rate a live stream may leave. Timers
	// are good to about half of that.
	smoothBurst = 2 * time.Millisecond
	// A backlog leaves at catchUp times the rate, until it is maxLead ahead. At the
	// rate alone, a source that uses all of it would stay late after every burst.
	// The lead is within what any later policer allows.
	catchUp = 1.125
	maxLead = 200 * time.Millisecond
)

// Feeder sends one local program's packets. It spreads out the bursts of a live
// source, which would otherwise queue ahead of other streams on every link.
type Feeder struct {
	worker Worker
	now    func() time.Duration
	// These are when all that has left would have, at the rate and at catchUp.
	atRate, atCatchUp time.Duration
	held              []heldPacket
	heldSince         time.Duration
}

type heldPacket struct {
	stream *Stream
	packet scmp.Packet
}

// NewFeeder returns a feeder for one goroutine.
func (t *Table) NewFeeder() *Feeder {
	return &Feeder{worker: Worker{table: t}, now: func() time.Duration { return time.Since(t.start) }}
}

// Originate queues a packet, which must stay as it is until Flush. If the stream
// is paced and ahead of its rate, nothing is queued and the result is how long
// to wait before trying again.
func (f *Feeder) Originate(s *Stream, packet scmp.Packet) (wait time.Duration) {
	e, now := s.current.Load(), f.now()
	switch {
	case e != nil && e.leadsNowhere() && e.Paced && e.Repairing:
		return time.Millisecond
	case e == nil || e.leadsNowhere():
		s.noPath.Add(1)
	case e.Paced:
		if wait = e.turn(now); wait == 0 {
			wait = e.admit(packet, now)
		}
		if wait == 0 {
			f.worker.send(e, packet, now)
		}
	case e.admit(packet, now) > 0:
		s.overRate.Add(1)
	default:
		f.smooth(e, packet, now)
	}
	return wait
}

// OriginatePieces is Originate for packets of a live stream that are of no use
// without each other. The policer passes all of them or none.
func (f *Feeder) OriginatePieces(s *Stream, pieces []scmp.Packet) {
	e, now := s.current.Load(), f.now()
	if e == nil || e.leadsNowhere() {
		s.noPath.Add(uint64(len(pieces)))
		return
	}
	size := 0
	for _, piece := range pieces {
		size += len(piece.Body())
	}
	if e.bucket.Take(e.allowed[0], now, size+len(pieces)*e.Overhead) > 0 {
		s.overRate.Add(uint64(len(pieces)))
		return
	}
	s.packets.Add(uint64(len(pieces)))
	s.bytes.Add(uint64(size))
	for _, piece := range pieces {
		f.smooth(e, piece, now)
	}
}

// smooth sends an admitted packet, or holds it until its turn.
func (f *Feeder) smooth(e *entry, packet scmp.Packet, now time.Duration) {
	if len(f.held) == 0 && f.due() <= now {
		f.send(e, packet, now, now)
		return
	}
	if len(f.held) == 0 {
		f.heldSince = now
	}
	f.held = append(f.held, heldPacket{e.stream, bytes.Clone(packet)})
}

// due is when the next packet may leave.
func (f *Feeder) due() time.Duration { return max(f.atCatchUp-smoothBurst, f.atRate-maxLead) }

// send books the packet as leaving at its turn, so that a late timer costs no rate.
func (f *Feeder) send(e *entry, packet scmp.Packet, turn, now time.Duration) {
	takes := float64(8*(len(packet.Body())+e.Overhead)) * float64(time.Second) / float64(max(1, e.Rate))
	f.atRate = max(f.atRate, turn) + time.Duration(takes)
	f.atCatchUp = max(f.atCatchUp, turn) + time.Duration(takes/catchUp)
	f.worker.send(e, packet, now)
}

// Flush sends all that is due. It returns how long until it must be called
// again, or 0 if nothing is held back.
func (f *Feeder) Flush() (again time.Duration) {
	defer f.worker.flush()
	for now := f.now(); len(f.held) > 0; f.release(now) {
		if due := f.due(); due > now {
			return due - now
		}
	}
	return 0
}

// Hurry sends a small burst of what is held back, ahead of its turn. It is for
// targets that are about to be dropped.
func (f *Feeder) Hurry() {
	for now, left := f.now(), minDefaultBurst; len(f.held) > 0 && left >= len(f.held[0].packet); f.release(now) {
		left -= len(f.held[0].packet)
	}
	f.worker.flush()
}

func (f *Feeder) release(now time.Duration) {
	// After a stall, no more than this is made up for.
	const longestStall = 20 * time.Millisecond
	next := f.held[0]
	f.held[0], f.held = heldPacket{}, f.held[1:]
	if e := next.stream.current.Load(); e != nil && !e.leadsNowhere() {
		f.send(e, next.packet, max(f.due(), f.heldSince, now-longestStall), now)
	} else {
		next.stream.noPath.Add(1)
	}
}
