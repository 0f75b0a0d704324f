package delaunay

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
)

// server is the protocol of a rendezvous server. It is a core.Machine.
type server struct {
	port
	timers timers
	// hashes is sorted, and caches is in its order.
	hashes []uint32
	caches []cache
	due    time.Duration
}

func newServer(env core.Env, hashes []uint32, heartbeat core.Heartbeat) *server {
	hashes = slices.Compact(slices.Sorted(slices.Values(hashes)))
	return &server{
		port: port{Env: env}, timers: newTimers(heartbeat),
		hashes: hashes, caches: make([]cache, len(hashes)), due: core.Never,
	}
}

func (s *server) Start(now time.Duration) { s.due = now + s.timers.slow }
func (s *server) Stop(time.Duration)      { s.due = core.Never }
func (s *server) Deadline() time.Duration { return s.due }

func (s *server) Advance(now time.Duration) {
	if s.due > now {
		return
	}
	s.due = now + s.timers.slow
	for i, hash := range s.hashes {
		s.caches[i].expire(now - s.timers.timeout)
		for _, e := range s.caches[i].entries {
			s.write(e.endpoint, message{kind: cachePing, hash: hash, src: serverPoint, dst: e.at})
		}
	}
}

func (s *server) Receive(now time.Duration, d core.Datagram) {
	m, ok := s.read(d)
	if !ok {
		return
	}
	switch c, sender := s.cacheOf(m.hash), (peer{m.src, d.From}); {
	case c == nil:
		s.tally.Drop(core.OtherOverlay)
	case m.kind == serverRequest:
		c.note(now, sender, s.Rand)
		s.write(d.From, message{kind: serverReply, hash: m.hash, src: serverPoint, dst: m.src, addr1: c.takeContact(sender, s.Rand)})
	case m.kind == cachePong:
		c.note(now, sender, s.Rand)
	case m.kind == goodbye:
		c.forget(d.From)
	default:
		s.tally.Drop(unexpected)
	}
}

func (s *server) cacheOf(hash uint32) *cache {
	if i, served := slices.BinarySearch(s.hashes, hash); served {
		return &s.caches[i]
	}
	return nil
}

func (s *server) cached(hash uint32) int {
	if c := s.cacheOf(hash); c != nil {
		return len(c.entries)
	}
	return 0
}
