package engine

import (
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// search is the hunt for a way to one target (section 3.1.9).
type search struct {
	tried []Via
	// setback is the best explanation so far for there being none.
	setback refusal
	// cause is the failure being repaired, or NoError during setup.
	cause refusal
	// narrows are the refusals that offered smaller packets.
	narrows []refusal
	// retries counts fresh starts toward a next hop that had forgotten the stream.
	retries int
	// insistUntil ends the retries that follow a StreamExists.
	insistUntil time.Duration
	// members are the agents on overlays that answered the latest of the inquiries for
	// the target, and byRoute says that none of them has its address.
	members   []Via
	inquiries int
	byRoute   bool
	// cramped is set once a next hop has had no room.
	cramped bool
}

// search begins one if t has none. An accepted target keeps none, which saves
// two fifths of its memory.
func (t *target) search() *search {
	if t.searching == nil {
		t.searching = &search{}
	}
	return t.searching
}

// maxIPRoute is how many routers an IPv4 header has room for.
const maxIPRoute = 9

// refusalMemory is how long a next hop's refusal is taken to hold, which keeps
// a search from exploring one dead end by many paths (section 3.7.2).
const refusalMemory = 500 * time.Millisecond

// deadEnd is a next hop's refusal of a target that came from a previous hop.
type deadEnd struct {
	why  refusal
	from Via
	at   time.Duration
}

// holdsFor reports whether d spares asking again for s. In a dense mesh a search
// for room outlasts refusalMemory, and would go on to try every path. It comes
// back by other previous hops, whereas a new attempt comes by the same one, so
// for those others a lack of room holds as long as a search can last.
func (d deadEnd) holdsFor(s *stream, now time.Duration) bool {
	return now-d.at < refusalMemory || d.why.reason == scmp.CantGetResrc && !s.comesFrom(d.from)
}

type refusedKey struct {
	name scmp.Name
	targetKey
	via  Via
	spec flowspec.Spec
}

func (t *target) refusedKey(via Via) refusedKey {
	return refusedKey{t.stream.name, t.targetKey, via, demands(t.spec)}
}

// ruleOut records why via is of no use.
func (t *target) ruleOut(via Via, why refusal) {
	s := t.search()
	if s.tried = append(s.tried, via); why.offer != nil && why.offer.Size() < t.spec.Size() {
		s.narrows = append(s.narrows, why)
	}
	s.cramped = s.cramped || why.reason == scmp.CantGetResrc
	s.explain(why)
}

// explain keeps the first real obstacle: it lies on the preferred route, where
// the operator would look.
func (s *search) explain(why refusal) {
	if s.setback.reason == scmp.NoError || misrouted(s.setback.reason) && !misrouted(why.reason) {
		s.setback = why
	}
}

// place finds each target its next hop or its program, and sends the CONNECTs
// (sections 3.1.2 to 3.1.4).
func (e *Engine) place(targets []*target) {
	var attached []*target
	for _, t := range targets {
		switch {
		case t.gone:
		case e.isLocal(t):
			e.offer(t)
		case e.route(t):
			attached = append(attached, t)
		}
	}
	// Admitting a later target may have displaced an earlier one.
	attached = slices.DeleteFunc(attached, func(t *target) bool { return t.hop == nil })
	for _, group := range groupBy(attached, func(t *target) *hop { return t.hop }) {
		e.sendConnects(group[0].hop, group)
		e.noteRouteBack(group)
	}
}

// route attaches t to a hop. Otherwise it parks or refuses t, and reports false.
func (e *Engine) route(t *target) bool {
	s := t.stream
	if e.restarted() {
		e.refuse(t, refusal{reason: scmp.RestartLocal})
		return false
	}
	for _, via := range e.candidates(t) {
		if why, ok := e.objection(t, via); ok {
			t.ruleOut(via, why)
			continue
		}
		nb, h := e.neighbor(via), s.open.get(t.hopKey(via))
		switch {
		case h == nil && nb.shunnedUntil > e.now && e.inquire(t):
			return false
		case h == nil && nb.needsSurvey(), e.doubtsPathMTU(t, nb):
			survey := e.startSurvey(nb)
			t.parkedOn, survey.parked = survey, append(survey.parked, t)
			return false
		case h != nil && h.remote == 0 && h.connecting != nil:
			t.parkedOn, h.parked = h, append(h.parked, t)
			return false
		}
		why, ok := e.attach(t, nb)
		if ok {
			return true
		}
		t.ruleOut(via, why)
	}
	if !e.inquire(t) {
		e.giveUp(t)
	}
	return false
}

// candidates lists the untried next hops toward t, silent neighbors last.
func (e *Engine) candidates(t *target) []Via {
	dest := t.toward()
	var good, silent []Via
	routes := e.Network.NextHops(dest)
	ipRoute, _ := t.ipRoute()
	over := t.stream.over()
	for i, via := range slices.Concat(routes, t.search().members) {
		l, nb := e.links.get(via.Link), e.neighbors.get(via)
		switch {
		case l == nil || !l.Up || slices.Contains(t.search().tried, via) || over != "" && l.Name != over:
		case len(ipRoute.Hops) > 0 && (!l.Peer || l.Carrier == UDP || len(ipRoute.Hops) > maxIPRoute):
			// Only protocol 5 to a peer can be led through IP routers.
		case i < len(routes) && via.Addr != dest && routes[0] == Via{via.Link, dest}:
			// A router on the destination's own link can do no better than we can.
		case nb != nil && nb.shunnedUntil > e.now:
			silent = append(silent, via)
		default:
			good = append(good, via)
		}
	}
	return append(good, silent...)
}

// objection is a reason not to ask via at all.
func (e *Engine) objection(t *target, via Via) (refusal, bool) {
	if t.stream.comesFrom(via) && len(t.arrived) == 0 {
		return refusal{reason: scmp.RouteInconsist, nextHop: via.Addr}, true
	}
	switch nb := e.neighbors.get(via); {
	case nb == nil:
	case nb.restartedUntil > e.now:
		return refusal{reason: scmp.RemoteRestart, nextHop: via.Addr}, true
	case nb.shunnedUntil > e.now && t.hasNews():
		return refusal{reason: scmp.RetransTimeout, nextHop: via.Addr}, true
	}
	if t.stream.program != nil {
		// A program that asks again means it.
		return refusal{}, false
	}
	known, ok := e.refusedBy.get(e.now, t.refusedKey(via))
	return known.why, ok && known.holdsFor(t.stream, e.now)
}

// hasNews reports whether the search has met a real obstacle. The origin should
// then hear of it soon, not after a long wait for some silent last resort.
func (t *target) hasNews() bool {
	reason := t.search().setback.reason
	return t.repairing() || reason != scmp.NoError && reason != scmp.RetransTimeout && !misrouted(reason)
}

func misrouted(reason scmp.Reason) bool {
	return reason == scmp.RouteInconsist || reason == scmp.RouteLoop
}

// giveUp refuses a target to which no way is left.
func (e *Engine) giveUp(t *target) {
	why := t.search().setback
	narrow, mayFit := t.widestNarrow()
	switch {
	case mayFit && t.stream.program != nil && e.refit(t, narrow.offer.Size()):
		return
	case t.repairing():
		if why = t.search().cause; mayFit {
			why.offer = narrow.offer
		}
	case mayFit && t.stream.program == nil:
		// Only the origin can get past it, so this is the obstacle to report.
		why = narrow
	case why.reason == scmp.RouteLoop && t.stream.program != nil && t.search().retries < maxRetries:
		// Loops are taken to be passing (section 3.5.3).
		t.searching = &search{retries: t.search().retries + 1}
		e.rest(t, initialTimeout)
		return
	case why.reason != scmp.NoError:
	default:
		why = e.noRoute(t)
	}
	e.refuse(t, why)
}

// unpark places again the targets that are still waiting for on.
func (e *Engine) unpark(targets []*target, on any) {
	for _, t := range targets {
		if t.parkedOn == on {
			t.parkedOn = nil
			e.agenda.unplaced = append(e.agenda.unplaced, t)
		}
	}
}

// noteRouteBack tells the previous hop when it could have reached the next hop
// itself (section 3.5.2). A source route does that on purpose.
func (e *Engine) noteRouteBack(targets []*target) {
	targets = slices.DeleteFunc(slices.Clone(targets), func(t *target) bool {
		return t.hop == nil || len(t.arrived) > 0 || t.stream.up == nil || t.stream.up.neighbor.link != t.hop.neighbor.link
	})
	if len(targets) > 0 {
		next := scmp.NextHop{Addr: targets[0].hop.neighbor.Addr}
		e.tellUpstream(targets, scmp.Message{Op: scmp.Notify, Reason: scmp.RouteBack, Params: []scmp.Param{next}})
	}
}
