package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Being a foot (YTMP 9.2, 9.5).

// pingsForDeath is how many head pings must go unanswered, and how many announcements win an election.
const pingsForDeath = 4

type footState struct {
	headHeard time.Duration
	// admittedBy is the link on which the head has answered our attaching.
	admittedBy *link
	// headParent and headsChildren are what a successor would take over.
	headParent    wire.Member
	headsChildren []wire.Member

	// pings counts the unanswered head pings, ours and others', since pingingSince.
	pings                   int
	pingingSince            time.Duration
	pingTimer, silenceTimer *timer
	attachRest, partTimer   *timer

	longCount, shortCount footCount
}

// footCount is a timer after which a foot announces itself, unless two others have.
type footCount struct {
	timer *timer
	heard []standing
}

func (n *node) shortWait() time.Duration { return n.between(n.shortTimer, 2*n.shortTimer) }

func (n *node) headIsLeaving() bool { return n.head.has(wire.WillQuit | wire.Quitting) }

// headIsSilent allows for the gap that a head leaves between identical announcements.
func (n *node) headIsSilent() bool {
	return n.pings > 0 && n.now-n.pingingSince > n.announceGap+2*n.shortTimer
}

func (n *node) isAdmitted() bool { return n.admittedBy != nil && n.admittedBy == n.first(toHead) }

func (n *node) heldDown() bool {
	return n.isFoot() && !n.headIsLeaving() && n.now-n.headHeard < n.holdDown
}

func (n *node) startPinging() {
	if n.role == foot && !n.pingTimer.Running() {
		n.pingHead()
	}
}

func (n *node) pingHead() {
	n.announce(0)
	n.notePing()
}

// notePing lets another foot's ping stand for ours.
func (n *node) notePing() {
	if n.pings++; n.pings == 1 {
		n.pingingSince = n.now
	}
	if n.pingTimer.Running() && n.headIsDead() {
		// A procession of newcomers must not put the election off.
		return
	}
	n.after(&n.pingTimer, n.shortWait(), func() {
		if n.headIsDead() {
			n.stand(true)
		} else {
			n.pingHead()
		}
	})
}

func (n *node) headIsDead() bool {
	return n.pings >= pingsForDeath && n.now-n.pingingSince >= n.electionTime && !n.heldDown()
}

// hearHead takes no comfort from one that is leaving or has stepped down, though it still relays frames.
func (n *node) hearHead() {
	if !n.headIsLeaving() {
		n.headHeard, n.pings = n.now, 0
		n.stop(&n.pingTimer)
		n.withdraw()
	}
}

func (n *node) watchHead() {
	if n.now >= n.headHeard+n.headSilence {
		n.startPinging()
	}
	// Feet that have all heard the same frame must not all ping together.
	wait := max(n.headHeard+n.headSilence-n.now, 0) + n.between(n.shortTimer/10, n.shortTimer)
	n.after(&n.silenceTimer, wait, n.watchHead)
}

func (n *node) onHeadsAnnouncement(in *incoming, other standing) {
	switch {
	case other.ID == n.head.ID:
	case other.has(wire.WillQuit | wire.Quitting):
		// Only our own head's quitting starts an election.
		return
	case n.role == head && !n.leaving && !other.outranks(n.ownStanding()):
		n.answerMember(other)
		return
	case n.role == foot && n.heldDown() && n.first(toHead) != nil && !other.outranks(n.head):
		// It will step down when it hears our head.
		return
	default:
		n.followHead(other)
	}
	n.head, n.headParent, n.oneWay, n.byLAN = other, in.HeadParent, other.has(wire.OneWay), other.says.Transport == wire.NextCluster
	n.setTTL(other.says.TTL)
	n.hearHead()
	if n.takePairs(in.Pairs); n.headIsLeaving() && n.role == foot {
		n.prolongHandover()
		n.stand(false)
	}
}

// followHead makes us a foot. The tree's links stay until tendFoot finds them of no more use.
func (n *node) followHead(next standing) {
	n.withdraw()
	n.stepDown()
	n.leaveHead()
	if !n.isFoot() {
		for _, l := range n.all(toMesh) {
			n.destroy(l)
		}
	}
	n.head, n.headHeard, n.headParent, n.headsChildren = next, n.now, wire.Member{}, nil
	n.abandonPursuit()
	n.resign()
	n.stop(&n.attachRest)
	n.after(&n.partTimer, 2*n.queryWait, func() {})
	n.watchHead()
	n.startLongCount()
	if n.startShortCount(); n.handingOver {
		n.handOver()
	}
}

func (n *node) tendFoot() {
	parent, toTheHead := n.parent(), n.link(n.head.ID)
	// Until the head has a way to the rest of the tree, ours may be the cluster's only one.
	headIsPlaced := n.head.flags&wire.Root != 0 || n.headParent.Known() || !n.partTimer.Running()
	switch {
	case parent == nil || n.hasChildren() || n.handingOver:
	case parent == toTheHead:
		// On one connection, the head reads the Quit and what follows it together.
		n.quitParent()
		// Its datagrams will bear the old link's codes until it has.
		n.attach(parent.conn).theirs = parent.theirs
		return
	case n.isAdmitted() && headIsPlaced:
		n.leaveTree(parent)
	}
	if (toTheHead == nil || toTheHead.kind == toMesh) && !n.attachRest.Running() && !n.headIsLeaving() {
		// A Join that we have abandoned must not overtake this, so both use one connection.
		n.attach(n.connTo(n.head.Member))
	}
}

// leaveTree still takes what the parent has sent, which the head may not get.
func (n *node) leaveTree(parent *link) {
	n.part(parent, moveTerms{})
	n.path, n.pathChanged, n.evicted = nil, true, false
}

// attach is a Cluster Announce by stream, and then a Sync.
func (n *node) attach(c *conn) *link {
	n.after(&n.attachRest, n.queryWait, func() {})
	l := n.addLink(toHead, n.head.Member, n.head.flags, c)
	// Head pings do the work of ordinary ones.
	c.quiet = true
	n.sendOn(c, n.announcement(0))
	n.startSync(l)
	n.noteAttached()
	return l
}

func (n *node) onFootsAnnouncement(other standing) {
	if other.has(wire.Quitting) {
		n.startShortCount()
		return
	}
	if n.role == foot {
		n.notePing()
	}
	if n.isSpokenFor(&n.longCount, other) {
		n.startLongCount()
	}
	if n.isSpokenFor(&n.shortCount, other) {
		n.stop(&n.shortCount.timer)
	}
}

// isSpokenFor reports whether two feet have said all that our announcement would.
func (n *node) isSpokenFor(c *footCount, other standing) bool {
	covers := other.speaksLAN() && slices.Contains(other.says.Transports, byte(wire.NextFrames))
	if !c.timer.Running() || !covers || slices.ContainsFunc(c.heard, func(s standing) bool { return s.ID == other.ID }) {
		return false
	}
	c.heard = append(c.heard, other)
	slices.SortStableFunc(c.heard, func(a, b standing) int { return int(b.flags&wire.Transit) - int(a.flags&wire.Transit) })
	c.heard = c.heard[:min(len(c.heard), 2)]
	return len(c.heard) == 2 && (!n.isTransit() || c.heard[0].flags&wire.Transit != 0)
}

func (n *node) startLongCount() {
	n.longCount.heard = nil
	n.after(&n.longCount.timer, n.between(n.footLong, 2*n.footLong), func() {
		n.announce(0)
		n.startLongCount()
	})
}

func (n *node) startShortCount() {
	if n.shortCount.heard = nil; n.isFoot() {
		n.after(&n.shortCount.timer, n.between(n.footShort, 2*n.footShort), func() { n.announce(0) })
	}
}

func (n *node) stopBeingFoot() {
	for _, t := range []**timer{&n.pingTimer, &n.silenceTimer, &n.longCount.timer, &n.shortCount.timer} {
		n.stop(t)
	}
	n.head, n.pings = standing{}, 0
	n.leaveHead()
}

func (n *node) leaveHead() {
	n.admittedBy = nil
	if old := n.first(toHead); old != nil {
		n.dropLink(old)
		n.lose(old.conn)
	}
}
