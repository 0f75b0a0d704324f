package tunnel

import (
	"slices"
	"time"
)

// maxRuns is how many starts of a peer's agent are remembered.
const maxRuns = 256

// run is what we know of the initiations from one start of a peer's agent. They
// are numbered in order, so one number tells all replays from that run.
type run struct {
	id, lastSerial uint64
}

// admitInitiation makes room for an authentic initiation, or counts it as
// dropped. It gives up a pending session only for a later one of the same run,
// which no replay can be.
func (p *peer) admitInitiation(now time.Duration, id, serial uint64) bool {
	p.expire(now)
	at := slices.IndexFunc(p.runs, func(r run) bool { return r.id == id })
	switch {
	case id == 0:
		p.drops.add(dropMalformed)
		return false
	case at >= 0 && serial <= p.runs[at].lastSerial:
		p.drops.add(dropReplayed)
		return false
	case at < 0 && len(p.runs) == maxRuns:
		if at = p.idlestRun(); at < 0 {
			p.drops.add(dropBusy)
			return false
		}
	}
	if at >= 0 {
		p.runs = slices.Delete(p.runs, at, at+1)
	}
	p.runs = append(p.runs, run{id, serial})

	siblings := slices.DeleteFunc(slices.Clone(p.pending), func(s *session) bool { return s.run != id })
	if len(siblings) == maxOverlap {
		p.dropSessions(func(s *session) bool { return s == siblings[0] })
	}
	return true
}

// idlestRun finds the run without a session that dialed longest ago, or returns -1.
func (p *peer) idlestRun() int {
	inUse := map[uint64]bool{}
	for _, s := range slices.Concat(p.live, p.pending) {
		inUse[s.run] = true
	}
	return slices.IndexFunc(p.runs, func(r run) bool { return !inUse[r.id] })
}
