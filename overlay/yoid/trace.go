package yoid

import "github.com/st2-net/st2/overlay/yoid/internal/wire"

// Emergency loop avoidance (YTMP 5.7, 8.1.3): a Root Path Trace climbs from the new
// parent, by way of parents and prospective parents, and must not come back.

func (n *node) sendTrace(m *move) {
	trace := &wire.Message{Type: wire.Trace, Subtype: wire.TraceProspects, Relation: wire.MyProspect}
	q := n.askOn(n.connTo(m.to.Member), trace, n.queryWait, func(in *incoming) {
		switch {
		case n.move != m:
		case in == nil:
			n.endMove(m, refused)
		case in.Subtype == wire.TraceClear && in.Reply:
			n.sendJoin(m)
		default:
			n.endMove(m, looped)
		}
	})
	q.from = wire.ID{}
}

// checkForLoop follows parents alone, since only they carry frames (YTMP 8.9).
func (n *node) checkForLoop() {
	parent := n.parent()
	if parent == nil {
		return
	}
	trace := &wire.Message{Type: wire.Trace, Subtype: wire.TraceParents, RootPath: []wire.Entry{{Member: n.self, RTT: wire.UnknownRTT}}}
	n.expect(trace, n.queryWait, func(in *incoming) {
		if in != nil && (!in.Reply || in.Subtype == wire.TraceLoop) && n.parent() == parent {
			n.quitParent()
		}
	})
	n.sendOn(parent.conn, trace)
}

func (n *node) onTrace(in *incoming) {
	if in.source.ID == n.self.ID {
		// Our own query stands for the reply, and says that there is a loop.
		n.answered(in)
		return
	}
	prospects, parent := in.Subtype == wire.TraceProspects, n.parent()
	if prospects && in.direct {
		n.expectChild()
	}
	if prospects && parent != nil && n.move != nil {
		// A member without a parent goes first.
		n.endMove(n.move, blocked)
	}
	loop := lists(in.RootPath, n.self.ID) || lists(n.path, in.source.ID) || len(in.RootPath) >= maxPath
	in.RootPath = append(in.RootPath, wire.Entry{Member: n.self, RTT: wire.UnknownRTT})
	switch {
	case loop:
		n.replyByStream(in, &wire.Message{Subtype: wire.TraceLoop, RootPath: in.RootPath})
	case parent != nil:
		n.passOn(in, parent)
	case prospects && n.move != nil:
		n.write(n.connTo(n.move.to.Member), &n.carry(in.source, in.Message).Frame)
	default:
		n.replyByStream(in, &wire.Message{Subtype: wire.TraceClear, RootPath: in.RootPath})
	}
}
