package forward

import (
	"time"

	"github.com/st2-net/st2/stagent/internal/token"
)

// pool polices the sum of the streams that share one reservation, so that
// together they take no more of a link than they hold.
type pool struct {
	meter
	users int
}

// share is one branch's access to a pool.
type share struct {
	*pool
	allowed [priorities]token.Allowance
}

func (t *Table) share(b Branch, rules Rules, now time.Duration) *share {
	p := t.pools[b.Pool]
	if p == nil {
		p = &pool{}
		t.pools[b.Pool] = p
	}
	p.users++
	if rules.Paced {
		// Having waited its turn, a packet must not be lost to another that did too.
		rules.Origin = false
	}
	s := &share{p, rules.allowances(b.PoolRate, rules.smoothedBurst(b.PoolRate))}
	p.adjust(&p.bucket, s.allowed[0], now)
	return s
}

func (t *Table) unshare(id uint64) {
	if t.pools[id].users--; t.pools[id].users == 0 {
		delete(t.pools, id)
	}
}

// turn is how long a paced stream must wait for the others in its pools.
func (e *entry) turn(now time.Duration) (wait time.Duration) {
	for i := range e.copies {
		if b := &e.copies[i]; b.shared != nil {
			wait = max(wait, b.shared.bucket.Take(token.NewAllowance(b.PoolRate, 0, pacedBurstTime), now, 0))
		}
	}
	return wait
}
