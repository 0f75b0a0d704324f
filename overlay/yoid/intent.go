package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Coordinated loop avoidance (YTMP 5.6, 8.1.2): an Intent to Join goes along the tree
// to the new parent, and each member on the way checks it against the others that it has seen.

const maxIntents = 64

type intent struct {
	id      uint32
	path    []wire.Entry
	expires time.Duration
}

func (i intent) joiner() wire.ID { return i.path[0].ID }

type intentState struct{ intents []intent }

// joinPath runs from us to a member, or is nil if our root paths do not meet.
func (n *node) joinPath(to *report) []wire.Entry {
	theirs := append([]wire.Entry{{Member: to.Member, RTT: wire.UnknownRTT}}, to.path...)
	for up, e := range n.path {
		if down := slices.IndexFunc(theirs, func(other wire.Entry) bool { return other.ID == e.ID }); down >= 0 {
			slices.Reverse(theirs[:down])
			return slices.Concat([]wire.Entry{{Member: n.self, RTT: wire.UnknownRTT}}, n.path[:up+1], theirs[:down])
		}
	}
	return nil
}

func (n *node) sendIntent(m *move, path []wire.Entry) {
	ask := &wire.Message{Type: wire.Intent, Subtype: wire.IntentAsk, JoinPath: path}
	if n.loopsWith(path) {
		n.after(new(*timer), 0, func() { n.endMove(m, blocked) })
		return
	}
	n.expect(ask, n.intentWait, func(in *incoming) {
		switch {
		case n.move != m:
		case in != nil && in.Subtype == wire.IntentAccepted && in.source.ID == m.to.ID:
			n.sendJoin(m)
		case in != nil && in.Subtype == wire.IntentBadPath:
			n.endMove(m, refused)
		default:
			n.endMove(m, blocked)
		}
	})
	m.intent, m.via = ask, n.parent().conn
	n.sendOn(m.via, ask)
}

// flushIntent follows a success too: the path has then changed, and would only block others.
func (n *node) flushIntent(m *move) {
	if m.intent != nil {
		n.sendOn(m.via, &wire.Message{Type: wire.Intent, Subtype: wire.IntentFlushOnward, ID: m.intent.ID, JoinPath: m.intent.JoinPath})
	}
}

func (n *node) onIntent(in *incoming) {
	path := in.JoinPath
	at := slices.IndexFunc(path, func(e wire.Entry) bool { return e.ID == n.self.ID })
	if at < 1 || path[0].ID != in.source.ID || in.conn == nil || len(path) > 2*maxPath || in.Subtype > wire.IntentFlushBack {
		return
	}
	if in.Subtype != wire.IntentAsk {
		n.onFlush(in, at)
		return
	}
	// A joiner makes one change at a time.
	n.intents = slices.DeleteFunc(n.intents, func(i intent) bool { return i.joiner() == in.source.ID })
	switch verdict := n.judgeIntent(in, at); {
	case verdict != wire.IntentAccepted:
		n.replyByStream(in, &wire.Message{Subtype: verdict})
		if back := *in.Message; at > 1 {
			back.Subtype = wire.IntentFlushBack
			n.write(in.conn, &n.carry(in.source, &back).Frame)
		}
		return
	case at == len(path)-1:
		n.expectChild()
		n.replyByStream(in, &wire.Message{Subtype: wire.IntentAccepted})
	default:
		n.passOn(in, n.link(path[at+1].ID))
	}
	n.intents = append(n.intents, intent{in.ID, path, n.now + n.intentWait})
}

// passOn keeps the initiator's Frame Source and fixed part.
func (n *node) passOn(in *incoming, next *link) {
	n.write(next.conn, &n.carry(in.source, in.Message).Frame)
}

func (n *node) judgeIntent(in *incoming, at int) uint8 {
	path, previous := in.JoinPath, n.link(in.from.ID)
	onTree := func(l *link) bool { return l.is(toParent) || l.is(toChild) }
	last := at == len(path)-1
	switch {
	case path[at-1].ID != in.from.ID || !onTree(previous) || !last && !onTree(n.link(path[at+1].ID)):
		return wire.IntentBadPath
	case previous.is(toParent) && n.move != nil:
		return wire.IntentFrozen
	case n.loopsWith(path), !last && n.wouldPart(path[at+1].ID):
		return wire.IntentFrozen
	case len(n.intents) >= maxIntents:
		return wire.IntentOther
	}
	return wire.IntentAccepted
}

// wouldPart reports whether a stored move, or our own, ends the link to a neighbor.
func (n *node) wouldPart(neighbor wire.ID) bool {
	return n.move != nil && n.link(neighbor).is(toParent) ||
		slices.ContainsFunc(n.intents, func(i intent) bool { return i.joiner() == neighbor && i.path[1].ID == n.self.ID })
}

type edge [2]wire.ID

func edgeOf(a, b wire.Entry) edge {
	if a.Compare(b.ID) > 0 {
		return edge{b.ID, a.ID}
	}
	return edge{a.ID, b.ID}
}

// loopsWith builds the loop detection map: the part of the tree that the stored paths
// and this one show, after each joiner has swapped its parent for its target. A path
// does not say which way its links point, but a loop is a cycle either way.
func (n *node) loopsWith(path []wire.Entry) bool {
	n.intents = slices.DeleteFunc(n.intents, func(i intent) bool { return i.expires <= n.now })
	moves, edges := append(slices.Clone(n.intents), intent{path: path}), map[edge]bool{}
	for _, m := range moves {
		for i := range m.path[1:] {
			edges[edgeOf(m.path[i], m.path[i+1])] = true
		}
	}
	for _, m := range moves {
		delete(edges, edgeOf(m.path[0], m.path[1]))
	}
	for _, m := range moves {
		edges[edgeOf(m.path[0], m.path[len(m.path)-1])] = true
	}
	return hasCycle(edges)
}

func hasCycle(edges map[edge]bool) bool {
	merged := map[wire.ID]wire.ID{}
	find := func(id wire.ID) wire.ID {
		for next, ok := merged[id]; ok; next, ok = merged[id] {
			id = next
		}
		return id
	}
	for e := range edges {
		a, b := find(e[0]), find(e[1])
		if a == b {
			return true
		}
		merged[a] = b
	}
	return false
}

// onFlush stops where it matches nothing.
func (n *node) onFlush(in *incoming, at int) {
	before := len(n.intents)
	n.intents = slices.DeleteFunc(n.intents, func(i intent) bool { return i.joiner() == in.source.ID && i.id == in.ID })
	if at++; in.Subtype == wire.IntentFlushBack {
		at -= 2
	}
	if len(n.intents) < before && at > 0 && at < len(in.JoinPath) {
		if next := n.link(in.JoinPath[at].ID); next != nil {
			n.passOn(in, next)
		}
	}
}
