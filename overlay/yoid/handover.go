package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// One head after another (YTMP 9.3.2, 9.3.3, 9.7, 9.8).

// succession is what a new head takes over.
type succession struct {
	former, parent wire.Member
	children       []wire.Member
	// graceful is set if the former head is still there, to be replaced.
	graceful bool
	tried    bool
}

type handoverState struct {
	succession *succession
	// handingOver is set while a head that leaves keeps its place for a successor.
	handingOver   bool
	handoverTimer *timer
	// footSeen is when a head that is handing over last had a foot.
	footSeen time.Duration
}

// startHandover needs no successor if the cluster has no place in the tree to lose.
func (n *node) startHandover() {
	if n.hasFeet() && (n.parent() != nil || n.hasChildren()) {
		n.handingOver = true
		n.prolongHandover()
	}
}

// prolongHandover allows for an election whose favorite drops out at the last moment.
func (n *node) prolongHandover() {
	if n.handingOver {
		n.after(&n.handoverTimer, 3*n.electionTime+n.queryWait, func() { n.handingOver = false })
	}
}

func (n *node) tendHandover() {
	if !n.handingOver {
		return
	}
	if n.hasFeet() {
		n.footSeen = n.now
	}
	// A successor with another parent may be below our children, who then still need ours.
	if p := n.parent(); p != nil && n.role != head && n.headParent.Known() && (n.headParent.ID == p.ID || !n.hasChildren()) {
		n.leaveTree(p)
	}
	// The winner closes its link a moment before we hear that it has won.
	deserted := n.role == head && n.now-n.footSeen >= n.announceGap
	relieved := n.role != head && n.parting == nil && (n.parent() == nil || n.headParent.Known())
	if deserted || relieved {
		n.handingOver, n.dirty = false, true
		n.stop(&n.handoverTimer)
	}
}

// handOver follows the election. The ping's reply shows that the parent has read the Quit.
func (n *node) handOver() {
	parent := n.parent()
	if parent == nil {
		n.announce(wire.Quitting)
		return
	}
	n.after(&n.handoverTimer, n.electionTime+3*n.queryWait, func() { n.handingOver = false })
	n.sendOn(parent.conn, &wire.Message{Type: wire.Quit, Subtype: wire.QuitReplaced, Authorized: n.head.Member})
	n.askOn(parent.conn, &wire.Message{Type: wire.Information, Wants: new(wire.Items)}, n.queryWait, func(*incoming) { n.announce(wire.Quitting) })
}

func (n *node) planSuccession() {
	s := &succession{former: n.head.Member, parent: n.headParent, children: n.headsChildren}
	s.graceful = n.head.has(wire.WillQuit) && !n.head.has(wire.Quitting) && n.first(toHead) != nil
	if n.succession = s; s.graceful {
		if s.parent.Known() && !n.oneWay {
			n.restFor(n.queryWait)
		}
		return
	}
	n.noteDown(s.former.ID)
	for _, child := range s.children {
		n.sendTo(child, &wire.Message{Reply: true, Type: wire.MemberDown, Down: s.former})
	}
}

func (n *node) onPredecessorsQuit(id wire.ID) {
	if s := n.succession; s != nil && s.former.ID == id && !s.tried {
		n.stop(&n.rest)
	}
}

// succeed asks for the former head's place. If that fails, the usual search follows.
func (n *node) succeed() {
	s := n.succession
	if s.tried, n.dirty, n.leads = true, true, slices.Concat([]wire.Member{s.parent}, s.children); !s.parent.Known() {
		if s.graceful && n.isTransit() && !n.oneWay {
			// The former head was root, and its children will come to us.
			n.becomeRoot()
		}
		return
	}
	terms := moveTerms{claim: s.former, emergency: !s.graceful}
	if s.graceful && !n.oneWay {
		terms.replace = s.former
	}
	n.moveTo(&report{Member: s.parent, rtt: wire.UnknownRTT}, terms, func(outcome) {})
}

// retire is the parent's part. The former head gets no more, but goes on relaying the
// cluster's frames until it hears that its successor has been accepted, and then quits.
func (n *node) retire(l *link) {
	l.kind, l.full, l.room = toReplaced, false, wire.Capacity{}
	n.requeue(l, nil)
	n.forgetRoutes(l)
	n.after(&l.timer, n.queryWait, func() { n.dismiss(l) })
}

// tendSuccession offers us to the former head's children, once we have a place.
func (n *node) tendSuccession() {
	s := n.succession
	if s == nil || !n.root && n.parent() == nil {
		return
	}
	if n.succession = nil; n.capacity().Stubs > 0 {
		for _, child := range s.children {
			n.sendTo(child, n.describe(wire.WantCapacity|wire.WantRootPath, nil))
		}
	}
}

// echo repeats to the cluster a message that a later head could use.
func (n *node) echo(in *incoming) {
	if n.hasFeet() && len(n.linkOnly) == 0 {
		n.echoAs(in.source, in.Message)
	}
}

func (n *node) echoAs(initiator wire.Member, m *wire.Message) {
	f := n.carry(initiator, m)
	f.Stream = true
	n.transmit(n.lanLink, f)
}

func (n *node) onEcho(in *incoming) {
	switch n.dirty = true; {
	case in.Type == wire.Pairwise:
		n.onPairEcho(in)
	case in.from.ID != n.head.ID:
	case in.Type == wire.Join && !in.Reply:
		n.forgetHeadsChild(in.source.ID)
		n.headsChildren = append(n.headsChildren[:min(len(n.headsChildren), maxKnown-1)], in.source)
	case in.Type == wire.Quit:
		n.forgetHeadsChild(in.source.ID)
	case in.Reply:
		// The head's new parent, or a member that its anycast found.
		n.noteReport(n.reportIn(in))
	}
}

func (n *node) forgetHeadsChild(id wire.ID) {
	n.headsChildren = slices.DeleteFunc(n.headsChildren, func(m wire.Member) bool { return m.ID == id })
}

// noteHeadsChildren takes the head's answer to our attaching.
func (n *node) noteHeadsChildren(children []wire.Entry) {
	n.headsChildren, n.admittedBy = nil, n.first(toHead)
	n.stop(&n.attachRest)
	for _, e := range children[:min(len(children), maxKnown)] {
		n.headsChildren = append(n.headsChildren, e.Member)
	}
}
