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
	// catchUp is the pace at which a backlog leaves, relative to the rate. At 1,
	// a source at its full rate would stay late for ever after one burst.
	catchUp = 1.125
	// maxHold bounds the delay that smoothing adds. Later hops allow for the
	// burst that may then be left.
	maxHold = 250 * time.Millisecond
)

// Feeder sends one local program's packets. It spreads out the bursts of a live
// source, which would otherwise queue ahead of other streams on every link.
type Feeder struct {
	worker Worker
	now    func() time.Duration
	// free is when all that has been admitted would have left at the smooth pace.
	free time.Duration
	held []heldPacket
}

type heldPacket struct {
	stream *Stream
	packet scmp.Packet
	until  time.Duration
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

func (f *Feeder) smooth(e *entry, packet scmp.Packet, now time.Duration) {
	start := min(max(f.free, now), now+smoothBurst+maxHold)
	bits := 8 * (len(packet.Body()) + e.Overhead)
	f.free = start + time.Duration(float64(bits)*float64(time.Second)/(catchUp*float64(max(1, e.Rate))))
	if until := start - smoothBurst; until > now || len(f.held) > 0 {
		f.held = append(f.held, heldPacket{e.stream, bytes.Clone(packet), until})
	} else {
		f.worker.send(e, packet, now)
	}
}

// Flush sends all that is due. It returns how long until it must be called
// again, or 0 if nothing is held back.
func (f *Feeder) Flush() (again time.Duration) {
	defer f.worker.writer.Flush()
	for now := f.now(); len(f.held) > 0; f.held[0], f.held = (heldPacket{}), f.held[1:] {
		next := f.held[0]
		if next.until > now {
			return next.until - now
		}
		if e := next.stream.current.Load(); e != nil && !e.leadsNowhere() {
			f.worker.send(e, next.packet, now)
		} else {
			next.stream.noPath.Add(1)
		}
	}
	return 0
}
