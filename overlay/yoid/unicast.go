package yoid

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Unicast by stream (YDP 4, YTMP 9.9.2): back along the path that the destination's own
// multicasts have come by, if they asked for it to be remembered.

// maxRoutes of them fit in one message.
const maxRoutes = 200

type route struct {
	to   wire.Member
	via  *link
	used time.Duration
}

type routeState struct {
	routes map[wire.ID]*route
	// reachable is set once we have asked the others to remember the way to us.
	reachable bool
}

// setRoute reports whether the route is new or has changed.
func (n *node) setRoute(to wire.Member, via *link) bool {
	r := n.routes[to.ID]
	if r == nil {
		if len(n.routes) >= maxRoutes {
			delete(n.routes, slices.MinFunc(n.sortedRoutes(), func(a, b *route) int { return cmp.Compare(a.used, b.used) }).to.ID)
		}
		r = &route{to: to}
		n.routes[to.ID] = r
	}
	changed := r.via != via
	r.via, r.used = via, n.now
	return changed
}

func (n *node) sortedRoutes() []*route {
	return slices.SortedFunc(maps.Values(n.routes), func(a, b *route) int { return a.to.Compare(b.to.ID) })
}

// learnRoute takes from a cluster only the members that are on it. A foot that becomes
// head would otherwise draw to itself the traffic of all that the old head had relayed.
func (n *node) learnRoute(in *arrival, from *link) {
	if from.usesCodes() || in.source.ID == in.from.ID {
		n.setRoute(in.source, from)
	}
}

func (n *node) forgetRoutes(via *link) {
	maps.DeleteFunc(n.routes, func(_ wire.ID, r *route) bool { return r.via == via })
}

// reverseCodes binds on a link each member that is reached through us from there.
func (n *node) reverseCodes(l *link) (codes []wire.Binding) {
	if !l.usesCodes() {
		return nil
	}
	if n.reachable {
		codes = append(codes, l.bind(n.self, true).Binding)
	}
	for _, r := range n.sortedRoutes() {
		if r.via != l {
			codes = append(codes, l.bind(r.to, true).Binding)
		}
	}
	return codes
}

// exchangeCodes tells a new parent who is on our side before asking who is on its own,
// for until then it may think that they are (YTMP 8.1.2).
func (n *node) exchangeCodes(parent *link) {
	if codes := n.reverseCodes(parent); len(codes) > 0 {
		n.sendOn(parent.conn, &wire.Message{Reply: true, Type: wire.Information, Codes: codes})
	}
	n.askOn(parent.conn, &wire.Message{Type: wire.Information, Wants: new(wire.WantCodes)}, n.queryWait, func(in *incoming) {
		if in != nil && n.parent() == parent {
			n.takeCodes(parent, in.Codes)
		}
	})
}

// takeCodes passes on each route that it changes, so the news goes as far as the old path did.
func (n *node) takeCodes(from *link, codes []wire.Binding) {
	var moved []wire.Member
	for _, o := range codes[:min(len(codes), maxRoutes+1)] {
		usable := o.Reverse && o.Code >= wire.FirstCode && o.ID != n.self.ID && from.kind <= toChild
		if usable && from.store(o, 0) && n.setRoute(o.Member, from) {
			moved = append(moved, o.Member)
		}
	}
	for _, l := range n.links {
		if l == from || l.kind > toChild || len(moved) == 0 {
			continue
		}
		m := &wire.Message{Reply: true, Type: wire.Information}
		for _, member := range moved {
			m.Codes = append(m.Codes, l.bind(member, true).Binding)
		}
		n.sendOn(l.conn, m)
	}
}

// encodeDest uses the code by which the next hop has named the destination, or else spells it out.
func encodeDest(l *link, out *wire.Frame) {
	if code, ok := l.theirCodeFor[out.Dest.ID]; ok {
		out.DestCode, out.Dest = code, wire.Member{}
	} else {
		out.DestCode = wire.DestInOpts
	}
}

func (n *node) relayUnicast(in *arrival, from *link) {
	if in.DestCode != wire.DestInOpts {
		if in.Dest = (wire.Member{}); from != nil && from.meaning(in.DestCode) != nil {
			in.Dest = from.meaning(in.DestCode).Member
		}
	}
	switch next := n.nextToward(in.Dest.ID); {
	case in.Dest.ID == n.self.ID:
		in.lan = false
		n.consume(in, from)
	case from == nil:
		n.refuseFrame(in)
	case in.lan && (n.role != head || next == n.lanLink || next.is(toFoot)):
		// It is for another member of the cluster, or for the head to pass on.
	case next == nil || next == from || !in.Dest.Known() || !in.Stream:
		n.tally.Drop(core.NoRoute)
	default:
		n.send(next, &in.frame, n.keep(&in.frame))
	}
}

// nextToward is nil if no way is known. A foot leaves it to the cluster.
func (n *node) nextToward(dest wire.ID) *link {
	r := n.routes[dest]
	switch {
	case r != nil && r.via.usesCodes():
		return r.via
	case n.isFoot() && n.usesLAN():
		return n.lanLink
	case n.isFoot():
		return n.first(toHead)
	case r != nil:
		return r.via
	case n.link(dest).is(toFoot):
		return n.link(dest)
	}
	return nil
}
