package yoid

import (
	"slices"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// The neighbor capacity search (YTMP 8.2), for a parent or for a relative.

const (
	searchWidth = 3
	// maxAsked bounds one search, and maxPutOff the offers that wait for a better one.
	maxAsked  = 256
	maxPutOff = 8
)

type search struct {
	// try is given each member that would do, and calls next if it did not.
	try func(r *report, next func())
	// exhausted is called when nobody is left to ask.
	exhausted func(*search)
	// suits, if set, narrows the offers. prefers, if set, puts the others off.
	suits, prefers func(*report) bool
	// urgent is set for a parent. The rendezvous is then asked last.
	urgent bool
	limit  int

	queue          []wire.Member
	asked          map[wire.ID]bool
	waiting        int
	trying         bool
	offers, putOff []*report
	introduced     bool
	// attached are the members found on our parent's side. adrift says that there were
	// also some with no parent and no room, and sawRoom that any had spoken of room.
	attached        []*report
	adrift, sawRoom bool
}

// startSearch asks first those in leads, then the nearest that we know of, then the mesh.
func (n *node) startSearch(s *search, leads ...wire.Member) {
	s.queue, s.asked = slices.Clone(leads), map[wire.ID]bool{n.self.ID: true}
	for _, a := range n.nearest() {
		s.queue = append(s.queue, a.Member)
	}
	for _, l := range n.all(toMesh) {
		s.queue = append(s.queue, l.Member)
	}
	n.search = s
	n.advance(s)
}

func (n *node) advance(s *search) {
	if n.search != s || s.trying {
		return
	}
	if len(s.offers) == 0 && len(s.putOff) < maxPutOff {
		n.askMore(s)
	}
	if len(s.offers) == 0 && (s.waiting == 0 || len(s.putOff) >= maxPutOff) {
		s.offers, s.putOff = s.putOff, nil
	}
	switch {
	case len(s.offers) > 0:
		offer := s.offers[0]
		s.offers, s.trying = s.offers[1:], true
		s.try(offer, func() { s.trying = false; n.advance(s) })
	case s.waiting > 0:
	case s.urgent && !s.introduced:
		s.introduced, s.waiting = true, 1
		n.askRendezvous(func(members []wire.Entry) {
			s.waiting--
			s.add(members, false)
			n.advance(s)
		})
	default:
		n.search, n.dirty = nil, true
		s.exhausted(s)
	}
}

func (n *node) askMore(s *search) {
	wants := wire.WantRoomForStubs
	if n.isTransit() {
		wants = wire.WantRoomForTransits
	}
	for s.waiting < searchWidth && len(s.queue) > 0 && len(s.asked) <= s.limit {
		m := s.queue[0]
		if s.queue = s.queue[1:]; !m.Known() || s.asked[m.ID] || n.isDown(m.ID) {
			continue
		}
		s.asked[m.ID], s.waiting = true, s.waiting+1
		n.inquire(m, wants, func(r *report) {
			if s.waiting--; r != nil && n.search == s {
				n.weigh(s, r)
			}
			n.advance(s)
		})
	}
}

// weigh goes depth first: the children that have room are asked before anyone else.
func (n *node) weigh(s *search, r *report) {
	if lists(r.path, n.self.ID) {
		return
	}
	n.env.Rand.Shuffle(len(r.roomy), func(i, j int) { r.roomy[i], r.roomy[j] = r.roomy[j], r.roomy[i] })
	s.add(r.roomy, true)
	if s.add(r.path, false); !n.couldBeParent(r) {
		return
	}
	hasRoom := n.hasRoom(r)
	s.sawRoom = s.sawRoom || hasRoom || slices.ContainsFunc(r.roomy, func(e wire.Entry) bool { return e.ID != n.self.ID })
	if len(r.path) == 0 && r.flags&wire.Root == 0 && !hasRoom {
		s.adrift = true
	} else {
		s.attached = append(s.attached, r)
	}
	switch {
	case !hasRoom || s.suits != nil && !s.suits(r):
	case s.prefers != nil && !s.prefers(r):
		s.putOff = append(s.putOff, r)
	default:
		s.offers = append(s.offers, r)
	}
}

func (s *search) add(entries []wire.Entry, first bool) {
	var members []wire.Member
	for _, e := range entries {
		if !s.asked[e.ID] {
			members = append(members, e.Member)
		}
	}
	if first {
		s.queue = append(members, s.queue...)
	} else {
		s.queue = append(s.queue, members...)
	}
	s.queue = s.queue[:min(len(s.queue), maxAsked)]
}
