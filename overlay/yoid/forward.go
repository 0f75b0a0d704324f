package yoid

import (
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// YDP's forwarding (YDP 4, YTMP 9.9), in the order that a frame meets it.

const (
	notNeighbor   core.Reason = "off the tree"
	duplicate     core.Reason = "duplicate"
	refusedByPeer core.Reason = "not understood there"
)

func (n *node) receiveFrame(in *arrival) {
	from := n.link(in.from.ID)
	if from != nil {
		from.conn.hear(n.now)
	}
	if in.lan {
		n.hearOnLAN(in, from)
		from = n.lanLink
	}
	if in.Protocol == wire.Application {
		n.incoming.add(n.now - n.born)
	}
	if !n.decodeSource(in, from) || !n.countHop(in) {
		return
	}
	switch {
	case in.Delivery == wire.Unicast && in.DestCode == wire.HopReceiver, isAnnouncement(&in.Frame):
		n.consume(in, from)
	case in.Delivery == wire.Unicast:
		n.relayUnicast(in, from)
	case !mayCome(in, from):
		n.refuseFrame(in)
	case in.Delivery == wire.TreeAnycast || in.Delivery == wire.MeshAnycast:
		n.relayAnycast(in, from)
	default:
		n.relayToAll(in, from)
	}
}

// isAnnouncement knows a Cluster Announce, the only YTMP message that is a multicast datagram.
func isAnnouncement(f *wire.Frame) bool {
	return f.Protocol == wire.YTMP && f.Delivery == wire.Multicast && !f.Stream
}

func mayCome(in *arrival, from *link) bool {
	switch in.Delivery {
	case wire.Multicast:
		return from != nil && from.kind != toMesh
	case wire.Broadcast:
		return from != nil
	}
	// A rendezvous starts its anycasts from outside.
	return !in.lan && (from != nil || in.source.ID == in.from.ID) && (!in.Stream || in.Delivery == wire.TreeAnycast)
}

// refuseFrame sends Invalid Neighbor, unless a change of parent explains the frame (YTMP 8.1).
func (n *node) refuseFrame(in *arrival) {
	n.tally.Drop(notNeighbor)
	changing := n.move != nil || n.partedAt != 0 && n.now-n.partedAt < n.lingerTime
	if !changing && !in.lan && !isError(&in.Frame) && n.mayComplain(in.from.ID, wire.InvalidNeighbor) {
		n.answerWithControl(in, &wire.Control{Type: wire.InvalidNeighbor, About: in.Frame})
	}
}

// relayToAll handles a multicast or a broadcast.
func (n *node) relayToAll(in *arrival, from *link) {
	f := &in.frame
	flow, isNew := n.admit(f)
	if !isNew {
		// A broadcast comes by every link, and that is no loss.
		if f.Delivery == wire.Multicast {
			n.tally.Drop(duplicate)
		}
		return
	}
	// The way by a former parent is about to end, so nobody is to learn it.
	if f.reverse = f.reverse && !from.is(toFormer); f.reverse && f.Delivery == wire.Multicast {
		n.learnRoute(in, from)
	}
	kept := n.keep(f)
	n.spread(f, kept, from, in.from.ID)
	switch {
	case f.Protocol == wire.Application && kept != nil && f.Delivery == wire.Multicast && flow != nil:
		n.deliverInOrder(flow, kept)
	case !reaches(f.DestCode, n.flags()):
	case f.Protocol == wire.Application && flow != nil:
		n.deliverFrame(flow.address, f)
	default:
		n.consume(in, from)
	}
}

// reaches reports whether a Dest Code takes in a member.
func reaches(mask uint16, member wire.Flags) bool {
	switch {
	case member&wire.Transit == 0:
		return mask&wire.ToStubs != 0
	case member&wire.Foot != 0:
		return mask&wire.ToFeet != 0
	}
	return mask&wire.ToTransits != 0
}

// spread sends a frame by every link but the one that it came by. kept is set if it is
// to be queued. sender matters only on the LAN, which is one link to many members.
func (n *node) spread(f *frame, kept *keptFrame, from *link, sender wire.ID) {
	byLAN := n.usesLAN()
	for _, l := range n.links {
		if l != from && l.ID != sender && carries(l, f, from, byLAN) {
			n.send(l, f, kept)
		}
	}
	if byLAN && from != n.lanLink && !from.is(toHead) && n.lanWants(f.DestCode) {
		n.send(n.lanLink, f, kept)
	}
}

func carries(l *link, f *frame, from *link, byLAN bool) bool {
	switch l.kind {
	case toParent:
		return true
	case toHead:
		return !byLAN && !from.is(toLAN)
	case toChild:
		// A stub that is head passes frames on to its feet.
		return reaches(f.DestCode, l.flags&^wire.Foot) || l.flags&wire.Head != 0
	case toFoot:
		return !byLAN && reaches(f.DestCode, l.flags|wire.Foot)
	case toMesh:
		return f.Delivery == wire.Broadcast && reaches(f.DestCode, l.flags)
	}
	return false
}

func (n *node) send(l *link, f *frame, kept *keptFrame) {
	if kept != nil {
		n.enqueue(l, kept)
	} else {
		n.transmit(l, f)
	}
}

// transmit puts a frame on a link at once.
func (n *node) transmit(l *link, f *frame) {
	out := f.Frame
	if n.encodeSource(l, f, &out); out.Delivery == wire.Unicast && out.Dest.Known() {
		encodeDest(l, &out)
	}
	switch {
	case !out.Stream:
		if !l.endpoint.IsValid() {
			l.endpoint = n.endpoint(l.Name, l.UDP)
		}
		n.sendDatagram(l.endpoint, l.IDP, &out)
	case l.kind == toLAN:
		n.sendOnLAN(&out)
	default:
		n.write(l.conn, &out)
	}
	if f.Protocol == wire.Application {
		n.countCopy(f)
	}
}

// consume takes a frame that is for this member.
func (n *node) consume(in *arrival, from *link) {
	switch in.Protocol {
	case wire.Application:
		n.deliverFrame(addressOf(in.source), &in.frame)
	case wire.YDP:
		n.onControl(in, from)
	case wire.YTMP:
		switch m := n.parseMessage(in); {
		case m == nil:
		case in.lan && in.Delivery == wire.Unicast:
			n.onEcho(m)
		case in.Delivery == wire.Multicast && in.Stream && n.relayed != nil:
			n.relayed(m)
		default:
			n.handle(m)
		}
	}
}

// broadcast sends a YTMP message over the tree and the mesh.
func (n *node) broadcast(m *wire.Message, mask uint16) {
	f := n.compose(wire.ID{}, m)
	f.Delivery, f.Stream, f.DestCode = wire.Broadcast, true, mask
	n.number(f)
	n.spread(f, nil, nil, n.self.ID)
}
