package yoid

import (
	"cmp"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Finding a parent: as a newcomer, as an orphan, or when the parent asks (YTMP 8.2, 8.5, 8.6.1).

const (
	// A member that finds only others without a parent looks this many times before it is root.
	adriftTries = 3
	// It takes the tree for full when this many searches in a row have heard of no room.
	roomlessTries = 2
)

type searchState struct {
	knowledge
	search *search
	// rest runs while the next search for a parent must wait.
	rest *timer
	// leads are asked first. lastRoot is the top of the tree that we would be in.
	leads    []wire.Member
	lastRoot wire.ID
	// fruitless counts the searches in a row that found no parent, roomless those
	// that heard of no room at all, and loops those that met a loop.
	fruitless, roomless, loops int
	// evicted is set from the parent's Anticipated Quit, and stranded while the tree is full.
	evicted, stranded bool
	reprieve          *timer

	// server counts round the rendezvous. introduced is set once one has answered.
	server     int
	introduced bool
}

func (n *node) tendParent() {
	switch {
	case n.move != nil, n.search != nil && n.search.urgent, n.rest.Running(), n.root, n.leaving, n.isFoot():
	case n.parent() == nil && n.succession != nil && !n.succession.tried:
		n.succeed()
	case n.parent() == nil:
		n.seekParent()
	case n.evicted:
		n.seekReplacement()
	}
}

func (n *node) restFor(wait time.Duration) { n.after(&n.rest, wait, func() {}) }

func (n *node) rendezvous() wire.Member {
	servers := n.env.Servers()
	return anyoneAt(servers[n.server%len(servers)])
}

// askRendezvous moves on to the next rendezvous if this one is silent.
func (n *node) askRendezvous(done func([]wire.Entry)) {
	m := &wire.Message{Type: wire.Information, Relation: wire.MyRendezvous, Wants: new(wire.WantTransits | wire.WantGroup)}
	c := n.dial(n.rendezvous())
	n.askOn(c, m, n.queryWait+n.emptyListWait, func(in *incoming) {
		if n.lose(c); in == nil {
			n.server++
			done(nil)
			return
		}
		n.introduced, n.terms = true, parseTerms(in.Group)
		done(in.Transits)
	})
}

// loseParent makes the member an orphan. Its ancestors are the likeliest to have room.
func (n *node) loseParent() {
	n.dropLink(n.parent())
	n.leads = nil
	for _, e := range n.path {
		n.leads, n.lastRoot = append(n.leads, e.Member), e.ID
	}
	n.path, n.pathChanged, n.evicted, n.switching = nil, true, false, nil
	if n.stop(&n.rest); n.search != nil && !n.search.trying {
		n.search = nil
	}
	if n.move != nil && !n.move.joining {
		n.search = nil
		n.endMove(n.move, refused)
	}
}

func (n *node) quitParent() {
	parent := n.parent()
	n.loseParent()
	n.sendOn(parent.conn, &wire.Message{Type: wire.Quit, Subtype: wire.QuitCompleted})
}

// newParentSearch starts with the relatives, whose reports are up to date.
func (n *node) newParentSearch(exhausted func(*search)) *search {
	s := &search{urgent: true, limit: maxAsked, exhausted: exhausted}
	s.suits = func(r *report) bool { return n.parent() == nil || r.ID != n.parent().ID }
	// Another orphan's subtree will do, but the rest of the tree is better.
	s.prefers = func(r *report) bool {
		return n.lastRoot == wire.ID{} || r.top() == n.lastRoot && !slices.ContainsFunc(r.path, func(e wire.Entry) bool { return n.isDown(e.ID) })
	}
	s.try = func(r *report, next func()) {
		n.moveTo(r, moveTerms{}, func(result outcome) {
			if result == refused {
				next()
			} else if n.search == s {
				n.search = nil
				n.backOff(result)
			}
		})
	}
	for _, r := range n.relatives {
		if n.couldBeParent(r.report) && n.hasRoom(r.report) && s.suits(r.report) && s.prefers(r.report) {
			s.offers = append(s.offers, r.report)
		}
	}
	return s
}

func (n *node) backOff(result outcome) {
	switch {
	case result == joined:
	case result == looped || n.parent() == nil:
		n.restFor(n.between(0, min(n.loopRetry/30<<min(n.loops, 5), n.loopRetry)))
		n.loops++
	default:
		n.restFor(n.between(0, n.forcedRetry))
	}
}

func (n *node) seekParent() { n.startSearch(n.newParentSearch(n.findNoParent), n.leads...) }

func (n *node) findNoParent(s *search) {
	if n.parent() != nil {
		return
	}
	if n.fruitless, n.roomless = n.fruitless+1, n.roomless+1; s.sawRoom || len(s.attached) == 0 {
		n.roomless = 0
	}
	switch {
	case n.roomless >= roomlessTries:
		n.forceWayIn(s.attached)
	case len(s.attached) > 0, !n.isTransit(), !n.introduced && !n.attached, s.adrift && n.fruitless < adriftTries:
		// Most often others have raced us to the room that there was.
		n.restFor(n.between(0, min(n.treeFull/32<<min(n.fruitless, 5), n.treeFull)))
	default:
		n.becomeRoot()
	}
}

// forceWayIn handles a tree that is full.
func (n *node) forceWayIn(attached []*report) {
	if shared, _ := n.spare(); shared > 0 {
		// The nearest may have no child that will give way, so each try takes the next.
		slices.SortStableFunc(attached, func(a, b *report) int { return cmp.Compare(a.rtt, b.rtt) })
		n.switchInEmergency(attached[(n.roomless-roomlessTries)%len(attached)])
		return
	}
	// Our children may fit where we do not, and bring room with them.
	for _, child := range n.all(toChild) {
		n.dismiss(child)
	}
	n.stranded = true
	n.restFor(n.treeFull)
}

func (n *node) onEviction() {
	// A parent that has not dismissed us by then has room for us after all.
	n.after(&n.reprieve, n.childrenWait+n.queryWait, func() { n.evicted = false })
	if !n.evicted {
		// Siblings spread their moves out. A head has the whole cluster waiting for it.
		if n.evicted = true; !n.hasFeet() {
			n.restFor(n.between(0, n.quitSpread))
		}
	}
}

func (n *node) seekReplacement() {
	var leads []wire.Member
	for _, e := range n.path {
		leads, n.lastRoot = append(leads, e.Member), e.ID
	}
	n.switching = nil
	n.startSearch(n.newParentSearch(func(s *search) {
		switch parent := n.parent(); {
		case parent == nil || !n.evicted:
		case slices.ContainsFunc(s.attached, func(r *report) bool { return r.ID != parent.ID }):
			n.restFor(n.between(n.treeFull/2, n.treeFull))
			n.takeParentsPlace(s)
		default:
			// Nobody else is on its side, so it is for us to be root.
			n.noteDown(parent.ID)
			n.quitParent()
		}
	}), leads...)
}

// takeParentsPlace overfills the grandparent, in a tree whose only room is the place
// that a leaving parent is about to free.
func (n *node) takeParentsPlace(s *search) {
	at := slices.IndexFunc(s.attached, func(r *report) bool { return len(n.path) > 1 && r.ID == n.path[1].ID })
	if at >= 0 && !slices.ContainsFunc(s.attached, n.hasRoom) && anyRoom(n.capacity())[0] {
		n.moveTo(s.attached[at], moveTerms{emergency: true}, func(outcome) {})
	}
}

// abandonPursuit stops whatever would have got the member a new parent.
func (n *node) abandonPursuit() {
	if n.search, n.switching, n.succession = nil, nil, nil; n.move != nil {
		n.endMove(n.move, refused)
	}
}
