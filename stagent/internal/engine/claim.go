package engine

import (
	"github.com/st2-net/st2/flowspec"
	"log/slog"
)

// need is what some flow of packets takes of a link.
type need struct {
	// rate counts the link's real headers, and charged those that policers do.
	rate, charged flowspec.Rate
	burst         int
	precedence    uint8
}

func (n need) cover(other need) need {
	return need{max(n.rate, other.rate), max(n.charged, other.charged), max(n.burst, other.burst), max(n.precedence, other.precedence)}
}

func (s *stream) needFor(spec flowspec.Spec, overhead int) need {
	return need{spec.RateWith(overhead), spec.RateWith(s.chargedOverhead()), spec.Burst(), spec.Precedence}
}

// claim is one reservation on a link. It is as large as the largest of its
// shares: most have one, but the next hops of a multicast take one copy between
// them, and so do the streams of a group that shares bandwidth.
type claim struct {
	id   uint64
	link *link
	// pool is set if streams of a group find it by that key.
	pool   poolKey
	shares ordered[*share, *share]
	need
}

// share is a hop's part in a claim, or that of a target's reverse stream.
type share struct {
	claim *claim
	need
	hop     *hop
	reverse *reverse
}

// rank lists a link's claims of one precedence, oldest first.
type rank struct {
	claims ordered[*claim, *claim]
	total  flowspec.Rate
}

// enter gives sh a part in c, or in a new claim if c is nil.
func (e *Engine) enter(sh *share, c *claim, l *link, pool poolKey) {
	if c == nil {
		if c = (&claim{id: e.newID(), link: l, pool: pool}); pool != (poolKey{}) {
			l.pools[pool] = c
		}
	}
	sh.claim = c
	c.shares.put(sh, sh)
	e.recount(c)
}

func (e *Engine) vacate(sh *share) {
	if c := sh.claim; c != nil {
		sh.claim = nil
		c.shares.remove(sh)
		e.recount(c)
	}
}

// setNeed may raise sh only as far as makeRoom has allowed.
func (e *Engine) setNeed(sh *share, n need) {
	if sh.need != n {
		sh.need = n
		e.shareChanged(sh)
		e.recount(sh.claim)
	}
}

func (e *Engine) shareChanged(sh *share) {
	if sh.hop != nil {
		e.changed(sh.hop.stream)
	} else {
		e.reverseChanged(sh.reverse)
	}
}

func (e *Engine) recount(c *claim) {
	l, was := c.link, c.need
	c.need = need{}
	for sh := range c.shares.all() {
		c.need = c.cover(sh.need)
	}
	l.ranks[was.precedence].total -= was.rate
	l.ranks[c.precedence].total += c.rate
	if c.precedence != was.precedence || c.shares.len() == 0 {
		l.ranks[was.precedence].claims.remove(c)
	}
	if c.shares.len() == 0 {
		l.ledger.Release(c)
		delete(l.pools, c.pool)
		return
	}
	l.ranks[c.precedence].claims.put(c, c)
	if err := l.ledger.Admit(c, c.rate); err != nil {
		e.note(slog.LevelError, "cannot record a reservation", "link", l.Name, "cause", err)
	}
	if c.need != was {
		for sh := range c.shares.all() {
			e.shareChanged(sh)
		}
	}
}
