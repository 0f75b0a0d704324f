package yoid

import "github.com/st2-net/st2/overlay/yoid/internal/wire"

// What a leaving member does so that no stream frame goes with it.

// receipts count a link's stream frames. A reply to a ping shows that all before it have
// arrived, which an empty queue does not: a connection that is reset loses its last bytes.
type receipts struct {
	written, confirmed uint64
	confirming         bool
}

// flushed reports whether the neighbor has every frame that was for it, and finds out if need be.
func (n *node) flushed(l *link) bool {
	if written := l.written; len(l.queue) == 0 && l.confirmed != written && !l.confirming {
		l.confirming = true
		n.askOn(l.conn, &wire.Message{Type: wire.Information, Wants: new(wire.Items)}, n.gapWait, func(*incoming) {
			l.confirmed, l.confirming = written, false
		})
	}
	return len(l.queue) == 0 && l.confirmed == l.written
}

// keptForLast is the child that a leaving root does not yet ask to go, or nil. That child
// will cut its link to become root, so the others must first have moved below it.
func (n *node) keptForLast() (last *link) {
	if !n.leaving || n.parent() != nil || n.isFoot() {
		return nil
	}
	children := n.all(toChild)
	for _, l := range children {
		if l.isTransit() && !l.evicted && (last == nil || !anyRoom(last.room)[0]) {
			last = l
		}
	}
	if last == nil || n.now-n.leftAt >= n.childrenWait || len(children) == 1 && n.flushed(last) {
		return nil
	}
	return last
}
