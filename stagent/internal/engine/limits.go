package engine

import (
	"fmt"

	"github.com/st2-net/st2/scmp"
)

// Limits bound what programs and neighbors can make an agent hold. Zero is no limit.
type Limits struct {
	Streams int
	// Targets is per stream.
	Targets int
	// Pending is per neighbor: the targets that it has asked for and that have
	// not answered yet.
	Pending int
}

// maxNeighbors is per link. Packets from further addresses are ignored.
const maxNeighbors = 4096

func reached(count, limit int) bool { return limit > 0 && count >= limit }

// saying explains a refusal of our own in UserData, for the origin to show.
func (r refusal) saying(format string, args ...any) refusal {
	return r.with([]scmp.Param{scmp.UserData(fmt.Sprintf(format, args...))})
}

func overLimit(name string, limit int) refusal {
	return refusal{reason: scmp.CantGetResrc}.saying("the agent has reached its %s of %d", name, limit)
}

func tooHigh(l *link) refusal {
	return refusal{reason: scmp.AccessDenied}.saying("the link's max-precedence is %d", l.MaxPrecedence)
}

// vetTarget decides on a new target from upstream, which is already in its stream.
func (e *Engine) vetTarget(t *target) (refusal, bool) {
	s, nb := t.stream, t.stream.up.neighbor
	switch {
	case t.spec.Precedence > nb.link.MaxPrecedence:
		return tooHigh(nb.link), false
	case reached(s.targets.len()-1, e.Limits.Targets):
		return overLimit("max-targets", e.Limits.Targets), false
	case reached(nb.pending, e.Limits.Pending):
		return overLimit("max-pending", e.Limits.Pending), false
	case !e.followRoute(t):
		return refusal{reason: scmp.RouteInconsist}, false
	}
	t.counted = true
	nb.pending++
	return refusal{}, true
}

// settled takes t out of its previous hop's pending count.
func (t *target) settled() {
	if t.counted {
		t.counted = false
		t.stream.up.neighbor.pending--
	}
}
