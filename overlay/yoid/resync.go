package yoid

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Resynchronizing (YDP 6): members keep recent multicast stream frames, and the two ends
// of a new link replay what the other lacks. So each end of every link comes to have all
// that the other has, and a change of the tree loses nothing that is still kept.

const (
	maxReplayBytes = 256 << 20
	// frameCost is what a kept frame is charged beyond its data.
	frameCost = 200
)

// keptFrame is an application's stream frame, which owns its data. Queues share it.
type keptFrame struct {
	frame
	at time.Duration
	// serial orders those that can be replayed, and is 0 for the rest.
	serial uint64
}

func (f *keptFrame) cost() int { return len(f.Data) + frameCost }

type replayState struct {
	history      []*keptFrame
	historyBytes int
	lastSerial   uint64
}

type syncState struct {
	// syncTimer runs from our Sync until the peer's. Application frames are held meanwhile.
	syncTimer *timer
	syncSince time.Duration
	// listed gathers the peer's points, and points has them once they are complete.
	listed, points []wire.Point
	// wantsSince is where the peer's history starts, and nil until its Sync has come.
	wantsSince *time.Duration
}

// keep returns nil for a frame that is sent at once, and never queued.
func (n *node) keep(f *frame) *keptFrame {
	if !f.Stream || f.Protocol != wire.Application {
		return nil
	}
	kept := &keptFrame{frame: *f, at: n.now}
	if kept.Data = bytes.Clone(f.Data); f.Delivery != wire.Multicast || f.Sequence < wire.FirstSequence || !f.source.Known() {
		return kept
	}
	n.lastSerial++
	kept.serial, n.history, n.historyBytes = n.lastSerial, append(n.history, kept), n.historyBytes+kept.cost()
	for limit := max(n.replayBytes, min(n.terms.minBuffer, maxReplayBytes)); n.historyBytes > limit; n.history = n.history[1:] {
		n.historyBytes, n.history[0] = n.historyBytes-n.history[0].cost(), nil
	}
	return kept
}

func (n *node) startSync(l *link) {
	if l.syncTimer.Running() {
		return
	}
	l.syncSince = n.now
	n.sendSync(l, false)
	n.after(&l.syncTimer, n.queryWait, func() { n.pump(l) })
}

// points lists where we are in each flow.
func (n *node) points() (points []wire.Point) {
	for _, key := range slices.SortedFunc(maps.Keys(n.sent), func(a, b flowKey) int { return cmp.Compare(a.mask, b.mask) }) {
		if key == orderedKey(key.source, key.mask) {
			points = append(points, wire.Point{Source: n.self, Mask: key.mask, Missing: n.sent[key]})
		}
	}
	for _, fl := range n.flowOrder {
		if fl.key == orderedKey(fl.key.source, fl.key.mask) {
			points = append(points, wire.Point{Source: fl.source, Mask: fl.key.mask, Missing: fl.firstMissing()})
		}
	}
	return points
}

// speakForNeighbors adds the flows that we have had nothing of, and the history that we are
// too young for. A newcomer may be where two parts of the tree meet again.
func (n *node) speakForNeighbors(to *link, sync *wire.Control) {
	at, own := map[flowKey]int{}, len(sync.Points)
	for i, p := range sync.Points {
		at[orderedKey(p.Source.ID, p.Mask)] = i
	}
	for _, l := range n.links {
		if l == to || l.wantsSince == nil {
			continue
		}
		sync.History = max(sync.History, n.now-*l.wantsSince)
		for _, p := range l.points {
			key := orderedKey(p.Source.ID, p.Mask)
			if i, listed := at[key]; !listed && len(sync.Points) < maxFlows {
				at[key], sync.Points = len(sync.Points), append(sync.Points, p)
			} else if listed && i >= own {
				sync.Points[i].Missing = min(sync.Points[i].Missing, p.Missing)
			}
		}
	}
}

func (n *node) sendSync(l *link, answer bool) {
	sync := wire.Control{Type: wire.Sync, More: true, Answer: answer, Points: n.points()}
	if n.attached {
		// It is rounded up, so that a member of any age asks for something.
		sync.History = n.now - n.attachedAt + time.Millisecond
	}
	n.speakForNeighbors(l, &sync)
	for points := sync.Points; sync.More; {
		count := min(len(points), wire.MaxPoints)
		sync.Points, points, sync.More = points[:count], points[count:], count < len(points)
		n.write(l.conn, &n.controlFrame(&sync).Frame)
	}
}

func (n *node) onSync(l *link, sync *wire.Control) {
	if l.kind == toMesh || len(l.listed) > 2*maxFlows {
		return
	}
	if l.listed = append(l.listed, sync.Points...); sync.More {
		return
	}
	if l.points, l.listed, n.dirty = l.listed, nil, true; !l.syncTimer.Running() && !sync.Answer {
		// The peer has started it. Were an answer that comes late taken for a start, the two would never end.
		l.syncSince = n.now
		n.sendSync(l, true)
	}
	n.stop(&l.syncTimer)
	l.wantsSince = new(min(l.syncSince, n.now-sync.History))
	n.replay(l, *l.wantsSince)
	n.pump(l)
}

// replay queues what the peer lacks, ahead of what is queued already. Of flows that it
// has not listed, that is what came since the given time.
func (n *node) replay(l *link, since time.Duration) {
	missing := map[flowKey]uint64{}
	for _, p := range l.points {
		missing[orderedKey(p.Source.ID, p.Mask)] = p.Missing
	}
	queuedFrom := n.lastSerial + 1
	if i := slices.IndexFunc(l.queue, func(f *keptFrame) bool { return f.serial != 0 && !f.replay }); i >= 0 {
		queuedFrom = l.queue[i].serial
	}
	var again []*keptFrame
	for _, f := range n.history {
		point, listed := missing[keyOf(&f.frame)]
		if f.serial < queuedFrom && (listed && f.Sequence >= point || !listed && f.at >= since) && carries(l, &f.frame, nil, false) {
			replayed := *f
			replayed.replay, replayed.reverse, replayed.at = true, false, n.now
			again = append(again, &replayed)
		}
	}
	// This replay takes the place of any earlier one, which bounds the queue.
	n.requeue(l, append(again, slices.DeleteFunc(l.queue, func(f *keptFrame) bool { return f.replay })...))
}

// caughtUpWith reports whether we have all that the peer had when it sent its Sync.
func (n *node) caughtUpWith(l *link) bool {
	return !l.syncTimer.Running() && !slices.ContainsFunc(l.points, func(p wire.Point) bool {
		fl := n.flows[orderedKey(p.Source.ID, p.Mask)]
		return fl != nil && fl.firstMissing() < p.Missing
	})
}
