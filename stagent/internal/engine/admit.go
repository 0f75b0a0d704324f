package engine

import (
	"cmp"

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

// chargedOverhead is what policers add to each payload: Ethernet, IP and ST
// headers. It is the same at every hop, whatever the carrier, so that a stream
// that conforms at the origin conforms everywhere.
func (s *stream) chargedOverhead() int { return 14 + ipHeaderLen + s.headerLen() }

// overhead is what each of the stream's packets costs on the way to nb.
func (s *stream) overhead(nb *neighbor, options int) int {
	return nb.link.Framing + nb.link.wrapping(nb.sendsOn()) + options + s.headerLen()
}

func (h *hop) overhead() int { return h.stream.overhead(h.neighbor, optionsLen(h.route)) }

func (s *stream) bidFor(spec flowspec.Spec, nb *neighbor, options int, using func() *claim) *bid {
	offer := flowspec.Hop{
		MaxPayload: nb.maxPacket() - options - s.headerLen(), Overhead: s.overhead(nb, options),
		// Half the round trip stands for one way (section 3.7.6).
		Delay: cmp.Or(nb.link.Delay, nb.mean/2), Jitter: cmp.Or(nb.link.Jitter, nb.deviation/2),
	}
	if loss := nb.link.Loss; loss != nil {
		offer.Loss = *loss
	} else if nb.link.crossesIP() {
		offer.Loss = 1
	}
	return &bid{stream: s, link: nb.link, spec: spec, offer: offer, claim: using}
}

// demands is the part of spec that decides what an agent further on does with
// it. The delay so far differs with each measurement, and matters only under a limit.
func demands(spec flowspec.Spec) flowspec.Spec {
	if spec.AccdDelayVariance = 0; spec.LimitOnDelay == 0 {
		spec.AccdMeanDelay = 0
	}
	return spec
}

// fit works out the FlowSpec with which t can cross to nb (section 3.1.3). If
// there is none, it returns the best offer.
func (e *Engine) fit(t *target, nb *neighbor, using func() *claim) (flowspec.Spec, bool) {
	route, _ := t.ipRoute()
	b := t.stream.bidFor(t.spec, nb, optionsLen(route), using)
	if t.stream.program != nil && e.resize(t, b.offer.MaxPayload) {
		b.spec = t.spec
	}
	return e.makeRoom(b)
}

// attach reserves for t on the way to nb, and puts it on that hop.
func (e *Engine) attach(t *target, nb *neighbor) (refusal, bool) {
	s := t.stream
	h, pool := s.open.get(t.hopKey(nb.Via)), poolFor(s.groups, nb)
	var partner *hop
	using := func() *claim {
		if h != nil {
			return h.claim
		}
		if partner = e.partner(s, nb); partner != nil {
			return partner.claim
		}
		return nb.link.pools[pool]
	}
	spec, ok := e.fit(t, nb, using)
	why := refusal{reason: scmp.CantGetResrc, nextHop: nb.Addr}
	if !ok {
		why.offer = &spec
		return why, false
	}
	if h == nil {
		c := using()
		if h = e.openHop(t, nb, spec.Recovery()); h == nil {
			return why.saying("the agent has no link id left"), false
		}
		if e.enter(&h.share, c, nb.link, pool); partner != nil {
			e.joinFanout(h, partner)
		} else if nb.link.Carrier == Overlay && mayMulticast(s, nb, e.now) && e.groupIDs.Len() < maxFanouts {
			// Even one next hop gets its data by the overlay's tree, which others can then share.
			e.foundFanout(h)
		}
	}
	t.hop, t.sent, t.stale = h, spec, false
	h.targets.put(t.targetKey, t)
	if e.reserveFor(t); !e.takeReverseHID(t) {
		e.detach(t)
		return why.saying("the agent has no HID left"), false
	}
	return refusal{}, true
}

// reserveFor raises the reservation of t's hop to cover what fit allowed.
// One copy serves all of a hop's targets, so it needs only the most that any does.
func (e *Engine) reserveFor(t *target) {
	h := t.hop
	e.setNeed(&h.share, h.cover(h.stream.needFor(t.sent, h.overhead())))
}

// trimReservation gives back what only departed targets needed.
func (e *Engine) trimReservation(h *hop) {
	if h.closed {
		return
	}
	var n need
	overhead := h.overhead()
	for t := range h.targets.all() {
		n = n.cover(h.stream.needFor(t.sent, overhead))
	}
	n.rate = min(n.rate, h.rate)
	e.setNeed(&h.share, n)
}

// resize restates the request for t in packets of at most size, if the origin's
// program allows. Other agents may only lower the packet rate, so only here can
// smaller packets be made up for with more of them.
func (e *Engine) resize(t *target, size int) bool {
	request := *t.request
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

// widestNarrow finds the refusal that offered the largest packets of those that
// are smaller than t asks for and still within its limit.
func (t *target) widestNarrow() (widest refusal, ok bool) {
	for _, why := range t.search().narrows {
		// A narrow link of our own may have taken the request below some offers.
		size := why.offer.Size()
		if size < t.spec.Size() && size >= int(t.spec.LimitOnPDUBytes) && (!ok || size > widest.offer.Size()) {
			widest, ok = why, true
		}
	}
	return widest, ok
}

// refit starts the origin's search over in packets of size.
func (e *Engine) refit(t *target, size int) bool {
	if !e.resize(t, size) {
		return false
	}
	t.searching = &search{cause: t.search().cause}
	e.agenda.unplaced = append(e.agenda.unplaced, t)
	return true
}
