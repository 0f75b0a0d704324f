package yoid

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Pushback (YDP 4): an application's stream frames wait in a queue for each link, and a
// neighbor is told to stop while any queue that it feeds is full.

const (
	// A queue is full from highWater until it is back at lowWater. A member lags by a full
	// queue for each hop, and the replay buffer must cover that when it moves.
	highWater, lowWater = 256 << 10, 128 << 10
	// queueLimit is beyond what a replay and a neighbor that heeds Pushback can add.
	queueLimit = 8 << 20
	// connBacklog is as much as control frames may have to wait behind.
	connBacklog = 64 << 10
	// pollTime is how often the application's full queue is looked at, since it does not say when it reads.
	pollTime = 2 * time.Millisecond

	queueOverflow core.Reason = "queue full"
	tooOld        core.Reason = "queued too long"
	tooSlow       core.Reason = "neighbor too slow"
)

// outflow is a link's queue.
type outflow struct {
	queue  []*keptFrame
	queued int
	full   bool
	// drained counts the bytes sent since meteredAt, while the queue is full.
	drained   int
	meteredAt time.Duration
	// slow is set if that is under the group's Discard Threshold.
	slow bool
	receipts
}

type pushbackState struct {
	terms groupTerms
	// congested is set while any queue is full, or a neighbor may need telling that none is.
	congested bool
	pollTimer *timer
	deliveryState
}

// groupTerms are the Group Information values (YTMP 5.2.6). Zero is none.
type groupTerms struct {
	// threshold is in bytes a second.
	threshold, minBuffer int
	discardAge           time.Duration
}

var termNames = [...]string{"Discard Threshold, Bytes per Second", "Minimum Buffer Size, Bytes", "Frame Discard Age, Milliseconds"}

func (t groupTerms) values() (values []wire.Value) {
	for i, number := range [...]int{t.threshold, t.minBuffer, int(t.discardAge.Milliseconds())} {
		values = append(values, wire.Value{Name: termNames[i], Value: strconv.Itoa(number)})
	}
	return values
}

func parseTerms(values []wire.Value) groupTerms {
	var numbers [len(termNames)]int
	for _, v := range values {
		at := slices.IndexFunc(termNames[:], func(name string) bool { return strings.EqualFold(name, v.Name) })
		if number, err := strconv.ParseFloat(strings.TrimSpace(v.Value), 64); at >= 0 && err == nil && number > 0 {
			numbers[at] = int(min(number, 1<<31-1))
		}
	}
	return groupTerms{numbers[0], numbers[1], time.Duration(numbers[2]) * time.Millisecond}
}

func (n *node) enqueue(l *link, f *keptFrame) {
	switch {
	case l.slow && l.queued >= highWater:
		n.tally.Drop(tooSlow)
	case l.queued >= queueLimit+n.historyBytes, l.kind == toMesh && l.queued >= highWater:
		n.tally.Drop(queueOverflow)
	default:
		l.queue, l.queued = append(l.queue, f), l.queued+f.cost()
		n.pump(l)
	}
}

func (n *node) requeue(l *link, queue []*keptFrame) {
	l.queue, l.queued = queue, 0
	for _, f := range queue {
		l.queued += f.cost()
	}
}

func (n *node) connFreed(c *conn) {
	if l := n.link(c.peer.ID); l != nil && l.conn == c {
		if n.pump(l); l.kind == toFoot {
			n.pump(n.lanLink)
		}
	}
}

// pump sends what the link will take.
func (n *node) pump(l *link) {
	for len(l.queue) > 0 {
		f := l.queue[0]
		if age := n.terms.discardAge; age > 0 && n.now-f.at > age {
			n.tally.Drop(tooOld)
		} else if n.takesMore(l) {
			n.transmit(l, &f.frame)
			l.drained, l.written = l.drained+len(f.Data), l.written+1
		} else {
			break
		}
		l.queue[0], l.queue, l.queued = nil, l.queue[1:], l.queued-f.cost()
	}
	if full := l.queued >= highWater || l.full && l.queued > lowWater; full != l.full {
		l.full, l.slow, l.drained, l.meteredAt, n.congested = full, false, 0, n.now, true
	}
}

func (n *node) takesMore(l *link) bool {
	if l.kind == toLAN {
		return n.lanTakesMore()
	}
	return !l.conn.theyAreFull && !l.syncTimer.Running() && n.env.Transport.Queued(l.conn.id) < connBacklog
}

// blocks reports whether a full queue holds back what comes by a link, which is nil for
// our own application. A queue never holds back its own neighbor, or opposing senders
// would deadlock. Nor does the mesh, whose cycles would do the same.
func blocks(q, from *link) bool {
	switch {
	case !q.full || q.slow || q == from || q.kind == toMesh || q.kind == toFormer:
		return false
	case q.kind == toLAN:
		return !from.is(toHead)
	}
	return !from.is(toLAN) || q.kind != toHead && q.kind != toFoot
}

// isReadyFor never holds back a former parent, whose link closes a cycle. What it can
// send is bounded, since the sources are held back by way of the new one.
func (n *node) isReadyFor(from *link) bool {
	if from.is(toFormer) {
		return true
	}
	return (from == nil || !n.unread) && !blocks(n.lanLink, from) && !slices.ContainsFunc(n.links, func(q *link) bool { return blocks(q, from) })
}

// tellReadiness sends an empty frame to each neighbor for whom the flag has changed.
func (n *node) tellReadiness() {
	n.deliverParcels()
	n.congested = n.unread || n.lanLink.full
	for _, l := range n.links {
		if full := !n.isReadyFor(l); full != l.conn.weAreFull {
			l.conn.weAreFull = full
			n.write(l.conn, &n.controlFrame(nil).Frame)
		}
		n.congested = n.congested || l.full
	}
	if n.tellLANReadiness(); n.congested && !n.pollTimer.Running() {
		n.after(&n.pollTimer, n.pollPeriod(), n.pollQueues)
	}
}

// pollPeriod is long for links, which say when they drain, and are only to be metered and aged.
func (n *node) pollPeriod() time.Duration {
	if n.unread {
		return pollTime
	}
	return max(pollTime, min(n.ping, cmp.Or(n.terms.discardAge, n.ping))/4)
}

func (n *node) pollQueues() {
	for _, l := range append(slices.Clip(n.links), n.lanLink) {
		if n.pump(l); l.full && n.now-l.meteredAt >= n.ping {
			l.slow = float64(l.drained) < float64(n.terms.threshold)*(n.now-l.meteredAt).Seconds()
			l.drained, l.meteredAt = 0, n.now
		}
	}
}
