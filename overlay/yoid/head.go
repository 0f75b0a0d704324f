package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Being a head (YTMP 9.2.2, 9.3).

const (
	maxFeet = 1024

	tooManyFeet core.Reason = "too many feet"
)

// headline is what a head's announcement says, as far as a change of it must be told at once.
type headline struct {
	flags  wire.Flags
	own    wire.ClusterFlags
	parent wire.ID
	byLAN  bool
	pairs  int
}

type headState struct {
	said   headline
	saidAt time.Duration
	// announceTimer is for the next announcement that is due, and inaugural counts down a new head's four.
	announceTimer *timer
	inaugural     int
	// answering is set while that announcement is one that has been asked for.
	answering bool
	// lonelyWait doubles from one announcement to the next while there are no feet.
	lonelyWait time.Duration
	countTimer *timer
	// linkOnly are the feet that do not know the LAN's transport.
	linkOnly []*link
	handoverState
}

func (n *node) becomeHead() {
	if n.withdraw(); n.isFoot() {
		n.planSuccession()
	}
	if n.stopBeingFoot(); n.config.assigned {
		n.setTTL(uint8(max(1, n.config.ownTTL)))
		n.oneWay = n.config.ownsOneWay
	}
	if n.byLAN = n.othersHeard; n.byLAN {
		n.stayOnLAN()
	}
	n.role, n.inaugural, n.lonelyWait, n.pairs, n.dirty = head, pingsForDeath, 0, nil, true
	n.announceAsHead()
	n.countFeet(n.footCheck)
}

// stepDown closes the feet's links, which sends them to look for the other head.
func (n *node) stepDown() {
	if n.role != head {
		return
	}
	if n.role = foot; n.hasFeet() || n.byLAN {
		n.stayOnLAN()
	}
	n.stop(&n.announceTimer)
	n.stop(&n.countTimer)
	for _, l := range n.all(toFoot) {
		n.lose(l.conn)
	}
}

// offLANParent is the parent that a successor could take over.
func (n *node) offLANParent() wire.Member {
	if p := n.parent(); p != nil && p.flags&wire.Foot == 0 {
		return p.Member
	}
	return wire.Member{}
}

func (n *node) headline() headline {
	return headline{n.flags(), n.ownStanding().says.Flags, n.offLANParent().ID, n.byLAN, n.pairChanges}
}

func (n *node) announceAsHead() {
	n.said, n.saidAt, n.answering, n.inaugural = n.headline(), n.now, false, max(0, n.inaugural-1)
	n.announce(0)
	n.judgePairs(len(n.listedPairs()))
	n.after(&n.announceTimer, n.nextAnnouncement(), n.announceAsHead)
}

func (n *node) nextAnnouncement() time.Duration {
	wait := n.lonelyPeriod
	switch {
	case n.inaugural > 0:
		return n.shortWait()
	case n.config.assigned || n.ttl > 1 || n.handingOver:
		// The first two may be beyond the reach of a newcomer's ping.
		return n.announceGap
	case n.hasFeet():
		n.lonelyWait = 0
	case n.othersHeard:
		// There was company, so the LAN may only be out of order.
		n.lonelyWait = min(2*max(n.lonelyWait, n.announceGap), wait)
		wait = n.lonelyWait
	}
	return n.between(wait*9/10, wait*11/10)
}

func (n *node) answerMember(other standing) {
	if other.has(wire.Quitting) {
		n.dropPairsOf(other.ID)
		n.countFeet(2 * n.footShort)
		n.onPredecessorsQuit(other.ID)
	} else if n.byLAN && !n.link(other.ID).is(toFoot) {
		// A newcomer has our frames from the moment it listens, and must not lose them again.
		n.stayOnLAN()
	}
	n.announceSoon()
}

// announceSoon announces at once, or when the gap between identical announcements is over.
func (n *node) announceSoon() {
	if n.inaugural == 0 && !n.answering {
		n.answering = true
		n.after(&n.announceTimer, max(0, n.saidAt+n.announceGap-n.now), n.announceAsHead)
	}
}

// countFeet gives the feet time to announce themselves. Most keep quiet, since two speak
// for all, so one that has not been heard is asked before it is forgotten.
func (n *node) countFeet(wait time.Duration) {
	since := n.now
	n.after(&n.countTimer, wait, func() {
		for _, l := range n.all(toFoot) {
			if l.conn.heard < since {
				n.doubt(l.conn)
			}
		}
		n.countFeet(n.footCheck)
	})
}

func (n *node) onAttach(in *incoming, other standing) {
	switch known := n.link(in.source.ID); {
	case known.is(toFoot) && known.conn == in.conn:
		// On a one-way medium, this is how a foot announces itself.
		n.answerMember(other)
	case n.role != head || known.is(toParent):
		n.lose(in.conn)
	case len(n.all(toFoot)) >= maxFeet:
		n.tally.Drop(tooManyFeet)
		n.lose(in.conn)
	default:
		l := n.addLink(toFoot, in.source, in.Flags, in.conn)
		if !other.speaksLAN() {
			n.linkOnly = append(n.linkOnly, l)
		}
		n.startSync(l)
		n.sendOn(l.conn, n.describe(wire.WantTransits|wire.WantStubs, l))
		// The list of mesh links has it tell us of its own.
		n.announceSoon()
	}
}

// wantsLAN chooses the transport: the group for two feet or more, and the link for one.
func (n *node) wantsLAN(feet []*link) bool {
	// A foot above us has no other link to us until we have quit it.
	if slices.ContainsFunc(n.links, func(l *link) bool { return (l.kind == toParent || l.kind == toFormer) && l.flags&wire.Foot != 0 }) && n.othersHeard {
		n.stayOnLAN()
	}
	n.linkOnly = slices.DeleteFunc(n.linkOnly, func(l *link) bool { return !slices.Contains(feet, l) })
	return len(n.linkOnly) == 0 && (len(feet) > 1 || n.handingOver || n.keepLAN.Running())
}

func (n *node) tendHead() {
	feet := n.all(toFoot)
	byLAN := n.wantsLAN(feet)
	for _, l := range feet {
		if byLAN != n.byLAN {
			n.startSync(l)
		}
		// The LAN's copy costs the same for any number. But a lone foot's link is watched
		// like a child's, and so is that of a foot that holds the others up.
		l.conn.quiet = byLAN && !l.conn.theyAreFull
	}
	n.byLAN = byLAN
	n.tendPairs()
	if n.tendSuccession(); n.othersHeard && n.headline() != n.said {
		n.announceAsHead()
	}
}
