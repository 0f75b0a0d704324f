package hypercube

import (
	"net/netip"
	"slices"
	"time"
)

// A host behind a firewall may beacon and never get a Ping. Admitted again and again, it
// would keep the cube without an HRoot, and every other joiner quiet.

// deafness is what a node remembers of joiners that get nowhere.
type deafness struct {
	// admitted is the joiner that has yet to answer for the place above us.
	admitted sighting
	// shunned did not answer. The oldest gives way.
	shunned [8]sighting
	// ahead is the joiner that we keep quiet for, since it first made us.
	ahead sighting
}

type sighting struct {
	endpoint netip.AddrPort
	at       time.Duration
}

// dropIfDeaf takes back the place of an admitted joiner that has not answered.
func (n *node) dropIfDeaf() {
	joiner, e := n.admitted, n.find(n.me+1)
	if e == nil || e.endpoint != joiner.endpoint || e.mutual {
		n.admitted = sighting{}
	} else if n.now-joiner.at > n.joining {
		n.remove(e)
		n.vacated(n.me + 1)
		copy(n.shunned[1:], n.shunned[:])
		n.shunned[0] = sighting{joiner.endpoint, n.now}
	}
}

// shuns lasts long enough for a repair to finish.
func (n *node) shuns(joiner netip.AddrPort) bool {
	return slices.ContainsFunc(n.shunned[:], func(s sighting) bool { return s.endpoint == joiner && n.now-s.at < 3*n.missing })
}

// yieldsTo reports whether a joiner keeps quiet for another, which it does not for ever.
func (n *node) yieldsTo(joiner netip.AddrPort) bool {
	if n.ahead.endpoint != joiner {
		n.ahead = sighting{joiner, n.now}
	}
	return n.now-n.ahead.at < 2*n.missing
}
