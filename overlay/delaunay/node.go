package delaunay

import (
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

type phase int

const (
	stopped phase = iota
	running
	leaving
)

// node is the protocol of one member. It is a core.Node.
type node struct {
	port
	hash      uint32
	timers    timers
	table     table
	servers   rendezvous
	forwarder *hypercast.Forwarder

	phase phase
	// due is the next heartbeat while running, and the end of leaving.
	due time.Duration
	// relaxed is set while the heartbeat is the slow one.
	relaxed bool
	// shifts counts the node's moves since it was last at rest.
	shifts int
}

func newNode(env core.Env, hash uint32, at Point, heartbeat core.Heartbeat) *node {
	if at == noPoint {
		at = derivePoint(env.Self)
	}
	n := &node{port: port{Env: env}, hash: hash, timers: newTimers(heartbeat), due: core.Never}
	n.table.self = peer{at, env.Self}
	n.servers = rendezvous{timers: n.timers, rand: env.Rand}
	n.forwarder = hypercast.NewForwarder(compass{n}, pointSize, env.Out, &n.tally)
	return n
}

// Start spreads the first timers, so that nodes that start together do not beat together.
func (n *node) Start(now time.Duration) {
	n.phase, n.due = running, now+between(n.Rand, 0, n.timers.fast)
	n.servers.follow(now, n.Servers())
}

func (n *node) Stop(now time.Duration) {
	if n.phase != running {
		return
	}
	for _, server := range n.Servers() {
		n.send(peer{endpoint: server}, message{kind: goodbye})
	}
	for _, e := range n.table.neighbors {
		n.send(e.peer, message{kind: goodbye})
	}
	n.phase, n.due, n.table.neighbors = leaving, now+n.timers.timeout, nil
	n.forwarder.Changed()
}

func (n *node) Deadline() time.Duration {
	if n.phase == running {
		return min(n.due, n.servers.deadline())
	}
	return n.due
}

func (n *node) Advance(now time.Duration) {
	switch {
	case n.phase == running:
		if n.due <= now {
			n.beat(now)
		}
		if n.servers.deadline() <= now {
			n.askServers(now)
		}
	case n.due <= now:
		n.phase, n.due = stopped, core.Never
	}
}

func (n *node) beat(now time.Duration) {
	if n.table.remove(func(e neighbor) bool { return now-e.heard > n.timers.timeout }) {
		n.rearrange(now)
	}
	n.greetCandidate()
	for _, e := range n.table.neighbors {
		n.send(e.peer, message{kind: helloNeighbor, addr1: e.ours.cw, addr2: e.ours.ccw})
	}
	stable := n.table.stable()
	if stable && n.relaxed {
		n.shifts = 0
	}
	if n.relaxed, n.due = stable, now+n.timers.fast; stable {
		n.due = now + n.timers.slow
	}
}

// hurry brings a slow heartbeat forward. Changes that arrive together share one beat.
func (n *node) hurry(now time.Duration) {
	if n.relaxed {
		n.relaxed, n.due = false, now
	}
}

// rearrange follows every change to the table, and brings all that depends on it up to date.
func (n *node) rearrange(now time.Duration) {
	for n.table.prune(); n.table.ambiguous(); n.table.prune() {
		n.shift()
	}
	n.forwarder.Changed()
	n.servers.tableChanged(now, n.table.leads())
	n.hurry(now)
}

func (n *node) askServers(now time.Duration) {
	n.servers.follow(now, n.Servers())
	for server := range n.servers.takeDue(now) {
		n.send(peer{endpoint: server}, message{kind: serverRequest})
	}
}

func (n *node) send(to peer, m message) {
	m.hash, m.src, m.dst = n.hash, n.table.self.at, to.at
	n.write(to.endpoint, m)
}

func (n *node) greet(p peer) {
	v := n.table.look(p)
	n.send(p, message{kind: helloNeighbor, addr1: v.cw, addr2: v.ccw})
}

func (n *node) greetCandidate() {
	if p := n.table.nearestCandidate(); p.present() {
		n.greet(p)
	}
}
