package delaunay

import (
	"net/netip"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

const tableFull core.Reason = "too many neighbors"

func (n *node) Receive(now time.Duration, d core.Datagram) {
	if hypercast.IsData(d.Data) {
		n.forwarder.Receive(d.From, d.Data)
		return
	}
	m, ok := n.read(d)
	switch sender := (peer{m.src, d.From}); {
	case !ok:
	case m.hash != n.hash:
		n.tally.Drop(core.OtherOverlay)
	case n.phase == running:
		n.handle(now, sender, m)
	case n.phase == leaving && m.kind != goodbye:
		n.send(sender, message{kind: goodbye})
	}
}

func (n *node) handle(now time.Duration, sender peer, m message) {
	switch m.kind {
	case helloNeighbor, helloNotNeighbor:
		n.onHello(now, sender, m)
	case goodbye:
		n.forget(now, sender.endpoint)
	case serverReply:
		n.onServerReply(now, sender.endpoint, m.addr1)
	case newNodeNotice:
		n.onNewNode(m.addr1)
	case cachePing:
		n.send(sender, message{kind: cachePong})
	default:
		n.tally.Drop(unexpected)
	}
}

func (n *node) onHello(now time.Duration, sender peer, m message) {
	theirs := sides{cw: m.addr1, ccw: m.addr2}
	switch e := n.table.find(sender.endpoint); {
	case e == nil:
	case e.at == sender.at:
		n.refresh(now, e, theirs)
		return
	default:
		n.forget(now, sender.endpoint)
	}
	if n.table.passes(sender) {
		n.admit(now, neighbor{peer: sender, theirs: theirs, heard: now})
	}
	if m.kind == helloNeighbor && n.table.find(sender.endpoint) == nil {
		n.turnAway(sender)
	}
}

func (n *node) refresh(now time.Duration, e *neighbor, theirs sides) {
	changed := e.theirs != theirs
	if e.theirs, e.heard = theirs, now; changed && !n.table.stable() {
		n.hurry(now)
	}
}

func (n *node) admit(now time.Duration, e neighbor) {
	t := &n.table
	if t.neighbors = append(t.neighbors, e); e.at == t.self.at {
		n.shift()
	}
	// A full table still takes a node that displaces another.
	if len(t.neighbors) > maxNeighbors {
		if t.prune(); len(t.neighbors) > maxNeighbors {
			t.neighbors = t.neighbors[:maxNeighbors]
			n.tally.Drop(tableFull)
		}
	}
	n.rearrange(now)
	// Parts of an overlay zip together one edge after another, and each edge would
	// otherwise wait for a heartbeat.
	if t.find(e.endpoint) != nil {
		n.greetCandidate()
	}
}

// turnAway names the neighbors that stand in p's way, which p will try next.
func (n *node) turnAway(p peer) {
	v := n.table.look(p)
	if v.onRay.present() {
		v.cw, v.ccw = v.onRay, v.onRay
	}
	n.send(p, message{kind: helloNotNeighbor, addr1: v.cw, addr2: v.ccw})
}

func (n *node) forget(now time.Duration, gone netip.AddrPort) {
	if n.table.remove(func(e neighbor) bool { return e.endpoint == gone }) {
		n.rearrange(now)
	}
}

// onServerReply has a Leader with neighbors announce itself too: a contact above it
// is in another part of the overlay, and this is how the parts merge.
func (n *node) onServerReply(now time.Duration, from netip.AddrPort, contact peer) {
	alone := contact.endpoint == n.Self
	n.servers.answered(now, from, alone)
	if !alone && n.table.leads() {
		n.send(contact, message{kind: newNodeNotice, addr1: n.table.self})
	}
}

// onNewNode passes the message only to a nearer node, as it has no hop limit to end a loop.
func (n *node) onNewNode(newcomer peer) {
	if !n.table.stranger(newcomer) {
		return
	}
	if next := n.table.nearestTo(newcomer.at); next == n.table.self || n.table.passes(newcomer) {
		n.greet(newcomer)
	} else {
		n.send(next, message{kind: newNodeNotice, addr1: newcomer})
	}
}
