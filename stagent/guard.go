package stagent

import (
	"github.com/st2-net/st2/internal/kernel"
	"github.com/st2-net/st2/internal/shape"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/tun"
)

// keepOrder readies a veth for our qdisc, and for that of the agent at its other end.
func (l *link) keepOrder() {
	if l.offloads = []func(){kernel.ReceiveInOrder(l.iface.Index)}; l.capacity != 0 {
		l.offloads = append(l.offloads, kernel.SendInOrder(l.iface.Index))
	}
}

// guard keeps other traffic out of the way of a link's streams.
func (h *host) guard(l *link) {
	if l.capacity == 0 {
		// An agent that crashed may have had a rate for it.
		_ = shape.Remove(l.iface.Index)
		l.unguarded, l.Unguarded = nil, false
		return
	}
	h.setUnguarded(l, shape.Apply(l.iface.Index, l.capacity, l.iface.MTU))
}

// reclaim removes what an agent that crashed left on its interfaces, which need
// not be ours. They may have gone since.
func reclaim(indexes []int) {
	for _, index := range indexes {
		_, _, _ = shape.Remove(index), tun.Unsteer(index), tun.Undivert(index)
	}
}

func (h *host) setUnguarded(l *link, cause error) {
	if cause != nil && (l.unguarded == nil || l.unguarded.Error() != cause.Error()) {
		h.log.Warn("link is not guaranteed: other traffic can crowd streams out", "link", l.Name, "cause", cause)
	} else if cause == nil && l.unguarded != nil {
		h.log.Info("link is guaranteed", "link", l.Name)
	}
	l.unguarded, l.Unguarded = cause, cause != nil
}

// checkGuards notices a qdisc that has replaced ours, and takes up a link that
// has none again.
func (h *host) checkGuards(setLink func(engine.Link)) {
	for _, l := range h.links {
		if !l.Peer && l.capacity != 0 && l.control != nil && shape.Check(l.iface.Index) != nil {
			h.guard(l)
			setLink(l.Link)
		}
	}
}

// cause says why a link is unreserved, if it is.
func (l *link) cause() string {
	switch {
	case !l.isInterface():
		return "the path crosses plain IP"
	case l.capacity == 0:
		return "the link has no rate"
	case l.unguarded != nil:
		return l.unguarded.Error()
	}
	return ""
}
