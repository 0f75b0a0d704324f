package yoid

import (
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// A child's side of changing parents (YTMP 8.1).

type outcome uint8

const (
	joined outcome = iota
	// refused rules out that parent. After blocked and looped, another change was in the way.
	refused
	blocked
	looped
)

type moveTerms struct {
	emergency bool
	// claim names a reservation that is not in our own name, and replace the child whose place we take.
	claim, replace wire.Member
	// bequeath asks the old parent to keep our place for a member.
	bequeath wire.Member
	// released, if set, is called once the old parent has been quit.
	released func()
}

type move struct {
	moveTerms
	to   *report
	done func(outcome)
	// unchecked is set if we had no children to make a loop with, and so must take none.
	unchecked bool
	// joining is set once the Join has gone.
	joining bool
	// intent is what we sent by via, and must flush.
	intent *wire.Message
	via    *conn
}

// parting keeps the old parent until the new one has taken over, so that no frame
// falls between the two.
type parting struct {
	moveTerms
	link  *link
	since time.Duration
	timer *timer
}

type moveState struct {
	move    *move
	parting *parting
	// partedAt is when we last quit a parent for another.
	partedAt time.Duration
	// courtedUntil is how long a Join may yet follow a check for loops that began or ended with us.
	courtedUntil time.Duration
}

// expectChild has us check our own moves as a parent does. An unchecked one would undo the joiner's check.
func (n *node) expectChild() { n.courtedUntil = n.now + 2*n.queryWait }

// moveTo joins a member, with whichever check for loops the change needs. done is
// not called from within this call.
func (n *node) moveTo(to *report, terms moveTerms, done func(outcome)) {
	if n.move != nil {
		n.after(new(*timer), 0, func() { done(blocked) })
		return
	}
	m := &move{moveTerms: terms, to: to, done: done, unchecked: !n.hasChildren() && n.now >= n.courtedUntil}
	n.move = m
	switch path := n.joinPath(to); {
	case m.unchecked:
		n.sendJoin(m)
	case path != nil:
		n.sendIntent(m, path)
	default:
		m.emergency = m.emergency || n.parent() == nil && n.hasChildren()
		n.sendTrace(m)
	}
}

func (n *node) sendJoin(m *move) {
	m.joining = true
	join := &wire.Message{
		Type: wire.Join, Relation: wire.MyProspect, Terms: &wire.JoinTerms{Transit: n.isTransit(), Emergency: m.emergency},
		Reservation: m.claim, Replacement: m.replace,
	}
	c := n.connTo(m.to.Member)
	if l := n.link(m.to.ID); l.is(toFormer) {
		// The Quit that we owe it would end the new link, if it came after the Join.
		c = l.conn
		n.endParting()
	}
	// If the move has ended meanwhile, checkRelation quits a parent that accepts.
	n.askOn(c, join, n.queryWait, func(in *incoming) {
		switch {
		case n.move != m:
		case in == nil || in.conn == nil || in.Subtype != wire.JoinAccepted || lists(in.RootPath, n.self.ID):
			n.endMove(m, refused)
		default:
			n.adoptParent(m, in)
			n.endMove(m, joined)
		}
	})
}

func (n *node) endMove(m *move, result outcome) {
	if n.move == m {
		n.move, n.dirty = nil, true
		n.flushIntent(m)
		m.done(result)
	}
}

func (n *node) adoptParent(m *move, accept *incoming) {
	if old := n.parent(); old != nil && old.ID != accept.source.ID {
		n.part(old, m.moveTerms)
	} else if m.released != nil {
		n.after(new(*timer), 0, m.released)
	}
	parent := n.addLink(toParent, accept.source, accept.Flags, accept.conn)
	parent.conn.sample(min(m.to.rtt, accept.rtt))
	n.startSync(parent)
	n.noteAttached()
	n.resetPursuit()
	n.exchangeCodes(parent)
	n.echo(accept)
	n.followParent(parent, accept.RootPath)
}

func (n *node) resetPursuit() {
	n.evicted, n.stranded, n.leads, n.fruitless, n.roomless, n.loops = false, false, nil, 0, 0, 0
	n.stop(&n.rest)
	n.relativeWait, n.searchPeriod = 0, 0
	n.stop(&n.relativeRest)
	n.stop(&n.probeTimer)
}

// part makes the parent a former one. It gets no new frames from us.
func (n *node) part(old *link, terms moveTerms) {
	n.endParting()
	old.kind, n.dirty = toFormer, true
	n.forgetRoutes(old)
	n.parting = &parting{moveTerms: terms, link: old, since: n.now}
	n.after(&n.parting.timer, n.lingerTime, n.checkParting)
}

// checkParting waits until we have all that the new parent had before we joined it.
func (n *node) checkParting() {
	p, successor := n.parting, n.parent()
	if successor == nil {
		successor = n.first(toHead)
	}
	if n.now-p.since < n.gapWait && (len(p.link.queue) > 0 || successor != nil && !n.caughtUpWith(successor)) {
		n.after(&p.timer, n.lingerTime/4, n.checkParting)
	} else {
		n.endParting()
	}
}

func (n *node) endParting() {
	p := n.parting
	if p == nil {
		return
	}
	n.parting = nil
	n.stop(&p.timer)
	n.dropLink(p.link)
	n.sendOn(p.link.conn, &wire.Message{Type: wire.Quit, Subtype: wire.QuitCompleted, Reservation: p.bequeath})
	if n.partedAt = n.now; p.released != nil {
		n.after(new(*timer), 0, p.released)
	}
}
