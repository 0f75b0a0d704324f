package engine

import (
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// Values of TSP and TSR (sections 4.2.3.5 and 4.2.3.1).
const (
	timestampsNever    = 1
	timestampsAlways   = 2
	timestampsOptional = 3
)

func (s *stream) headerLen() int {
	return scmp.Header{HasTimestamp: s.options&scmp.OptTimestamps >= timestampsAlways}.Len()
}

// overhead is what each of the stream's packets costs on the way to nb.
func (s *stream) overhead(nb *neighbor) int {
	return nb.link.Framing + nb.sendsOn().headerLen() + s.headerLen()
}

// fit works out the FlowSpec with which t can cross to nb, on hop h if there
// is one already (section 3.1.3). If there is none, it returns the best offer.
func (e *Engine) fit(t *target, nb *neighbor, h *hop) (flowspec.Spec, bool) {
	s, l := t.stream, nb.link
	offer := flowspec.Hop{
		MaxPayload: nb.maxPacket() - s.headerLen(),
		Overhead:   s.overhead(nb),
		Available:  flowspec.Unlimited,
		BestEffort: l.Peer,
	}
	if s.program != nil {
		e.resize(t, offer.MaxPayload)
	}
	unhindered, ok := t.spec.Across(offer)
	for ok && l.ledger.Available(h) < unhindered.RateWith(offer.Overhead) && l.draining.len() > 0 {
		e.endDrain(l.draining.first.value)
	}
	offer.Available = l.ledger.Available(h)
	return t.spec.Across(offer)
}

// attach reserves for t on the way to nb, and puts it on that hop.
func (e *Engine) attach(t *target, nb *neighbor) (refusal, bool) {
	s := t.stream
	h := s.open[nb.Via]
	spec, ok := e.fit(t, nb, h)
	if !ok {
		return refusal{reason: scmp.CantGetResrc, nextHop: nb.Addr, offer: &spec}, false
	}
	if h == nil {
		if h = e.openHop(s, nb, spec.Recovery()); h == nil {
			return refusal{reason: scmp.CantGetResrc, nextHop: nb.Addr}, false
		}
	}
	t.hop, t.sent, t.stale = h, spec, false
	h.targets.put(t.targetKey, t)
	e.reserveFor(t)
	return refusal{}, true
}

// reserveFor raises the reservation of t's hop to cover what fit allowed.
// One copy serves all of a hop's targets, so it needs only the most that any does.
func (e *Engine) reserveFor(t *target) {
	h := t.hop
	e.reserve(h, max(h.reserved(), t.sent.RateWith(t.stream.overhead(h.neighbor))),
		max(h.charged, t.sent.RateWith(chargedOverhead)), max(h.burst, t.sent.Burst()))
}

// trimReservation gives back what only departed targets needed.
func (e *Engine) trimReservation(h *hop) {
	if h.closed {
		return
	}
	var rate, charged flowspec.Rate
	var burst int
	overhead := h.stream.overhead(h.neighbor)
	for t := range h.targets.all() {
		rate, charged, burst = max(rate, t.sent.RateWith(overhead)), max(charged, t.sent.RateWith(chargedOverhead)), max(burst, t.sent.Burst())
	}
	e.reserve(h, min(rate, h.reserved()), charged, burst)
}

func (e *Engine) reserve(h *hop, rate, charged flowspec.Rate, burst int) {
	if err := h.neighbor.link.ledger.Admit(h, rate); err != nil {
		e.note("stream %v on %s: %v", h.stream.name, h.neighbor.link.Name, err)
	}
	if charged != h.charged || burst != h.burst {
		h.charged, h.burst = charged, burst
		e.changed(h.stream)
	}
}

// resize restates the request for t in packets of at most size, if the origin's
// program allows. Other agents may only lower the packet rate, so only here can
// smaller packets be made up for with more of them.
func (e *Engine) resize(t *target, size int) bool {
	request := t.stream.program.Request
	if size >= t.spec.Size() || request.MinSize == 0 || size < request.MinSize {
		return false
	}
	request.Size = size
	spec, err := request.Spec()
	if err == nil {
		t.spec = spec
	}
	return err == nil
}

// refit starts the search over if a smaller MTU further on was the obstacle.
func (e *Engine) refit(t *target) bool {
	if t.stream.program == nil || !e.resize(t, t.search.smallerSize) {
		return false
	}
	t.search = search{cause: t.search.cause}
	e.agenda.unplaced = append(e.agenda.unplaced, t)
	return true
}
