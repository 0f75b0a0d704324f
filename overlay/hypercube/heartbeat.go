package hypercube

func (n *node) beatAsMember() {
	n.dropIfDeaf()
	n.expire()
	top, hasNeighbors := n.highest()
	if !hasNeighbors && n.me != 0 {
		// Founding a cube at once would challenge index 0 of one that is most likely still there.
		n.reset(joining)
		return
	}
	n.isHRoot = false
	if top <= n.me && (!n.knowsHRoot() || n.hroot <= n.me) {
		n.claimHRoot()
	}
	n.judgeHealth()
	if n.isHRoot || n.state != stable {
		n.sendBeacon()
	}
	n.sendToNeighbors(ping)
}

func (n *node) expire() {
	n.removeIf(func(e *entry) bool { return n.now-e.heard > n.timeout+n.missing })
	if n.now-n.hrootHeard > n.timeout {
		n.hroot = noIndex
	}
}

func (n *node) isStale(e *entry) bool { return n.now-e.heard > n.timeout }

func (n *node) isLacking(e *entry) bool { return !e.used() || n.isStale(e) }

func (n *node) judgeHealth() {
	switch {
	case !n.hasGap():
		n.state = stable
	case n.state == stable:
		n.becomeIncomplete()
	case n.now >= n.repairAt:
		n.state = repair
	}
}

// hasGap reports whether a neighbor below the HRoot is absent or stale. The HRoot
// itself needs no looking for, since it beacons.
func (n *node) hasGap() bool {
	if !n.knowsHRoot() {
		return false
	}
	_, found := n.lowest(n.hroot, n.isLacking)
	return found
}

// becomeIncomplete starts the wait for Repair. It ends on a heartbeat, and half of one
// is taken off so that a timer's jitter cannot put it off to the next.
func (n *node) becomeIncomplete() {
	n.state, n.repairAt = incomplete, n.now+n.missing-n.heartbeat/2
}
