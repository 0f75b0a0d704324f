package yoid

import (
	"cmp"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Sequence numbers (YDP 4): which bytes of each flow have been seen, and the delivery of
// multicast stream frames in order.

const (
	maxFlows = 4096
	// maxSpans bounds the holes that a flow remembers. Older ones count as filled.
	maxSpans = 64
	// maxWaiting bounds the frames that wait behind holes. A whole replay may have to.
	maxWaiting = 8 << 20

	lostInStream core.Reason = "gap in a stream"
)

// flowKey gives each kind of frame its own numbers, or one kind would be holes in another.
type flowKey struct {
	source   wire.ID
	protocol wire.Protocol
	delivery wire.Delivery
	stream   bool
	mask     uint16
}

func keyOf(f *frame) flowKey {
	return flowKey{f.source.ID, f.Protocol, f.Delivery, f.Stream, f.DestCode}
}

// orderedKey is that of a flow that is delivered in order, and replayed.
func orderedKey(source wire.ID, mask uint16) flowKey {
	return flowKey{source, wire.Application, wire.Multicast, true, mask}
}

type span struct{ from, to uint64 }

type flow struct {
	key     flowKey
	source  wire.Member
	address overlay.Address
	seen    []span
	used    time.Duration

	// next is the first byte not yet delivered, or 0 until we know where we came in.
	next             uint64
	waiting          []*keptFrame
	timer, holeTimer *timer
	// filledAt is when the next frame last came, and lost how many bytes the application has yet to be told of.
	filledAt time.Duration
	lost     uint64
}

type flowState struct {
	flows map[flowKey]*flow
	// flowOrder lists them oldest first.
	flowOrder []*flow
	// sent is the next number of each flow of our own.
	sent         map[flowKey]uint64
	waitingBytes int
}

func (n *node) number(f *frame) {
	key := keyOf(f)
	f.Sequence = max(n.sent[key], wire.FirstSequence)
	n.sent[key] = f.Sequence + uint64(len(f.Data))
}

// admit reports whether a frame is new. The flow is nil for one without a number.
func (n *node) admit(f *frame) (fl *flow, isNew bool) {
	end := f.Sequence + uint64(len(f.Data))
	switch {
	case f.source.ID == n.self.ID || end <= f.Sequence:
		return nil, false
	case f.Sequence < wire.FirstSequence || !f.source.Known():
		// Without numbers, only the tree keeps a frame from multiplying.
		return nil, f.Delivery == wire.Multicast
	}
	fl = n.flowOf(f)
	if fl.used = n.now; !fl.note(f.Sequence, end) {
		return fl, false
	}
	if f.Protocol == wire.Application {
		n.earn(len(f.Data))
	}
	return fl, true
}

func (n *node) flowOf(f *frame) *flow {
	key := keyOf(f)
	fl := n.flows[key]
	if fl != nil {
		return fl
	}
	if len(n.flowOrder) >= maxFlows {
		idle := slices.MinFunc(n.flowOrder, func(a, b *flow) int { return cmp.Compare(a.used, b.used) })
		n.skipHoles(idle)
		delete(n.flows, idle.key)
		n.flowOrder = slices.DeleteFunc(n.flowOrder, func(other *flow) bool { return other == idle })
	}
	fl = &flow{key: key, source: f.source, address: addressOf(f.source)}
	n.flows[key], n.flowOrder = fl, append(n.flowOrder, fl)
	return fl
}

// note reports false if any of the bytes has been seen.
func (fl *flow) note(from, to uint64) bool {
	at := len(fl.seen)
	for at > 0 && fl.seen[at-1].from >= to {
		at--
	}
	switch {
	case at > 0 && fl.seen[at-1].to > from:
		return false
	case at > 0 && fl.seen[at-1].to == from:
		fl.seen[at-1].to = to
	default:
		fl.seen, at = slices.Insert(fl.seen, at, span{from, to}), at+1
	}
	if at < len(fl.seen) && fl.seen[at].from == to {
		fl.seen[at-1].to = fl.seen[at].to
		fl.seen = slices.Delete(fl.seen, at, at+1)
	}
	if len(fl.seen) > maxSpans {
		fl.seen[1].from = fl.seen[0].from
		fl.seen = slices.Delete(fl.seen, 0, 1)
	}
	return true
}

func (n *node) deliverInOrder(fl *flow, f *keptFrame) {
	if fl.next == 0 && f.Sequence == wire.FirstSequence {
		fl.next = f.Sequence
	}
	if f.Sequence < fl.next {
		// It is from before we came in, or has been given up for lost.
		return
	} else if f.Sequence == fl.next {
		fl.filledAt = n.now
	}
	at, _ := slices.BinarySearchFunc(fl.waiting, f.Sequence, func(w *keptFrame, number uint64) int { return cmp.Compare(w.Sequence, number) })
	fl.waiting, n.waitingBytes = slices.Insert(fl.waiting, at, f), n.waitingBytes+f.cost()
	if n.deliverReady(fl); n.waitingBytes > maxWaiting {
		n.skipHoles(fl)
	}
}

func (n *node) deliverReady(fl *flow) {
	count := 0
	for ; count < len(fl.waiting) && fl.waiting[count].Sequence == fl.next; count++ {
		f := fl.waiting[count]
		if fl.next, n.waitingBytes = fl.next+uint64(len(f.Data)), n.waitingBytes-f.cost(); reaches(f.DestCode, n.flags()) {
			fl.lost = n.deliverStream(parcel{fl.address, f.Data, fl.lost})
		}
	}
	if count > 0 {
		fl.waiting = slices.Delete(fl.waiting, 0, count)
		n.stop(&fl.timer)
	}
	if len(fl.waiting) > 0 && !fl.timer.Running() {
		// In a flow that we join midway, a replay may yet bring earlier frames.
		wait := n.gapWait
		if fl.next == 0 {
			wait = n.lingerTime
		} else {
			n.watchHole(fl)
		}
		// Holes age together, or a member that has many would wait for each in turn.
		n.after(&fl.timer, max(0, max(fl.waiting[0].at, fl.filledAt)+wait-n.now), func() { n.skipHole(fl) })
	}
}

func (n *node) skipHole(fl *flow) {
	first := fl.waiting[0].Sequence
	if fl.next != 0 && reaches(fl.key.mask, n.flags()) {
		n.tally.Drop(lostInStream)
		fl.lost += first - fl.next
	}
	fl.next = first
	n.deliverReady(fl)
}

func (n *node) skipHoles(fl *flow) {
	for len(fl.waiting) > 0 {
		n.skipHole(fl)
	}
}

// firstMissing is the first byte that an ordered flow lacks.
func (fl *flow) firstMissing() uint64 {
	if fl.next == 0 && len(fl.seen) > 0 {
		return fl.seen[0].to
	}
	return fl.next
}
