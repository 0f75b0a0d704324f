package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Get Member Information, asked and unasked (YTMP 5.2), and the root path (8.1).

// maxPath is more than any frame's Hop Count could cross.
const maxPath = maxHops

type treeState struct {
	// path is our parent first and the root last. Each RTT is to the member before.
	path []wire.Entry
	// attached is set from the first time that we had a parent or a head, or were root.
	attached   bool
	attachedAt time.Duration
	// pathChanged and told are what our neighbors have yet to hear, and last heard.
	pathChanged bool
	told        struct {
		flags    wire.Flags
		capacity wire.Capacity
		parent   *link
	}
}

// report is what a member has said of itself.
type report struct {
	wire.Member
	rtt   time.Duration
	flags wire.Flags
	wire.Capacity
	// transits starts with its parent's entry. roomy are its children with room for us.
	path, transits, stubs, roomy []wire.Entry
}

func lists(entries []wire.Entry, id wire.ID) bool {
	return slices.ContainsFunc(entries, func(e wire.Entry) bool { return e.ID == id })
}

// top is the root as far as the member knows.
func (r *report) top() wire.ID {
	if len(r.path) == 0 {
		return r.ID
	}
	return r.path[len(r.path)-1].ID
}

// couldBeParent is the first of the parent validity criteria, and hasRoom the second.
func (n *node) couldBeParent(r *report) bool {
	return r.ID != n.self.ID && r.flags&(wire.Transit|wire.Foot) == wire.Transit && !lists(r.path, n.self.ID)
}

func (n *node) hasRoom(r *report) bool {
	return n.isTransit() && r.Transits > 0 || !n.isTransit() && r.Stubs > 0
}

func (n *node) reportIn(in *incoming) *report {
	r := &report{Member: in.source, rtt: wire.UnknownRTT}
	if in.direct && in.ID != wire.Unasked {
		r.rtt = in.rtt
	}
	r.update(in)
	return r
}

func (r *report) update(in *incoming) {
	if r.flags = in.Flags; in.Capacity != nil {
		r.Capacity = *in.Capacity
	}
	if in.RootPath != nil {
		r.path = in.RootPath
	}
	r.transits, r.stubs, r.roomy = in.Transits, in.Stubs, slices.Concat(in.RoomForTransits, in.RoomForStubs)
}

// inquire asks for a member's capacity and root path, and for more. The report is nil if it is silent.
func (n *node) inquire(m wire.Member, more wire.Items, done func(*report)) {
	n.ask(m, &wire.Message{Type: wire.Information, Wants: new(wire.WantCapacity | wire.WantRootPath | more)}, func(in *incoming) {
		if in == nil {
			n.forget(m.ID)
			done(nil)
			return
		}
		if l := n.link(in.source.ID); l != nil {
			l.conn.sample(in.rtt)
		}
		r := n.reportIn(in)
		n.noteReport(r)
		done(r)
	})
}

func (n *node) onInquiry(in *incoming) {
	asksRelative := in.direct && (in.Relation == wire.MyRelative || in.Relation == wire.MyProspectiveRelative)
	if in.Wants != nil && in.source.ID != n.self.ID && (!asksRelative || n.addWatcher(in.conn)) {
		n.reply(in, n.describe(*in.Wants, n.link(in.source.ID)))
	}
}

// describe gives the items that are wanted. asker is nil for a stranger.
func (n *node) describe(wants wire.Items, asker *link) *wire.Message {
	m := &wire.Message{Reply: true, Type: wire.Information}
	if wants&wire.WantCapacity != 0 {
		m.Capacity = new(n.capacity())
	}
	if wants&wire.WantTransits != 0 {
		m.Transits = append([]wire.Entry{n.parent().entry()}, n.children((*link).isTransit)...)
	}
	if wants&wire.WantStubs != 0 {
		m.Stubs = n.children(func(l *link) bool { return !l.isTransit() })
	}
	if wants&wire.WantRootPath != 0 {
		if m.RootPath = n.rootPath(); len(n.path) == 0 && n.isFoot() && n.head.Known() {
			m.RootPath = []wire.Entry{{Member: n.head.Member, RTT: wire.UnknownRTT}}
		}
	}
	if wants&wire.WantStatistics != 0 {
		m.Statistics = n.statisticValues()
	}
	if wants&wire.WantCodes != 0 && asker != nil {
		m.Codes = n.reverseCodes(asker)
	}
	if wants&wire.WantGroup != 0 {
		m.Group = n.terms.values()
	}
	if wants&wire.WantRoomForTransits != 0 {
		m.RoomForTransits = n.children(func(l *link) bool { return l.room.Transits > 0 || l.room.TransitsBelow })
	}
	if wants&wire.WantRoomForStubs != 0 {
		m.RoomForStubs = n.children(func(l *link) bool { return l.room.Stubs > 0 || l.room.StubsBelow })
	}
	return m
}

func (l *link) isTransit() bool { return l.flags&wire.Transit != 0 }

// entry is the null entry for a nil link.
func (l *link) entry() wire.Entry {
	if l == nil {
		return wire.Entry{}
	}
	return wire.Entry{Member: l.Member, RTT: l.conn.rtt}
}

func (n *node) children(which func(*link) bool) []wire.Entry {
	entries := []wire.Entry{}
	for _, l := range n.links {
		if l.kind == toChild && which(l) {
			entries = append(entries, l.entry())
		}
	}
	return entries
}

// rootPath is never nil, since an empty one is still to be sent.
func (n *node) rootPath() []wire.Entry { return append([]wire.Entry{}, n.path...) }

// onInformation takes an unasked reply.
func (n *node) onInformation(in *incoming) {
	if !in.direct || n.updateRelative(in) {
		return
	}
	l := n.link(in.source.ID)
	if l != nil && in.conn != nil {
		n.takeCodes(l, in.Codes)
	}
	switch {
	case in.conn == nil:
		// A new head offers itself to the children of the old one.
		n.noteReport(n.reportIn(in))
	case l.is(toParent) && in.RootPath != nil:
		n.followParent(l, in.RootPath)
	case l.is(toChild) && in.Capacity != nil:
		l.room = *in.Capacity
	case l.is(toHead) && len(in.Transits) > 0:
		n.noteHeadsChildren(slices.Concat(in.Transits[1:], in.Stubs))
	}
}

// followParent takes the parent's root path. To find ourselves in it is to be in a loop.
func (n *node) followParent(parent *link, above []wire.Entry) {
	if lists(above, n.self.ID) || len(above) >= maxPath {
		n.quitParent()
		return
	}
	path := append([]wire.Entry{parent.entry()}, above...)
	n.pathChanged = n.pathChanged || !slices.EqualFunc(path, n.path, func(a, b wire.Entry) bool { return a.ID == b.ID })
	n.path, n.dirty = path, true
}

func (n *node) noteAttached() {
	if !n.attached {
		n.attached, n.attachedAt = true, n.now
	}
}

// tellChanges sends our root path down, our room up, and both to those whose relative we are.
func (n *node) tellChanges() {
	was, now := n.told, &n.told
	now.flags, now.capacity, now.parent = n.flags(), n.capacity(), n.parent()
	moved := n.pathChanged || now.flags != was.flags
	if n.pathChanged = false; moved {
		for _, child := range n.all(toChild) {
			n.sendOn(child.conn, &wire.Message{Reply: true, Type: wire.Information, RootPath: n.rootPath()})
		}
	}
	if now.parent != nil && (now.parent != was.parent || now.flags != was.flags || anyRoom(now.capacity) != anyRoom(was.capacity)) {
		n.sendOn(now.parent.conn, n.describe(wire.WantCapacity, now.parent))
	}
	if moved || now.capacity.Transits != was.capacity.Transits || now.capacity.Stubs != was.capacity.Stubs {
		for _, c := range n.watchers {
			n.sendOn(c, n.describe(wire.WantCapacity|wire.WantRootPath, nil))
		}
	}
}

// anyRoom is all that a parent makes of a child's capacity.
func anyRoom(c wire.Capacity) [2]bool {
	return [2]bool{c.Transits > 0 || c.TransitsBelow, c.Stubs > 0 || c.StubsBelow}
}
