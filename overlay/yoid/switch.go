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
	switchCandidates = 3
	reservedTries    = 3
)

// switching is one attempt. Its steps go on only while it is the node's.
type switching struct {
	wanted *report
	// gain is ours, and dsGain d's, which is negative for a loss.
	gain, dsGain time.Duration
	y, d         wire.Member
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

// furthestFirst lists the children in a report that could make room by moving below us.
// Our ancestors cannot, and a stub's going is no help while stubs have slots of their own.
func (n *node) furthestFirst(r *report) []wire.Entry {
	children := slices.Clone(r.transits[min(1, len(r.transits)):])
	if r.Stubs == r.Transits {
		children = append(children, r.stubs...)
	}
	children = slices.DeleteFunc(children, func(e wire.Entry) bool { return !e.Known() || e.ID == n.self.ID || lists(n.path, e.ID) })
	slices.SortStableFunc(children, func(a, b wire.Entry) int { return cmp.Compare(b.RTT, a.RTT) })
	return children
}

// maySwitchFor wants a shorter link. To be nearer the root is no gain if another is then further from it.
func (n *node) maySwitchFor(wanted *report) bool {
	rtt := n.parent().conn.rtt
	return n.isTransit() && n.isSignificant(rtt-wanted.rtt, rtt) && len(n.furthestFirst(wanted)) > 0
}

// startSwitch seeks a place under a full member. above is our present parent's report.
func (n *node) startSwitch(wanted, above *report, done func(outcome)) {
	s := &switching{wanted: wanted, gain: n.parent().conn.rtt - wanted.rtt, a: above.Member, done: done}
	if n.switching = s; n.capacity().Transits > 0 {
		n.findSwitched(s)
		return
	}
	if above.Transits == 0 {
		if s.b = n.temporaryParent(wanted); !n.goesOn(s, s.b != nil) {
			return
		}
	}
	children := n.children(func(l *link) bool { return l.isTransit() || n.capacity().Stubs == 0 })
	slices.SortStableFunc(children, func(a, b wire.Entry) int { return cmp.Compare(a.RTT, b.RTT) })
	n.findWilling(s, children, 0, s.a, func(d wire.Member, reply *incoming) {
		s.d = d
		s.noteChange(reply)
		n.findSwitched(s)
	})
}

// temporaryParent is a relative, if possible one from which any child of the wanted member may still move below us.
func (n *node) temporaryParent(wanted *report) (b *report) {
	for _, r := range n.relatives {
		if b == nil || lists(b.path, wanted.ID) {
			b = r.report
		}
	}
	return b
}

func (s *switching) noteChange(ds *incoming) {
	if ds.Benefit != nil {
		s.dsGain = *ds.Benefit
	}
}

// askSwitch tells d of our gain alone, and y, who is asked for a reservation, of d's too.
func (n *node) askSwitch(s *switching, to wire.Member, bits uint8, target wire.Member, done func(*incoming)) {
	m, wait := &wire.Message{Type: wire.Switch, Subtype: bits, JoinTarget: target}, n.switchWait
	if bits&wire.SwitchReserve != 0 {
		m.Benefit = new(s.gain + s.dsGain)
	} else if bits&wire.SwitchCoordinated != 0 {
		m.Benefit = new(s.gain)
	}
	if bits&wire.SwitchPreliminary != 0 {
		// The answer takes one inquiry, and meanwhile we refuse every other change.
		wait = min(wait, 2*n.queryWait)
	}
	n.askOn(n.connTo(to), m, wait, done)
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
	// Once we wait under b, its ancestors are ours.
	children := slices.DeleteFunc(n.furthestFirst(s.wanted), func(e wire.Entry) bool { return s.b != nil && (e.ID == s.b.ID || lists(s.b.path, e.ID)) })
	n.findWilling(s, children, wire.SwitchReserve, n.self, func(y wire.Member, _ *incoming) {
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
				s.noteChange(in)
				n.takePlace(s)
			}
		})
	}
}

// takePlace is a two-way switch, and the second half of a three-way one.
func (n *node) takePlace(s *switching) {
	// Nobody else may have the room that y is to move into.
	if n.reserve(s.y.ID, n.switchWait); !n.goesOn(s, n.reserved(s.y.ID) != nil) {
		return
	}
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
