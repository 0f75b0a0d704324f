package delaunay

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"
)

const (
	cacheSize = 100
	// An entry makes way after this many introductions, which spreads newcomers out.
	maxUses = 6
)

// cache is a server's sample of one overlay. Its highest entry is the Leader, which
// only silence or a Goodbye removes: every other node can be introduced to it.
type cache struct{ entries []cacheEntry }

type cacheEntry struct {
	peer
	heard time.Duration
	uses  int
	// nearest is what its latest request found.
	nearest netip.AddrPort
}

// note refreshes p, or adds it if there is room or it is the new Leader.
func (c *cache) note(now time.Duration, p peer, r *rand.Rand) {
	switch i := slices.IndexFunc(c.entries, func(e cacheEntry) bool { return e.endpoint == p.endpoint }); {
	case i >= 0:
		c.entries[i].peer, c.entries[i].heard = p, now
	case len(c.entries) < cacheSize:
		c.entries = append(c.entries, cacheEntry{peer: p, heard: now})
	case p.at.above(c.leader().at):
		c.entries[r.IntN(cacheSize)] = cacheEntry{peer: p, heard: now}
	}
}

func (c *cache) leader() (best peer) {
	for i := range c.entries {
		if p := c.entries[i].peer; p.at.above(best.at) {
			best = p
		}
	}
	return best
}

// takeContact picks the nearest other node that is not below p, and counts a use of it.
// It gives p itself if there is none. The Leader never wears out, and may be behind a
// firewall that lets only the server in, so a p that has had it gets any such node.
func (c *cache) takeContact(p peer, r *rand.Rand) peer {
	var best, random, own *cacheEntry
	for i, count := 0, 0; i < len(c.entries); i++ {
		switch e := &c.entries[i]; {
		case e.endpoint == p.endpoint:
			own = e
		case !p.at.above(e.at):
			if best == nil || nearer(p.at, e.at, best.at) {
				best = e
			}
			if count++; r.IntN(count) == 0 {
				random = e
			}
		}
	}
	switch {
	case best == nil:
		return p
	case own != nil && own.nearest == best.endpoint && best.peer == c.leader():
		best = random
	case own != nil:
		own.nearest = best.endpoint
	}
	contact := best.peer
	if best.uses = min(best.uses+1, maxUses); best.uses == maxUses && contact != c.leader() {
		c.forget(contact.endpoint)
	}
	return contact
}

func (c *cache) forget(gone netip.AddrPort) {
	c.entries = slices.DeleteFunc(c.entries, func(e cacheEntry) bool { return e.endpoint == gone })
}

func (c *cache) expire(heardBefore time.Duration) {
	c.entries = slices.DeleteFunc(c.entries, func(e cacheEntry) bool { return e.heard < heardBefore })
}
