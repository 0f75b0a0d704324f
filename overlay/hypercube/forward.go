package hypercube

import (
	"fmt"
	"strconv"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

// indexSize is that of an address in a data message, in bytes.
const indexSize = 4

func (n *node) Multicast(_ time.Duration, payload []byte) error {
	return n.forwarder.Multicast(payload)
}

func (n *node) Unicast(_ time.Duration, to overlay.Address, payload []byte) error {
	return n.forwarder.Unicast(to, payload)
}

// topology shows a table to the forwarder. Stale entries carry data too: no other
// path leads to their part of a tree, and it may be only their Pings that are lost.
type topology struct{ *table }

func (e *entry) hop() hypercast.Hop {
	return hypercast.Hop{Address: hypercast.Logical(e.index), Endpoint: e.endpoint}
}

func (t topology) Self() (hypercast.Logical, bool) { return hypercast.Logical(t.me), t.me != noIndex }

func (t topology) Tree(address hypercast.Logical) (tree hypercast.Tree) {
	if address >= hypercast.Logical(noIndex) {
		return tree
	}
	root := index(address)
	for e := range t.entries() {
		if t.me.parent(root) == e.index {
			tree.Parent = e.hop()
		} else if e.index.parent(root) == t.me {
			tree.Children = append(tree.Children, e.hop())
		}
	}
	return tree
}

func (t topology) Hops() (hops []hypercast.Hop) {
	for e := range t.entries() {
		hops = append(hops, e.hop())
	}
	return hops
}

func (i index) address() overlay.Address { return overlay.Address(i.String()) }

func (topology) Format(a hypercast.Logical) overlay.Address { return index(a).address() }

func (topology) Parse(a overlay.Address) (hypercast.Logical, error) {
	i, err := strconv.ParseUint(string(a), 10, 32)
	if err != nil || index(i) >= noIndex {
		return 0, fmt.Errorf("%q is not a hypercube address, which is a number from 0 to %v", a, noIndex-1)
	}
	return hypercast.Logical(i), nil
}
