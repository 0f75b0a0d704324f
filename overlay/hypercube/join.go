package hypercube

import "github.com/st2-net/st2/overlay/internal/core"

// notNeighbors is for a Ping that gives an address which its sender is not next to.
const notNeighbors core.Reason = "not from a neighbor"

func (n *node) beatWithoutAddress() {
	switch {
	case n.state == leaving:
		n.state = joining
	case n.state == startHypercube:
		n.found()
	case n.state == joiningWait && n.now < n.quietUntil:
	case n.now >= n.foundAt:
		n.reset(startHypercube)
	default:
		n.state = joining
		n.sendBeacon()
	}
}

// found starts a cube. The Beacon cannot wait for the next heartbeat: by then the
// joiners that kept quiet for us would be about to found their own.
func (n *node) found() {
	n.restart(0)
	n.state = stable
	n.claimHRoot()
	n.sendBeacon()
}

func (n *node) receiveAsJoiner(m message) {
	switch {
	case m.kind == ping && !m.betweenNeighbors():
		n.tally.Drop(notNeighbors)
	case m.kind == ping:
		n.accept(m)
	case m.kind == beacon && m.fromJoiner():
		if n.yieldsTo(m.from) {
			n.state, n.quietUntil = joiningWait, n.now+n.joining
		}
	case m.kind == beacon:
		n.foundAt = n.now + n.timeout
	}
}

// accept takes a first address from a Ping.
func (n *node) accept(m message) {
	n.restart(m.dst)
	n.believe(m.hroot, m.seq)
	if m.hroot <= n.me {
		n.claimHRoot()
	}
	n.announce(m)
}

// move takes a lower address from a Ping.
func (n *node) move(m message) {
	old := n.me
	n.retire(leaving)
	n.restart(m.dst)
	n.believe(m.hroot, m.seq)
	n.vacated(old)
	n.announce(m)
}

// announce tells of a new address. The heartbeat starts afresh, so that the neighbors
// have a whole one to answer in before the node may conclude that none is above it.
func (n *node) announce(offer message) {
	n.becomeIncomplete()
	n.put(n.now, offer.src, offer.from).mutual = true
	n.send(ping, offer.src, offer.from)
	n.sendBeacon()
	n.nextBeat = n.now + n.heartbeat
}
