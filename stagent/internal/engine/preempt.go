package engine

import (
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// Precedence and preemption (sections 3.5.4 and 3.5.7).

// bid is a stream's request for room on a link.
type bid struct {
	stream *stream
	link   *link
	spec   flowspec.Spec
	offer  flowspec.Hop
	// claim is the one that it would use, or nil for a new one. It is looked up
	// afresh each time, because making room can free it.
	claim func() *claim
}

func (b *bid) available() flowspec.Rate { return b.link.ledger.Available(b.claim()) }

// fitIn is the FlowSpec that the bid would get from so much.
func (b *bid) fitIn(available flowspec.Rate) (flowspec.Spec, bool) {
	b.offer.Available = available
	return b.spec.Across(b.offer)
}

// makeRoom returns the FlowSpec with which the bid can cross its link, or if
// there is none the best offer. It takes what draining hops hold, and then what
// streams of lower precedence do, but only if that is enough.
func (e *Engine) makeRoom(b *bid) (flowspec.Spec, bool) {
	l := b.link
	wish, ok := b.fitIn(flowspec.Unlimited)
	short := func() bool { return b.available() < wish.RateWith(b.offer.Overhead) }
	for ok && short() && l.draining.len() > 0 {
		e.endDrain(l.draining.first.value)
	}
	if ok && short() {
		if wish, ok = b.fitIn(b.available() + b.preemptible()); ok {
			e.preempt(b, wish.RateWith(b.offer.Overhead))
		}
	}
	return b.fitIn(b.available())
}

func (b *bid) preemptible() (total flowspec.Rate) {
	for _, r := range b.link.ranks[:b.spec.Precedence] {
		total += r.total
	}
	if total == 0 {
		return 0
	}
	for _, c := range b.ownClaims() {
		if c.precedence < b.spec.Precedence {
			total -= c.rate
		}
	}
	return total
}

// ownClaims rank below the bid while a CHANGE is raising the stream's precedence.
func (b *bid) ownClaims() []*claim {
	var own ordered[*claim, *claim]
	add := func(c *claim) {
		if c != nil && c.link == b.link {
			own.put(c, c)
		}
	}
	add(b.claim())
	for h := range b.stream.hops.all() {
		add(h.claim)
	}
	for t := range b.stream.targets.all() {
		if t.reverse != nil {
			add(t.reverse.claim)
		}
	}
	return own.values()
}

// preempt frees the link until the bid can have goal. The lowest precedence
// goes first, and within it the newest stream.
func (e *Engine) preempt(b *bid, goal flowspec.Rate) {
	own := b.ownClaims()
	for precedence := range b.spec.Precedence {
		for claims := &b.link.ranks[precedence].claims; b.available() < goal; {
			entry := claims.last
			for entry != nil && slices.Contains(own, entry.value) {
				entry = entry.prev
			}
			if entry == nil {
				break
			}
			if victim := entry.value; !e.squeeze(victim, goal-b.available()) {
				e.evictClaim(victim, b, own)
			}
		}
	}
}

// squeeze lowers a claim by excess if its streams' limits allow that, and tells
// their origins (Figure 16).
func (e *Engine) squeeze(c *claim, excess flowspec.Rate) bool {
	if excess >= c.rate {
		return false
	}
	lowered := map[*target]flowspec.Spec{}
	for sh := range c.shares.all() {
		if sh.hop == nil || sh.hop.closed {
			return false
		}
		for t := range sh.hop.targets.all() {
			spec, ok := t.sent.Across(flowspec.Hop{MaxPayload: t.sent.Size(), Overhead: sh.hop.overhead(), Available: c.rate - excess})
			// An answer that is on its way would promise the old rate.
			if !ok || t.acceptance == nil || t.batch != nil {
				return false
			}
			lowered[t] = spec
		}
	}
	for _, sh := range c.shares.values() {
		for _, t := range sh.hop.targets.values() {
			t.sent = lowered[t]
			room := flowspec.Hop{MaxPayload: t.sent.Size(), Available: t.sent.Rate()}
			if spec, _ := t.acceptance.spec.Across(room); spec != t.acceptance.spec {
				e.revise(t, spec)
				e.tellUpstream([]*target{t}, scmp.Message{Op: scmp.Notify, Reason: scmp.StreamPreempted, Params: []scmp.Param{scmp.FlowSpec{Spec: spec}}})
			}
		}
		e.trimReservation(sh.hop)
	}
	return true
}

// evictClaim breaks the streams that hold c, and those that go together with
// them. Each may then be repaired by another route (section 3.7.2).
func (e *Engine) evictClaim(c *claim, b *bid, own []*claim) {
	for _, sh := range c.shares.values() {
		switch h := sh.hop; {
		case sh.claim == nil:
		case h == nil:
			e.sever([]*target{sh.reverse.target}, refusal{reason: scmp.StreamPreempted})
		case h.closed:
			e.endDrain(h)
		default:
			e.abandon(h, h.targets.values(), refusal{reason: scmp.StreamPreempted, nextHop: h.neighbor.Addr})
			for _, other := range e.companions(h.stream, c.link) {
				if other.shares.len() > 0 && other.precedence < b.spec.Precedence && !slices.Contains(own, other) {
					e.evictClaim(other, b, own)
				}
			}
		}
	}
}

// companions are the claims on l of the streams that go together with s.
func (e *Engine) companions(s *stream, l *link) (claims []*claim) {
	for _, key := range subgroups(s.groups, PreemptTogether) {
		for other := range e.together[key].all() {
			for h := range other.hops.all() {
				if h.claim.link == l {
					claims = append(claims, h.claim)
				}
			}
		}
	}
	return claims
}
