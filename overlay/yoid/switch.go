package yoid

import (
	"cmp"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Switches (YTMP 5.5, 8.4), as the member that wants the place: x in the specification.
// It wants the parent c, whose child y gives way. In a three-way switch it first makes
// room for y, by handing its own child d to its parent a, and waiting under b if a is full.

const (
	// switchCandidates is how many children are asked before a switch is given up.
	switchCandidates = 2
	reservedTries    = 3
)

// switching is one attempt. Its steps go on only while it is the node's.
type switching struct {
	wanted *report
	// gain is ours, less whatever d loses.
	gain time.Duration
	y, d wire.Member
	// a is our parent. b is nil if a has room for d.
	a    wire.Member
	b    *report
	done func(outcome)
}

type switchState struct{ switching *switching }

// goesOn ends an attempt that has been overtaken.
func (n *node) goesOn(s *switching, ok bool) bool {
	if n.switching == s && ok {
		return true
	}
	n.endSwitch(s, refused)
	return false
}

func (n *node) endSwitch(s *switching, result outcome) {
	if n.dirty = true; n.switching == s {
		n.switching = nil
	}
	s.done(result)
}

// furthestFirst lists the children in a report. One of them may be our own ancestor, which cannot move below us.
func (n *node) furthestFirst(r *report) []wire.Entry {
	children := slices.DeleteFunc(slices.Concat(r.transits[min(1, len(r.transits)):], r.stubs), func(e wire.Entry) bool {
		return e.ID == n.self.ID || lists(n.path, e.ID)
	})
	slices.SortStableFunc(children, func(a, b wire.Entry) int { return cmp.Compare(b.RTT, a.RTT) })
	return children
}

// startSwitch seeks a place under a full member. above is our present parent's report.
func (n *node) startSwitch(wanted, above *report, done func(outcome)) {
	s := &switching{wanted: wanted, gain: n.parent().conn.rtt - wanted.rtt, a: above.Member, done: done}
	if n.switching = s; n.capacity().Transits > 0 {
		n.findSwitched(s)
		return
	}
	if above.Transits == 0 && len(n.relatives) > 0 {
		s.b = n.relatives[0].report
	}
	children := n.children(func(*link) bool { return above.Transits > 0 || s.b != nil })
	slices.SortStableFunc(children, func(a, b wire.Entry) int { return cmp.Compare(a.RTT, b.RTT) })
	n.findWilling(s, children, 0, s.a, func(d wire.Member, reply *incoming) {
		if s.d = d; reply.Benefit != nil {
			s.gain += *reply.Benefit
		}
		n.findSwitched(s)
	})
}

func (n *node) askSwitch(s *switching, to wire.Member, bits uint8, target wire.Member, done func(*incoming)) {
	m := &wire.Message{Type: wire.Switch, Subtype: bits, JoinTarget: target}
	if bits&wire.SwitchCoordinated != 0 {
		m.Benefit = new(s.gain)
	}
	n.askOn(n.connTo(to), m, n.switchWait, done)
}

// findWilling is the preliminary round.
func (n *node) findWilling(s *switching, members []wire.Entry, bits uint8, target wire.Member, found func(wire.Member, *incoming)) {
	members = members[:min(len(members), switchCandidates)]
	if !n.goesOn(s, len(members) > 0) {
		return
	}
	n.askSwitch(s, members[0].Member, bits|wire.SwitchCoordinated|wire.SwitchPreliminary, target, func(in *incoming) {
		if in == nil || in.Subtype != wire.SwitchWilling {
			n.findWilling(s, members[1:], bits, target, found)
		} else if n.goesOn(s, true) {
			found(members[0].Member, in)
		}
	})
}

func (n *node) findSwitched(s *switching) {
	n.findWilling(s, n.furthestFirst(s.wanted), wire.SwitchReserve, n.self, func(y wire.Member, _ *incoming) {
		switch s.y = y; {
		case !s.d.Known():
			n.takePlace(s)
		case s.b == nil:
			n.shed(s)
		default:
			n.moveTo(s.b, moveTerms{bequeath: s.d, released: func() { n.shed(s) }}, func(result outcome) {
				if result != joined {
					n.endSwitch(s, result)
				}
			})
		}
	})
}

// shed is the first half of a three-way switch.
func (n *node) shed(s *switching) {
	if n.goesOn(s, true) {
		n.askSwitch(s, s.d, wire.SwitchCoordinated, s.a, func(in *incoming) {
			if n.goesOn(s, in != nil && in.Subtype == wire.SwitchAccepted) {
				n.takePlace(s)
			}
		})
	}
}

// takePlace is a two-way switch, and the second half of a three-way one.
func (n *node) takePlace(s *switching) {
	// Nobody else may have the room that y is to move into.
	n.reserve(s.y.ID, n.switchWait)
	n.askSwitch(s, s.y, wire.SwitchCoordinated|wire.SwitchReserve, n.self, func(in *incoming) {
		if n.unreserve(s.y.ID); n.goesOn(s, in != nil && in.Subtype == wire.SwitchAccepted) {
			n.moveReserved(s, s.wanted.Member, moveTerms{}, reservedTries, func(result outcome) { n.endSwitch(s, result) })
		}
	})
}

// moveReserved joins a member that keeps a place for us, and extends that between tries.
func (n *node) moveReserved(s *switching, to wire.Member, terms moveTerms, tries int, done func(outcome)) {
	n.inquire(to, 0, func(r *report) {
		if n.switching != s || r == nil || !n.couldBeParent(r) || n.parent() == nil {
			done(refused)
			return
		}
		n.moveTo(r, terms, func(result outcome) {
			if result == joined || tries == 1 || n.switching != s {
				done(result)
				return
			}
			n.ask(to, &wire.Message{Type: wire.ExtendReservation}, func(*incoming) {})
			// The first retry is soon: the Quit that makes the room may still be on its way.
			wait := n.between(n.lingerTime, n.forcedRetry>>(3*(tries-2)))
			n.after(new(*timer), wait, func() { n.moveReserved(s, to, terms, tries-1, done) })
		})
	})
}

// switchInEmergency puts an orphan between a full member and one of its children.
func (n *node) switchInEmergency(nearest *report) {
	n.stranded = false
	s := &switching{done: func(outcome) {}}
	n.switching = s
	// This keeps the search from starting again meanwhile.
	n.restFor(n.treeFull + n.queryWait)
	n.inquire(nearest.Member, wire.WantTransits|wire.WantStubs, func(c *report) {
		if !n.goesOn(s, c != nil && n.couldBeParent(c) && n.parent() == nil && len(n.furthestFirst(c)) > 0) {
			return
		}
		n.moveTo(c, moveTerms{emergency: true}, func(result outcome) {
			if n.goesOn(s, result == joined) {
				n.displace(s, n.furthestFirst(c))
			}
		})
	})
}

func (n *node) displace(s *switching, children []wire.Entry) {
	if !n.goesOn(s, len(children) > 0) {
		return
	}
	y := children[0].Member
	n.reserve(y.ID, n.switchWait)
	n.askSwitch(s, y, 0, n.self, func(in *incoming) {
		if n.unreserve(y.ID); in != nil && in.Subtype == wire.SwitchAccepted {
			n.endSwitch(s, joined)
		} else {
			n.displace(s, children[1:])
		}
	})
}
