package yoid

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Clusters (YTMP 9): the members on one LAN share one place in the tree, which their head
// holds, and one copy of each frame. A member runs this on the interface of its own address alone.
//
// Besides hearing the group, each foot has a link to its head. That counts the feet, carries
// frames while there is only one, and replays those that the group loses.
//
// Every member takes frames from the group, whatever its role. So while links are being made
// and broken, members send there as well: a spare copy is dropped, but a lost datagram is gone.

type clusterRole uint8

const (
	// A member starts as a foot that knows no head. One that is alone ends as a head without feet.
	foot clusterRole = iota
	candidate
	head
)

// standing is a member as its Cluster Announce shows it.
type standing struct {
	wire.Member
	flags wire.Flags
	says  wire.Announce
}

func (s standing) has(flags wire.ClusterFlags) bool { return s.says.Flags&flags != 0 }

func (s standing) speaksLAN() bool {
	return slices.Contains(s.says.Transports, byte(wire.NextCluster))
}

// outranks orders members by their qualifications to be head (YTMP 9.3.4, 9.4).
func (s standing) outranks(other standing) bool {
	if s.has(wire.Assigned) || other.has(wire.Assigned) {
		return cmp.Or(cmp.Compare(s.says.Flags&wire.Assigned, other.says.Flags&wire.Assigned), s.Compare(other.ID)) > 0
	}
	return cmp.Or(
		cmp.Compare(s.flags&wire.Transit, other.flags&wire.Transit), cmp.Compare(s.says.Capacity, other.says.Capacity),
		cmp.Compare(s.says.Age, other.says.Age), s.Compare(other.ID)) > 0
}

type clusterState struct {
	role clusterRole
	// head is the one that we follow, or last followed, and is unset while we are head ourselves.
	head standing
	// othersHeard is set once anything has come from another member of the LAN.
	othersHeard bool
	// These are the head's choices, and outlast it.
	ttl            uint8
	oneWay, byLAN  bool
	listeningSince time.Duration
	// keepLAN runs while members that depend on us for frames may have no link to get them by.
	keepLAN *timer
}

// isFoot holds through an election, until the member has a head again or is one.
func (n *node) isFoot() bool      { return n.head.Known() }
func (n *node) hasFeet() bool     { return n.first(toFoot) != nil }
func (n *node) isClustered() bool { return n.isFoot() || n.hasFeet() }

func (n *node) clusterHead() wire.Member {
	if n.hasFeet() {
		return n.self
	}
	return n.head.Member
}

// usesLAN reports whether our frames go to the group rather than by links.
func (n *node) usesLAN() bool {
	return n.maySendOnLAN() && (n.byLAN || n.isFoot() && (!n.isAdmitted() || n.keepLAN.Running()))
}

func (n *node) maySendOnLAN() bool { return !n.oneWay || n.role == head && n.config.assigned }

func (n *node) stayOnLAN() { n.after(&n.keepLAN, 2*n.footShort, func() {}) }

// lanWants spares a cluster of stubs the frames that are not for them.
func (n *node) lanWants(mask uint16) bool {
	return mask == wire.ToAll || n.role != head || n.keepLAN.Running() ||
		slices.ContainsFunc(n.links, func(l *link) bool { return l.kind == toFoot && reaches(mask, l.flags|wire.Foot) })
}

func (n *node) startCluster() {
	switch n.ttl, n.listeningSince = 1, n.now; {
	case !n.config.lanGroup.IsValid():
		n.role = head
	case n.config.assigned:
		n.becomeHead()
	default:
		n.startPinging()
	}
}

func (n *node) setTTL(ttl uint8) {
	if ttl != n.ttl && ttl > 0 {
		n.ttl = ttl
		n.env.Transport.SetTTL(int(ttl))
	}
}

func (n *node) tendCluster() {
	if n.isFoot() {
		n.tendFoot()
	} else if n.role == head && n.config.lanGroup.IsValid() {
		n.tendHead()
	}
	n.tendHandover()
}

func (n *node) ownStanding() standing {
	a := wire.Announce{
		Capacity: uint16(n.config.fanout + n.config.stubSlots), UDP: n.self.UDP, TCP: n.self.TCP, IDP: n.self.IDP,
		Age: uint16(min((n.now-n.born)/time.Minute, math.MaxUint16)), TTL: n.ttl, Transport: wire.NextFrames,
		Transports: []byte{byte(wire.NextFrames), byte(wire.NextCluster)},
	}
	if n.byLAN {
		a.Transport = wire.NextCluster
	}
	if n.role == candidate {
		a.Age = n.frozenAge
	}
	isHead := n.role == head
	for i, set := range [...]bool{n.role == candidate, isHead, isHead && n.config.assigned, isHead && n.leaving, false, n.oneWay} {
		if set {
			a.Flags |= wire.Electing >> i
		}
	}
	return standing{n.self, n.flags(), a}
}

func (n *node) announcement(more wire.ClusterFlags) *wire.Message {
	m := &wire.Message{Reply: true, Type: wire.ClusterAnnounce, Announce: new(n.ownStanding().says)}
	if m.Announce.Flags |= more; n.role == head {
		m.HeadParent, m.Pairs = n.offLANParent(), n.listedPairs()
	}
	return m
}

// announce goes by the link to the head where feet must not send on the LAN.
func (n *node) announce(more wire.ClusterFlags) {
	if !n.maySendOnLAN() {
		if l := n.first(toHead); l != nil {
			n.sendOn(l.conn, n.announcement(more))
		}
		return
	}
	f := n.compose(wire.ID{}, n.announcement(more))
	f.Delivery, f.DestCode = wire.Multicast, wire.ToAll
	n.transmit(n.lanLink, f)
}

// hearOnLAN sees each frame from the group, and the link to its sender if there is one.
// Only these show that the head is there: a link may work where multicast no longer does.
func (n *node) hearOnLAN(in *arrival, sender *link) {
	switch n.othersHeard = true; {
	case in.from.ID == n.head.ID:
		n.hearHead()
	case n.role == head && !sender.is(toFoot):
		// Busy feet never ping, so two clusters that have come to share a LAN meet by their frames.
		n.announceSoon()
	}
	n.noteLANReadiness(in)
}

func (n *node) onAnnounce(in *incoming) {
	// One that comes straight to us must come by stream, and no other may.
	if in.Announce == nil || !n.config.lanGroup.IsValid() || in.source.ID != in.from.ID || in.direct != (in.conn != nil) {
		return
	}
	other := standing{in.source, in.Flags, *in.Announce}
	if n.othersHeard = true; in.direct {
		n.onAttach(in, other)
		return
	}
	if l := n.link(other.ID); l.is(toMesh) && n.isClustered() {
		n.destroy(l)
	}
	if other.ID == n.head.ID && !other.has(wire.IsHead) {
		// It has stepped down, so any head will do.
		n.head.says.Flags |= wire.WillQuit
	}
	switch {
	case other.has(wire.IsHead):
		n.onHeadsAnnouncement(in, other)
	case n.role == head:
		n.answerMember(other)
	case other.has(wire.Electing):
		n.onCandidate(other)
	default:
		n.onFootsAnnouncement(other)
	}
}
