package yoid

import (
	"maps"
	"slices"
	"time"

	"github.com/st2-net/st2/internal/timers"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Leaving the group (YTMP 8.8): the children go first, then we quit the parent, then the pairwise peers.

type quitState struct {
	leaving, gone bool
	leftAt        time.Duration
	// flushUntil ends the wait for queued frames to go. It is 0 until the children have.
	flushUntil time.Duration
	flushTimer *timer
}

func (n *node) Quit(now time.Duration) {
	n.event(now, func() {
		if !n.leaving {
			n.leaving, n.leftAt, n.dirty = true, n.now, true
			n.unread, n.parcels, n.parcelBytes, n.congested = false, nil, 0, true
			n.abandonPursuit()
			n.resign()
			n.startHandover()
		}
	})
}

func (n *node) Gone() bool { return n.gone }

func (n *node) Stop(now time.Duration) {
	n.event(now, func() {
		n.resign()
		n.depart()
	})
}

// owesLastFrames keeps a child from being asked to go while we hold frames for it that
// no member above us could replay.
func (n *node) owesLastFrames(child *link) bool {
	return n.leaving && n.parent() == nil && len(child.queue) > 0 && n.now-n.leftAt < n.gapWait
}

func (n *node) tendQuit() {
	if !n.leaving {
		return
	}
	// A queue that empties does not call for settle.
	if !n.flushTimer.Running() {
		n.after(&n.flushTimer, n.lingerTime/4, func() {})
	}
	if n.handingOver || n.hasChildren() {
		return
	}
	if n.flushUntil == 0 {
		n.flushUntil = n.now + n.gapWait
	}
	queued := len(n.lanLink.queue) > 0 || n.mayBeAskedToRepair() || slices.ContainsFunc(n.links, func(l *link) bool { return l.kind != toMesh && !n.flushed(l) })
	if !queued || n.now >= n.flushUntil {
		n.depart()
	}
}

func (n *node) depart() {
	n.leaving = true
	for _, l := range n.all(toChild) {
		n.dismiss(l)
	}
	if n.endParting(); n.parent() != nil {
		n.dismiss(n.parent())
	}
	for _, l := range n.all(toMesh) {
		n.destroy(l)
	}
	for _, p := range n.patrons {
		n.sendOn(p.conn, destroyMessage())
	}
	if n.isClustered() {
		n.announce(wire.Quitting)
	}
	n.gone, n.links = true, nil
	for _, id := range slices.Sorted(maps.Keys(n.conns)) {
		n.lose(n.conns[id])
	}
	n.pending = timers.Queue{}
}
