package hypercube

import (
	"net/netip"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

// state is one of the protocol's eleven states, together with node.isHRoot, which
// doubles the last three. In those three, and no others, the node has an address.
type state int

const (
	outside state = iota
	joining
	joiningWait
	startHypercube
	leaving
	stable
	incomplete
	repair
)

type timers struct {
	heartbeat time.Duration
	// timeout is the silence after which a neighbor is stale, or the HRoot forgotten.
	timeout time.Duration
	// missing is how long a neighbor is looked for before its address is given away.
	missing time.Duration
	// joining is how long a joiner keeps quiet after it hears another.
	joining time.Duration
	// overdue is the silence that shows a node to have stopped beaconing.
	overdue time.Duration
}

func newTimers(heartbeat time.Duration) timers {
	return timers{
		heartbeat: heartbeat, timeout: 5 * heartbeat, missing: 10 * heartbeat,
		joining: 3 * heartbeat, overdue: 2 * heartbeat,
	}
}

// settings are what all members of one overlay have in common.
type settings struct {
	hash  uint32
	group netip.AddrPort
	timers
}

// node is the protocol of one member. It is a core.Node.
type node struct {
	settings
	env       core.Env
	tally     core.Tally
	forwarder *hypercast.Forwarder
	scratch   []byte

	// now is the time of the latest packet or timer.
	now, nextBeat time.Duration

	state   state
	isHRoot bool
	table
	// hroot is the highest index that the node believes in, or noIndex.
	hroot      index
	hrootHeard time.Duration
	seq        sequence

	// A joiner is quiet until quietUntil, and founds no cube before foundAt.
	quietUntil, foundAt time.Duration
	// repairAt is when Incomplete turns into Repair.
	repairAt time.Duration
	// tornUntil is when the latest Beacon of a member in want of a neighbor lapses.
	tornUntil time.Duration
	deafness
}

func newNode(env core.Env, s settings) *node {
	n := &node{settings: s, env: env, nextBeat: core.Never}
	n.forwarder = hypercast.NewForwarder(topology{&n.table}, indexSize, env.Out, &n.tally)
	n.changed = n.forwarder.Changed
	n.reset(outside)
	return n
}

func (n *node) isMember() bool { return n.state >= stable }

// Start picks a random phase, or joiners that start together would all beacon at
// once, all fall quiet, and in the end each found a cube.
func (n *node) Start(now time.Duration) {
	n.now = now
	n.reset(joining)
	n.nextBeat = now + 1 + time.Duration(n.env.Rand.Int64N(int64(n.heartbeat)))
}

func (n *node) Stop(now time.Duration) {
	n.now = now
	n.retire(outside)
	n.nextBeat = core.Never
}

func (n *node) Deadline() time.Duration { return n.nextBeat }

// Advance skips any heartbeats that it is too late for, and keeps their phase.
func (n *node) Advance(now time.Duration) {
	if n.now = now; now < n.nextBeat {
		return
	}
	n.nextBeat = now + n.heartbeat - (now-n.nextBeat)%n.heartbeat
	if n.isMember() {
		n.beatAsMember()
	} else {
		n.beatWithoutAddress()
	}
}

func (n *node) Receive(now time.Duration, d core.Datagram) {
	n.now = now
	if !d.Grouped && hypercast.IsData(d.Data) {
		n.forwarder.Receive(d.From, d.Data)
		return
	}
	switch m, err := parseMessage(d); {
	case err != nil:
		n.tally.Drop(core.Malformed)
	case m.hash != n.hash:
		n.tally.Drop(core.OtherOverlay)
	case m.from == n.env.Self:
		// The group echoes our own Beacons.
	case n.isMember():
		n.receiveAsMember(m)
	case n.state == joining || n.state == joiningWait:
		n.receiveAsJoiner(m)
	}
}

// reset forgets the address and all that was learned with it.
func (n *node) reset(next state) {
	n.restart(noIndex)
	n.state, n.isHRoot, n.hroot, n.seq = next, false, noIndex, 0
	n.foundAt = n.now + n.timeout
}

// retire gives up the address, and tells the neighbors.
func (n *node) retire(next state) {
	n.sendToNeighbors(leave)
	n.reset(next)
}

func (n *node) sendBeacon() { n.send(beacon, n.me, n.group) }

func (n *node) sendToNeighbors(k kind) {
	for e := range n.entries() {
		n.send(k, e.index, e.endpoint)
	}
}

func (n *node) send(k kind, dst index, to netip.AddrPort) { n.sendAs(n.me, k, dst, to) }

func (n *node) sendAs(src index, k kind, dst index, to netip.AddrPort) {
	m := message{kind: k, hash: n.hash, from: n.env.Self, src: src, dst: dst}
	if n.knowsHRoot() {
		m.hroot, m.seq = n.hroot, n.seq
	}
	n.scratch = m.append(n.scratch[:0])
	n.tally.Control++
	n.env.Out.Send(to, n.scratch)
}
