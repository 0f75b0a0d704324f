package tunnel

import (
	"math"
	"net/netip"
	"slices"
	"time"
)

const (
	firstRetry, lastRetry   = 100 * time.Millisecond, time.Second
	firstLookup, lastLookup = time.Second, 4 * time.Second

	never = time.Duration(math.MaxInt64)
)

// dialing is how a peer with an endpoint is called.
type dialing struct {
	endpoint string
	// candidates are the endpoint's addresses, and turn the one to try next.
	candidates []netip.AddrPort
	turn       int
	// attempts counts the calls since the link was last in order.
	attempts int
	dialAt   time.Duration
	// unsent counts the calls in a row that the kernel refused, the last with sendErr.
	unsent  int
	sendErr error

	// fixed is set if the endpoint is an address, which needs no lookup.
	fixed, lookingUp    bool
	lookupAt, lookupGap time.Duration
	lookupErr           error
}

// dialIfDue returns when to call it again.
func (p *peer) dialIfDue(now time.Duration) time.Duration {
	if p.endpoint == "" || p.up && !p.needsRekey(now) {
		p.attempts, p.unsent, p.lookupGap, p.dialAt = 0, 0, 0, min(p.dialAt, now+firstRetry)
		return never
	}
	if !p.up && !p.fixed && !p.lookingUp && now >= p.lookupAt {
		p.lookingUp = true
		p.shell.lookUp()
	}
	if !p.up && len(p.candidates) == 0 {
		return never
	}
	if now >= p.dialAt {
		p.dial(now)
	}
	return p.dialAt
}

func (p *peer) dial(now time.Duration) {
	if !p.up {
		p.turn %= len(p.candidates)
		p.path = path{remote: p.candidates[p.turn]}
		p.turn++
	}
	switch rival := p.core.peerAt(p.path); {
	case p.keyed():
		p.sendErr = p.initiate(now, p.path)
	case rival != nil && rival != p && rival.up && rival.checked == p.path.remote:
		// Sites behind one NAT have the same endpoint, and the other has its port.
		p.path, p.sendErr = path{}, nil
	default:
		p.sendErr = p.sendNote(p.path, note{names: p.names(), challenge: p.token(p.path.remote)})
	}
	if p.unsent++; p.sendErr == nil {
		p.unsent = 0
	}
	// Each address gets a quick try before any gets a slow one.
	rounds := p.attempts / max(1, len(p.candidates))
	p.dialAt = now + min(lastRetry, firstRetry<<min(rounds, 8))
	p.attempts++
}

// resolved takes the result of a lookup. After an error the old addresses stay:
// the name server may be down while the peer is not.
func (p *peer) resolved(now time.Duration, found []netip.AddrPort, err error) {
	if p.retired {
		return
	}
	p.lookupGap = min(lastLookup, max(firstLookup, 2*p.lookupGap))
	p.lookingUp, p.lookupAt, p.lookupErr = false, now+p.lookupGap, err
	// Name servers shuffle their answers, which is no reason to start again.
	fresh := slices.IndexFunc(found, func(a netip.AddrPort) bool { return !slices.Contains(p.candidates, a) })
	if err == nil && (fresh >= 0 || len(found) != len(p.candidates)) {
		p.candidates, p.turn, p.attempts, p.dialAt = found, max(0, fresh), 0, now
		p.core.reindex()
	}
	p.advance(now)
}
