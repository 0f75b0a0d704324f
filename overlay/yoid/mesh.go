package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Pairwise knowledge (YTMP 5.10, 10.1): links to random members, which hold the
// group together when the tree does not, and the same with rendezvous.

const maxPatrons = 16

// patron is a rendezvous that keeps us in its list.
type patron struct {
	conn  *conn
	timer *timer
}

type meshState struct {
	meshTimer *timer
	// meshWasFull says which period meshTimer has.
	meshWasFull bool
	patrons     []*patron
}

func destroyMessage() *wire.Message {
	return &wire.Message{Reply: true, Type: wire.Pairwise, Subtype: wire.Destroy}
}

func (n *node) ownMeshLinks() []*link {
	return slices.DeleteFunc(n.all(toMesh), func(l *link) bool { return !l.own })
}

func (n *node) keepsMesh() bool { return n.isTransit() && n.attached && !n.leaving && n.meshWanted > 0 }

func (n *node) tendMesh() {
	if !n.keepsMesh() || n.isClustered() {
		n.stop(&n.meshTimer)
		return
	}
	own := 0
	for _, l := range n.links {
		if l.own {
			own++
		}
	}
	if full := own >= n.meshWanted; full != n.meshWasFull || !n.meshTimer.Running() {
		period := n.meshShort
		if n.meshWasFull = full; full {
			period = n.meshFull
		}
		n.after(&n.meshTimer, n.between(period/2, period*3/2), n.seekMeshLink)
	}
}

// seekMeshLink replaces the oldest link once there are enough, which keeps the mesh mixed.
func (n *node) seekMeshLink() {
	m := &wire.Message{Type: wire.Pairwise, Subtype: wire.CreateMesh, Lifetime: new(n.pairLife), Head: n.clusterHead()}
	n.expect(m, n.queryWait, func(in *incoming) {
		if in == nil || in.Subtype != wire.CreateMesh || in.conn == nil || in.Lifetime == nil || n.link(in.source.ID) != nil || !n.keepsMesh() {
			return
		}
		l := n.addMeshLink(in, in.conn)
		l.own = true
		if own := n.ownMeshLinks(); len(own) > n.meshWanted {
			n.destroy(own[0])
		}
		n.meshLinkMade(l)
	})
	f := n.compose(wire.ID{}, m)
	f.Delivery, f.DestCode = wire.MeshAnycast, n.anycastBudget()|wire.ToTransits
	n.stepMesh(f, nil)
}

// addMeshLink uses the lower of the two offers of a lifetime, as the far end does.
func (n *node) addMeshLink(in *incoming, c *conn) *link {
	l := n.addLink(toMesh, in.source, in.Flags, c)
	life := min(n.pairLife, *in.Lifetime)
	l.ends = n.now + life
	n.after(&l.timer, life, func() { n.dropLink(l) })
	return l
}

func (n *node) destroy(l *link) {
	n.dropLink(l)
	n.sendOn(l.conn, destroyMessage())
}

func (n *node) onPairwise(in *incoming) {
	switch asker := in.source.ID; {
	case in.Lifetime == nil || !n.isTransit() || n.leaving || asker == n.self.ID:
	case in.Subtype == wire.CreateRendezvous && !n.isFoot():
		n.addPatron(in)
	case in.Subtype != wire.CreateMesh || n.link(asker) != nil || len(n.all(toMesh)) >= n.meshMost:
	case in.Head.Known() && in.Head.ID == n.clusterHead().ID:
		// A link inside a cluster would add nothing.
	default:
		l := n.addMeshLink(in, n.connTo(in.source))
		n.sendOn(l.conn, n.pairwiseReply(in, l.ends-n.now))
	}
}

func (n *node) pairwiseReply(in *incoming, life time.Duration) *wire.Message {
	m := &wire.Message{Reply: true, Type: wire.Pairwise, Subtype: in.Subtype, ID: in.ID, Lifetime: &life}
	if in.Subtype == wire.CreateMesh {
		m.Head = n.clusterHead()
	}
	return m
}

func (n *node) onDestroy(in *incoming) {
	if l := n.link(in.source.ID); l.is(toMesh) && in.direct && in.Subtype == wire.Destroy {
		n.dropLink(l)
	}
}

func (n *node) addPatron(in *incoming) {
	if len(n.patrons) >= maxPatrons || slices.ContainsFunc(n.patrons, func(p *patron) bool { return p.conn.peer.ID == in.source.ID }) {
		return
	}
	p, life := &patron{conn: n.dial(in.source)}, min(n.pairLife, *in.Lifetime)
	n.patrons = append(n.patrons, p)
	n.hold(p.conn)
	n.sendOn(p.conn, n.pairwiseReply(in, life))
	n.after(&p.timer, life, func() { n.lose(p.conn) })
}

func (n *node) forgetPatronOn(c *conn) {
	if i := slices.IndexFunc(n.patrons, func(p *patron) bool { return p.conn == c }); i >= 0 {
		n.stop(&n.patrons[i].timer)
		n.patrons = slices.Delete(n.patrons, i, i+1)
	}
}
