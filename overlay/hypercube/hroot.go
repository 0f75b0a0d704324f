package hypercube

func (n *node) knowsHRoot() bool { return n.hroot != noIndex }

func (n *node) believe(hroot index, seq sequence) {
	n.hroot, n.hrootHeard, n.seq = hroot, n.now, seq
}

func (n *node) claimHRoot() {
	n.isHRoot = true
	n.believe(n.me, n.seq+1)
}

// learnFrom takes what a Beacon says of the cube as a whole.
func (n *node) learnFrom(m message) {
	switch {
	case m.fromJoiner():
	case !m.fromHRoot():
		n.tornUntil = n.now + n.overdue
	case !n.knowsHRoot() || m.seq.after(n.seq):
		n.believe(m.hroot, m.seq)
	}
}

// vacated notes that the holder of i has given it up. If that was the HRoot, the index
// below is taken to be next. Were the HRoot merely forgotten, any node that lacks its
// higher neighbors for a moment would claim the role, and pull down those above it.
func (n *node) vacated(i index) {
	if i == n.hroot && i > n.me {
		n.believe(i-1, n.seq)
	}
}

// noticeMove handles a Beacon from the HRoot's new address that has overtaken its
// Leave, which by then might find no entry to match.
func (n *node) noticeMove(m message) {
	if e := n.find(n.hroot); e != nil && e.endpoint == m.from && m.src < e.index {
		n.remove(e)
		n.vacated(n.hroot)
	}
}
