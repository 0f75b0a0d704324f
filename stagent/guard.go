package stagent

import (
	"cmp"

	"github.com/st2-net/st2/internal/kernel"
	"github.com/st2-net/st2/resv"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// keepOrder readies a veth for our qdisc, and for that of the agent at its other end.
func (l *link) keepOrder() {
	if l.offloads = []func(){kernel.ReceiveInOrder(l.Name)}; l.capacity != 0 {
		l.offloads = append(l.offloads, kernel.SendInOrder(l.Name))
	}
}

// guard keeps other traffic out of the way of a link's streams.
func (h *host) guard(l *link) {
	if l.capacity == 0 {
		// An agent that crashed may have had a rate for it.
		_ = resv.Unshape(l.iface.Index)
		return
	}
	err := cmp.Or(l.control.SetPriority(resv.ControlPriority), l.data.SetPriority(resv.DataPriority))
	if err == nil {
		err = resv.Shape(l.iface.Index, l.capacity, l.iface.MTU)
	}
	h.setUnguarded(l, err)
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
		if !l.Peer && l.capacity != 0 && l.control != nil && resv.Shaped(l.iface.Index) != nil {
			h.guard(l)
			setLink(l.Link)
		}
	}
}

// cause says why a link is unreserved, if it is.
func (l *link) cause() string {
	switch {
	case l.Peer:
		return "the path crosses plain IP"
	case l.capacity == 0:
		return "the link has no rate"
	case l.unguarded != nil:
		return l.unguarded.Error()
	}
	return ""
}
