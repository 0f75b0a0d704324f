package yoid

import (
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// linkKind is what the far end of a link is to us.
type linkKind uint8

const (
	toParent linkKind = iota
	toChild
	// toFormer is a parent that we still listen to, while the new one takes over.
	toFormer
	toMesh
	toHead
	toFoot
	// toReplaced is a head whose successor has taken its place as our child. We only listen to it.
	toReplaced
	// toLAN is the cluster's group, which has no member and no connection.
	toLAN
)

// link is a neighbor. There is at most one to any member.
type link struct {
	wire.Member
	kind     linkKind
	conn     *conn
	endpoint netip.AddrPort
	flags    wire.Flags
	since    time.Duration
	// timer ends a mesh link, or a child that has been asked to go.
	timer *timer

	// room is what a child has reported, and heir who may replace it.
	room    wire.Capacity
	heir    wire.ID
	evicted bool
	// own marks a mesh link that we asked for, and ends when it expires.
	own  bool
	ends time.Duration

	codeBook
	outflow
	syncState
}

type linkState struct {
	// links are in the order they were made, which fixes the order of what is sent.
	links []*link
}

func (n *node) link(id wire.ID) *link {
	for _, l := range n.links {
		if l.ID == id {
			return l
		}
	}
	return nil
}

// first is the oldest link of a kind, or nil.
func (n *node) first(kind linkKind) *link {
	for _, l := range n.links {
		if l.kind == kind {
			return l
		}
	}
	return nil
}

// all lists the links of a kind. They may be dropped while it is gone through.
func (n *node) all(kind linkKind) (found []*link) {
	for _, l := range n.links {
		if l.kind == kind {
			found = append(found, l)
		}
	}
	return found
}

func (n *node) parent() *link     { return n.first(toParent) }
func (n *node) hasChildren() bool { return n.first(toChild) != nil }

func (l *link) is(kind linkKind) bool { return l != nil && l.kind == kind }

// addLink replaces any link to the same member, as the far end does on the same message.
func (n *node) addLink(kind linkKind, m wire.Member, flags wire.Flags, c *conn) *link {
	if old := n.link(m.ID); old.is(toFormer) {
		n.endParting()
	} else if old != nil {
		n.dropLink(old)
	}
	l := &link{Member: m, kind: kind, conn: c, endpoint: n.endpoint(m.Name, m.UDP), flags: flags, since: n.now}
	n.links, n.dirty, n.congested = append(n.links, l), true, true
	if n.hold(c); kind != toMesh {
		n.changes.add(n.now - n.born)
	}
	return l
}

// dropLink tells nobody.
func (n *node) dropLink(l *link) {
	if !slices.Contains(n.links, l) {
		return
	}
	n.links, n.dirty, n.congested = slices.DeleteFunc(slices.Clone(n.links), func(other *link) bool { return other == l }), true, true
	n.stop(&l.timer)
	n.stop(&l.syncTimer)
	n.release(l.conn)
	n.forgetRoutes(l)
	if l.conn.weAreFull, l.conn.quiet = false, false; l.kind == toMesh {
		n.meshLinkEnded(l)
	} else {
		n.changes.add(n.now - n.born)
	}
}

func (n *node) relationTo(id wire.ID) wire.Relation {
	switch l := n.link(id); {
	case l.is(toParent):
		return wire.MyParent
	case l.is(toChild):
		return wire.MyChild
	case l.is(toMesh):
		return wire.MyMeshNeighbor
	}
	return wire.Unrelated
}

// checkRelation ends a link that only the sender believes in.
func (n *node) checkRelation(in *incoming) {
	l, joining := n.link(in.source.ID), n.move != nil && n.move.to.ID == in.source.ID
	switch {
	case in.Type == wire.Quit, in.Type == wire.Pairwise && in.Subtype == wire.Destroy, joining, l.is(toReplaced):
	case in.Relation == wire.MyParent && !l.is(toChild), in.Relation == wire.MyChild && !l.is(toParent) && !l.is(toFormer):
		n.sendOn(n.connTo(in.source), &wire.Message{Type: wire.Quit, Subtype: wire.QuitCompleted})
	case in.Relation == wire.MyMeshNeighbor && l == nil && in.conn != nil:
		n.sendOn(in.conn, destroyMessage())
	}
}

// connLost takes a connection that closes without a Quit for a crash.
func (n *node) connLost(c *conn) {
	if n.dirty = true; n.gone {
		return
	}
	n.forgetRelativeOn(c)
	n.forgetPatronOn(c)
	l := n.link(c.peer.ID)
	if l == nil || l.conn != c {
		return
	}
	switch l.kind {
	case toParent:
		n.noteDown(l.ID)
		n.loseParent()
	case toFormer:
		n.endParting()
	case toChild:
		n.loseChild(l)
	case toHead:
		n.dropLink(l)
		n.startPinging()
	default:
		n.dropLink(l)
	}
}
