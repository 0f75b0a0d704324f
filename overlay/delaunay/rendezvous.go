package delaunay

import (
	"iter"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
)

// rendezvous decides when a node asks its servers. A Leader asks them all, each with
// its own backoff. If it kept to one, Leaders that had come to different servers would
// never hear of each other.
type rendezvous struct {
	timers  timers
	rand    *rand.Rand
	servers []knownServer
	// led is set while the node is not a Leader, and asks nothing.
	led bool
}

type knownServer struct {
	endpoint   netip.AddrPort
	due        time.Duration
	unanswered int
	said       answer
}

// answer is what a server last said, if the table has not changed since.
type answer int

const (
	saidNothing answer = iota
	saidAlone
	saidContact
)

// maxUnanswered doublings take the wait past its cap.
const maxUnanswered = 6

// silent allows for one request that is under way.
func (s knownServer) silent() bool { return s.said == saidNothing || s.unanswered > 1 }

func between(r *rand.Rand, least, most time.Duration) time.Duration {
	return least + time.Duration(r.Int64N(int64(most-least)+1))
}

// follow takes up the current list, which changes as names are looked up again.
func (r *rendezvous) follow(now time.Duration, list []netip.AddrPort) {
	r.servers = slices.DeleteFunc(r.servers, func(s knownServer) bool { return !slices.Contains(list, s.endpoint) })
	for _, e := range list {
		if !slices.ContainsFunc(r.servers, func(s knownServer) bool { return s.endpoint == e }) {
			r.servers = append(r.servers, knownServer{endpoint: e, due: now + between(r.rand, 1, r.timers.fast)})
		}
	}
}

func (r *rendezvous) deadline() time.Duration {
	first := core.Never
	if !r.led {
		for i := range r.servers {
			first = min(first, r.servers[i].due)
		}
	}
	return first
}

// takeDue yields the servers to ask now, and counts each as asked.
func (r *rendezvous) takeDue(now time.Duration) iter.Seq[netip.AddrPort] {
	return func(yield func(netip.AddrPort) bool) {
		for i := range r.servers {
			s := &r.servers[i]
			if s.due > now {
				continue
			}
			s.unanswered = min(s.unanswered+1, maxUnanswered)
			s.due = now + between(r.rand, r.timers.fast, min(r.timers.fast<<s.unanswered, r.timers.timeout))
			if !yield(s.endpoint) {
				return
			}
		}
	}
}

// answered credits a reply to the servers that are most like its source. A server on
// 0.0.0.0 may answer from an address that we do not know it by.
func (r *rendezvous) answered(now time.Duration, from netip.AddrPort, alone bool) {
	best := 0
	for _, s := range r.servers {
		best = max(best, likeness(s.endpoint, from))
	}
	for i := range r.servers {
		s := &r.servers[i]
		if likeness(s.endpoint, from) < best {
			continue
		}
		// A reply never puts a request off, or one server could keep another from being asked.
		s.unanswered, s.due, s.said = 0, min(s.due, now+r.timers.fast), saidContact
		if alone {
			s.said = saidAlone
		}
	}
}

func likeness(a, b netip.AddrPort) int {
	switch {
	case a == b:
		return 2
	case a.Port() == b.Port():
		return 1
	}
	return 0
}

// tableChanged voids what the servers have said, and starts a new Leader without backoff.
func (r *rendezvous) tableChanged(now time.Duration, leads bool) {
	for i := range r.servers {
		s := &r.servers[i]
		if s.said = saidNothing; leads && r.led {
			s.unanswered, s.due = 0, now+between(r.rand, 0, r.timers.fast)
		}
	}
	r.led = !leads
}

// alone reports whether a server has found no other node for this one, and none that
// still answers knows better.
func (r *rendezvous) alone() bool {
	return slices.ContainsFunc(r.servers, func(s knownServer) bool { return s.said == saidAlone }) &&
		!slices.ContainsFunc(r.servers, func(s knownServer) bool { return s.said == saidContact && !s.silent() })
}
