package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// A parent's side of Join and Quit (YTMP 5.3, 5.4, 5.12).

// maxOverfill bounds the emergency joins that are taken beyond the fan-out.
const maxOverfill = 16

type childState struct {
	reservations []*reservation
	// overfull runs from when there are too many children until some are asked to go.
	overfull *timer
}

type reservation struct {
	holder wire.ID
	timer  *timer
}

// spare is how many more children fit, reservations aside. It is negative when there are too many.
func (n *node) spare() (shared, forStubs int) {
	shared, forStubs = n.config.fanout, n.config.stubSlots
	for _, l := range n.links {
		if l.kind == toChild && !l.isTransit() && forStubs > 0 {
			forStubs--
		} else if l.kind == toChild {
			shared--
		}
	}
	// The feet together are one child, unless that would leave no room for any other.
	if n.hasFeet() && n.config.fanout > 1 {
		shared--
	}
	return shared, forStubs
}

func (n *node) takesChildren() bool {
	return n.isTransit() && n.attached && !n.leaving && !n.isFoot()
}

// capacity hides what is reserved.
func (n *node) capacity() (c wire.Capacity) {
	if n.takesChildren() && !n.stranded {
		shared, forStubs := n.spare()
		c.Transits = uint32(max(0, shared-len(n.reservations)))
		c.Stubs = c.Transits + uint32(forStubs)
	}
	for _, l := range n.links {
		room := anyRoom(l.room)
		c.TransitsBelow, c.StubsBelow = c.TransitsBelow || room[0], c.StubsBelow || room[1]
	}
	return c
}

func (n *node) onJoin(in *incoming) {
	if !in.direct || in.conn == nil || in.Terms == nil {
		return
	}
	if verdict, why := n.judgeJoin(in); verdict != wire.JoinAccepted {
		n.reply(in, &wire.Message{Subtype: verdict, Text: &why})
		return
	}
	if in.Replacement.Known() {
		n.retire(n.link(in.Replacement.ID))
	}
	n.unreserve(in.source.ID)
	n.unreserve(in.Reservation.ID)
	child := n.addLink(toChild, in.source, in.Flags, in.conn)
	n.reply(in, &wire.Message{Subtype: wire.JoinAccepted, RootPath: n.rootPath()})
	n.startSync(child)
	n.sendPing(child.conn)
	n.echo(in)
}

func (n *node) judgeJoin(in *incoming) (verdict uint8, why string) {
	room, replaced := n.capacity(), n.link(in.Replacement.ID)
	shared, _ := n.spare()
	switch joiner := in.source.ID; {
	case lists(n.path, joiner) || n.move != nil && n.move.to.ID == joiner:
		return wire.JoinInRootPath, "you are in my root path"
	case !n.takesChildren() || in.Terms.Transit != (in.Flags&wire.Transit != 0):
		return wire.JoinOther, "I take no children"
	case n.move != nil && n.move.unchecked:
		return wire.JoinOther, "I am joining a parent without a check for loops"
	case n.stranded:
		return wire.JoinOrphan, "I can find no parent"
	case in.Replacement.Known() && (!replaced.is(toChild) || replaced.heir != joiner):
		return wire.JoinBadReplacement, "no child of mine has named you to replace it"
	case in.Replacement.Known(), n.link(joiner).is(toChild), n.reserved(joiner) != nil, n.reserved(in.Reservation.ID) != nil:
	case room.Transits > 0, !in.Terms.Transit && room.Stubs > 0, in.Terms.Emergency && shared > -maxOverfill:
	default:
		return wire.JoinNoCapacity, "I have no room"
	}
	return wire.JoinAccepted, ""
}

func (n *node) onQuit(in *incoming) {
	switch l := n.link(in.source.ID); {
	case !in.direct || in.conn == nil:
	case l.is(toChild) && in.Subtype == wire.QuitCompleted:
		if n.dropLink(l); in.Reservation.Known() {
			n.reserve(in.Reservation.ID, n.reserveTime)
		}
		n.echo(in)
	case l.is(toChild) && in.Subtype == wire.QuitReplaced:
		l.heir = in.Authorized.ID
	case l.is(toParent) && in.Subtype == wire.QuitAnticipated:
		n.onEviction()
	case l.is(toParent) && in.Subtype == wire.QuitCompleted:
		n.loseParent()
	case l.is(toFormer) && in.Subtype == wire.QuitCompleted:
		n.endParting()
	}
}

// loseChild tells the child's own children, whom we do not know (YTMP 8.10.1).
func (n *node) loseChild(l *link) {
	if n.dropLink(l); l.flags&wire.Head != 0 {
		n.reserve(l.ID, n.headReserveTime)
	}
	if l.isTransit() {
		n.broadcast(&wire.Message{Reply: true, Type: wire.MemberDown, Down: l.Member}, wire.ToAll)
	}
}

func (n *node) onMemberDown(in *incoming) {
	if l := n.link(in.Down.ID); l.is(toParent) {
		n.doubt(l.conn)
	}
	if n.head.Known() && in.Down.ID == n.head.ID {
		n.startPinging()
	}
}

// dismiss ends a link to a child or a parent at once.
func (n *node) dismiss(l *link) {
	n.dropLink(l)
	n.sendOn(l.conn, &wire.Message{Type: wire.Quit, Subtype: wire.QuitCompleted})
}

// evict asks a child to find another parent, and dismisses it if that takes too long.
func (n *node) evict(l *link) {
	if !l.evicted {
		l.evicted = true
		n.sendOn(l.conn, &wire.Message{Type: wire.Quit, Subtype: wire.QuitAnticipated})
		n.after(&l.timer, n.childrenWait, func() {
			if shared, _ := n.spare(); shared < 0 || !n.takesChildren() {
				n.dismiss(l)
			}
			l.evicted = false
		})
	}
}

func (n *node) tendChildren() {
	switch shared, _ := n.spare(); {
	case (n.leaving || n.isFoot()) && !n.handingOver:
		last := n.keptForLast()
		for _, l := range n.all(toChild) {
			if l != last && !n.owesLastFrames(l) {
				n.evict(l)
			}
		}
	case shared >= 0:
		n.stop(&n.overfull)
	case !n.overfull.Running():
		// The grace lets an emergency switch finish first.
		n.after(&n.overfull, n.overfullGrace, n.shedNewest)
	}
}

func (n *node) shedNewest() {
	children := n.sharers()
	shared, _ := n.spare()
	for _, l := range children[max(0, len(children)+min(shared, 0)):] {
		n.evict(l)
	}
}

// sharers are the children that count against the fan-out. The oldest stubs have the slots for stubs.
func (n *node) sharers() (children []*link) {
	forStubs := n.config.stubSlots
	for _, l := range n.all(toChild) {
		if !l.isTransit() && forStubs > 0 {
			forStubs--
		} else {
			children = append(children, l)
		}
	}
	return children
}

func (n *node) reserved(holder wire.ID) *reservation {
	if i := slices.IndexFunc(n.reservations, func(r *reservation) bool { return r.holder == holder }); i >= 0 {
		return n.reservations[i]
	}
	return nil
}

// reserve takes only room that is free, which bounds the reservations.
func (n *node) reserve(holder wire.ID, lasts time.Duration) {
	r := n.reserved(holder)
	if shared, _ := n.spare(); r == nil && shared > len(n.reservations) {
		r = &reservation{holder: holder}
		n.reservations = append(n.reservations, r)
	}
	if r != nil {
		n.after(&r.timer, lasts, func() { n.unreserve(holder) })
	}
}

func (n *node) unreserve(holder wire.ID) {
	if r := n.reserved(holder); r != nil {
		n.stop(&r.timer)
		n.reservations = slices.DeleteFunc(n.reservations, func(other *reservation) bool { return other == r })
	}
}

func (n *node) onExtend(in *incoming) {
	if n.reserved(in.source.ID) == nil {
		n.reply(in, &wire.Message{Subtype: wire.NotExtended})
		return
	}
	n.reserve(in.source.ID, n.reserveTime)
	n.reply(in, &wire.Message{Subtype: wire.Extended})
}
