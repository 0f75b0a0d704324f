package yoid

import "github.com/st2-net/st2/overlay/yoid/internal/wire"

// Being root, and merging with other roots (YTMP 5.9, 8.6.2).

type rootState struct {
	root      bool
	rootTimer *timer
	// misses counts the announcements in a row that no rendezvous has answered.
	misses int
}

func (n *node) becomeRoot() {
	n.root, n.misses, n.lastRoot, n.dirty = true, 0, n.self.ID, true
	n.noteAttached()
	n.resetPursuit()
	n.announceRoot()
}

func (n *node) announceRoot() {
	n.tellRendezvous(wire.IsRoot, func(heard bool) {
		if n.misses++; heard {
			n.misses = 0
		} else {
			n.server++
		}
	})
	if n.misses >= n.rootMisses {
		// Feet hold their cluster's mesh links.
		n.broadcast(&wire.Message{Type: wire.RootAnnouncement, Subtype: wire.IsRoot}, wire.ToTransits|wire.ToFeet)
	}
	n.after(&n.rootTimer, n.rootPeriod, n.announceRoot)
}

// tellRendezvous tells one, who tells the others. In the group by which they do that, it must tell all.
func (n *node) tellRendezvous(subtype uint8, done func(heard bool)) {
	servers := []wire.Member{n.rendezvous()}
	if n.relayed != nil {
		servers = nil
		for _, e := range n.env.Servers() {
			servers = append(servers, anyoneAt(e))
		}
	}
	for _, server := range servers {
		n.ask(server, &wire.Message{Type: wire.RootAnnouncement, Subtype: subtype, Relation: wire.MyRendezvous}, func(in *incoming) { done(in != nil) })
	}
}

func (n *node) resign() {
	if n.root {
		n.root, n.dirty = false, true
		n.stop(&n.rootTimer)
		n.tellRendezvous(wire.IsNotRoot, func(bool) {})
	}
}

// onRootAnnouncement has only the lower of two roots move, so that they cannot join each other.
func (n *node) onRootAnnouncement(in *incoming) {
	switch order := n.self.Compare(in.source.ID); {
	case !n.root || in.Subtype != wire.IsRoot || order == 0:
	case order < 0:
		n.resign()
		n.down, n.leads, n.lastRoot = nil, []wire.Member{in.source}, in.source.ID
	case n.mayComplain(in.source.ID, wire.RootAnnouncement):
		// It would otherwise not hear of us until our next announcement.
		n.sendTo(in.source, &wire.Message{Type: wire.RootAnnouncement, Subtype: wire.IsRoot})
	}
}
