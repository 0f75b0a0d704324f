package engine

import (
	"cmp"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/st2-net/st2/scmp"
)

// An inquiry asks the members of overlays who has an address. Nothing is cached: an
// answer shows that the overlay's multicast reaches that member now, which is what
// its data will need.
type inquiry struct {
	inquiryKey
	started, ends time.Duration
	rounds        int
	timer         *timer
	answers       []answer
	parked        []*target
}

type inquiryKey struct {
	dest netip.Addr
	// over, if set, names the only overlay to ask.
	over string
	// ownOnly ignores members that only have a route.
	ownOnly bool
}

type answer struct {
	Via
	closeness uint8
}

const (
	inquiryPatience                = 3 * time.Second
	firstReask, longestReask       = 100 * time.Millisecond, 400 * time.Millisecond
	maxAnswers                     = 3
	ownAddress               uint8 = 33
	// A member that only has a route must not win by being nearer than the target
	// itself. A default route says little, and so waits longer.
	routeDelay, defaultRouteDelay = 300 * time.Millisecond, time.Second
)

// Question asks the members of an overlay who has Addr. IsAt takes their answers.
type Question struct {
	Link LinkID
	Addr netip.Addr
}

// over names the link that a stream's first hop must take, if its program chose one.
func (s *stream) over() string {
	if s.program == nil {
		return ""
	}
	return s.program.Over
}

func (e *Engine) overlaysNamed(name string) (found []*link) {
	for _, l := range e.overlays {
		if l.Up && (name == "" || l.Name == name) {
			found = append(found, l)
		}
	}
	return found
}

// mayInquire reports whether overlays are still to be tried for t. They reserve and
// protect nothing, so they stand in neither for a full link nor for a peer.
func (e *Engine) mayInquire(t *target) bool {
	s := t.stream
	if t.search().inquiries > 0 && !t.search().misled() || t.search().cramped || len(e.overlaysNamed(s.over())) == 0 {
		return false
	}
	if route, _ := t.ipRoute(); len(route.Hops) > 0 || s.up != nil && s.up.neighbor.link.Carrier == Overlay && len(t.arrived) == 0 {
		return false
	}
	return s.over() != "" || !slices.ContainsFunc(e.Network.NextHops(t.toward()), func(via Via) bool {
		l := e.links.get(via.Link)
		return l != nil && l.Peer
	})
}

// misled reports whether the members that offered a route have come to nothing. The
// target may have joined since, and a route ends an inquiry early, so it gets another.
func (s *search) misled() bool {
	return s.inquiries == 1 && s.byRoute && (s.setback.reason == scmp.RetransTimeout || s.setback.reason == scmp.NoRouteToDest)
}

// inquire parks t until the overlays have answered, or reports false.
func (e *Engine) inquire(t *target) bool {
	if !e.mayInquire(t) {
		return false
	}
	key := inquiryKey{t.toward(), t.stream.over(), t.search().inquiries > 0}
	q := e.inquiries[key]
	if q == nil {
		q = &inquiry{inquiryKey: key, started: e.now, ends: e.now + inquiryPatience}
		if e.inquiries[key] = q; key.ownOnly {
			q.ends = e.now + defaultRouteDelay
		}
		e.ask(q)
	}
	t.parkedOn, q.parked = q, append(q.parked, t)
	return true
}

func (e *Engine) ask(q *inquiry) {
	if e.now >= q.ends {
		e.endInquiry(q)
		return
	}
	for _, l := range e.overlaysNamed(q.over) {
		e.out.Questions = append(e.out.Questions, Question{l.ID, q.dest})
	}
	wait := min(firstReask<<q.rounds, longestReask, q.ends-e.now)
	q.rounds++
	e.after(&q.timer, wait, func() { e.ask(q) })
}

// IsAt takes a member's answer that it has dest, at closeness 33, or else a route
// to it whose prefix is that long.
func (e *Engine) IsAt(now time.Duration, member Via, dest netip.Addr, closeness uint8) {
	e.now = now
	l := e.links.get(member.Link)
	if l == nil || !l.Up || !isUnicast(member.Addr) || e.Network.IsLocal(member.Addr) {
		return
	}
	for _, key := range []inquiryKey{{dest, "", false}, {dest, l.Name, false}, {dest, "", true}, {dest, l.Name, true}} {
		if q := e.inquiries[key]; q != nil && (!key.ownOnly || closeness >= ownAddress) {
			e.noteAnswer(q, answer{member, closeness})
		}
	}
	e.settle()
}

func (e *Engine) noteAnswer(q *inquiry, a answer) {
	switch {
	case a.closeness >= ownAddress:
		if nb := e.neighbor(a.Via); q.rounds == 1 && !nb.measured {
			nb.sample(e.now - q.started)
		}
		q.answers = []answer{a}
		e.endInquiry(q)
		return
	case a.closeness == 0:
		q.ends = min(q.ends, e.now+defaultRouteDelay)
	default:
		q.ends = min(q.ends, e.now+routeDelay)
	}
	q.answers = append(slices.DeleteFunc(q.answers, func(old answer) bool { return old.Via == a.Via }), a)
	// The order of arrival must not decide, or one stream's targets would take several members.
	slices.SortFunc(q.answers, func(a, b answer) int {
		return cmp.Or(cmp.Compare(b.closeness, a.closeness), cmp.Compare(a.Link, b.Link), a.Addr.Compare(b.Addr))
	})
	q.answers = q.answers[:min(len(q.answers), maxAnswers)]
}

func (e *Engine) endInquiry(q *inquiry) {
	e.stop(&q.timer)
	delete(e.inquiries, q.inquiryKey)
	var members []Via
	for _, a := range q.answers {
		members = append(members, a.Via)
	}
	for _, t := range q.parked {
		if t.parkedOn != q {
			continue
		}
		s := t.search()
		if q.ownOnly && len(members) == 0 && s.setback.passed == nil {
			s.setback = s.setback.saying("no member of the overlay has the address, but %v offered a route", s.members[0].Addr)
		}
		s.inquiries, s.members, s.byRoute = s.inquiries+1, members, len(members) > 0 && q.answers[0].closeness < ownAddress
	}
	e.unpark(q.parked, q)
}

// noRoute is the refusal of a target for which there was nobody to ask.
func (e *Engine) noRoute(t *target) refusal {
	why, over := refusal{reason: scmp.NoRouteToDest}, t.stream.over()
	if len(t.onward) > 0 {
		why.reason, why.nextHop = scmp.NoRouteToAgent, t.toward()
	}
	var asked []string
	for _, l := range e.overlaysNamed(over) {
		asked = append(asked, l.Name)
	}
	switch {
	case t.search().inquiries > 0 && len(asked) > 0:
		return why.saying("no member of overlay %.200s answers for it", strings.Join(asked, " or "))
	case over != "":
		return why.saying("%.100s is down, or does not lead there", over)
	}
	return why
}
