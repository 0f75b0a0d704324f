package hypercube

func (n *node) receiveAsMember(m message) {
	switch {
	case m.kind == leave:
		n.receiveLeave(m)
	case m.src == n.me:
		n.duel(m)
	case m.kind == kill && m.dst == n.me:
		n.retire(leaving)
	case m.kind == ping:
		n.receivePing(m)
	case m.kind == beacon:
		n.receiveBeacon(m)
	}
}

// receiveLeave compares the endpoint, or the loser of a Duel would take the winner's
// entry with it.
func (n *node) receiveLeave(m message) {
	e := n.find(m.src)
	if m.dst != n.me || e == nil || e.endpoint != m.from {
		return
	}
	n.remove(e)
	n.vacated(m.src)
}

// duel leaves an address that two nodes hold to the one with the greater endpoint.
func (n *node) duel(m message) {
	if m.from.Compare(n.env.Self) > 0 {
		n.retire(leaving)
	} else {
		n.send(kill, m.src, m.from)
	}
}

func (n *node) receivePing(m message) {
	switch {
	case m.dst > n.me:
		// The Leave names the index that the sender has for us, so that it finds the entry.
		n.sendAs(m.dst, leave, m.src, m.from)
	case m.dst < n.me && !m.betweenNeighbors():
		n.tally.Drop(notNeighbors)
	case m.dst < n.me:
		n.move(m)
	default:
		if e := n.register(m); e != nil {
			e.mutual = true
		} else {
			n.send(kill, m.src, m.from)
		}
	}
}

// register enters or refreshes the sender. It returns nil if that is no neighbor, or
// if another endpoint holds its index and is still heard from.
func (n *node) register(m message) *entry {
	if e := n.find(m.src); e != nil && e.endpoint != m.from && !n.isStale(e) {
		return nil
	}
	return n.put(n.now, m.src, m.from)
}

func (n *node) receiveBeacon(m message) {
	n.noticeMove(m)
	neighbor := n.register(m)
	n.learnFrom(m)
	switch hole, ok := n.holeFor(m); {
	case ok:
		n.send(ping, hole, m.from)
	case n.isHRoot && m.src > n.me+1 && !n.shuns(m.from):
		n.admit(m)
	case neighbor != nil && !neighbor.mutual:
		// It may not know of us, and could take itself for the HRoot by our next heartbeat.
		n.send(ping, m.src, m.from)
	case m.fromJoiner() && n.me == 0 && n.now-n.hrootHeard > n.overdue:
		// A cube that has lost its HRoot is silent, and the joiner would found a rival.
		n.sendBeacon()
	}
}

// holeFor gives the empty place to offer to a Beacon's sender. Only a joiner or the
// HRoot can take one without opening another.
func (n *node) holeFor(m message) (index, bool) {
	if n.state != repair || !n.knowsHRoot() || !m.fromJoiner() && m.src != n.hroot {
		return 0, false
	}
	return n.lowest(min(m.src, n.hroot), n.isAbandoned)
}

// isAbandoned makes each hole wait its own time. A node that is in Repair for one would
// otherwise give away any other the moment it opened, most often from under a live
// node, and the Duel for that would open more.
func (n *node) isAbandoned(e *entry) bool { return !e.used() && n.now-e.heard >= n.missing }

// admit makes the sender the next HRoot.
func (n *node) admit(m message) {
	next := n.me + 1
	n.put(n.now, next, m.from)
	n.isHRoot, n.admitted = false, sighting{m.from, n.now}
	n.believe(next, later(n.seq, m.seq)+1)
	n.send(ping, next, m.from)
}
