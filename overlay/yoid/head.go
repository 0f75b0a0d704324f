package yoid

import (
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
	// keepLAN runs while a new head waits for the old one's feet to attach.
	keepLAN    *timer
	countTimer *timer
	handoverState
}

func (n *node) becomeHead() {
	if n.withdraw(); n.isFoot() {
		n.planSuccession()
	}
	if n.stopBeingFoot(); n.byLAN {
		n.after(&n.keepLAN, 2*n.footShort, func() {})
	}
	n.role, n.inaugural, n.pairs, n.dirty = head, pingsForDeath, nil, true
	n.announceAsHead()
	n.countFeet(n.footCheck)
}

// stepDown closes the feet's links, which sends them to look for the other head.
func (n *node) stepDown() {
	if n.role != head {
		return
	}
	n.role = foot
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
	n.said, n.saidAt = n.headline(), n.now
	n.announce(0)
	n.judgePairs(len(n.listedPairs()))
	wait := n.between(n.lonelyPeriod*9/10, n.lonelyPeriod*11/10)
	if n.inaugural = max(0, n.inaugural-1); n.inaugural > 0 {
		wait = n.shortWait()
	} else if n.config.assigned || n.handingOver {
		// An assigned head may be beyond the reach of a newcomer's ping.
		wait = n.announceGap
	}
	n.after(&n.announceTimer, wait, n.announceAsHead)
}

// answerMember announces at once, or when the gap between identical announcements is over.
func (n *node) answerMember(other standing) {
	if other.has(wire.Quitting) {
		n.dropPairsOf(other.ID)
		n.countFeet(2 * n.footShort)
		n.onPredecessorsQuit(other.ID)
	}
	if n.inaugural == 0 {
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
		n.startSync(l)
		n.sendOn(l.conn, n.describe(wire.WantTransits|wire.WantStubs, l))
	}
}

// tendHead uses the LAN for two feet or more, and the link for one.
func (n *node) tendHead() {
	feet := n.all(toFoot)
	byLAN := len(feet) > 1 || n.byLAN && n.keepLAN.Running()
	for _, l := range feet {
		if byLAN != n.byLAN {
			n.startSync(l)
		}
		// The LAN's copy costs the same for any number, but a lone foot's link is watched like a child's.
		l.conn.quiet = byLAN
	}
	n.byLAN = byLAN
	n.tendPairs()
	if n.tendSuccession(); n.othersHeard && n.headline() != n.said {
		n.announceAsHead()
	}
}
