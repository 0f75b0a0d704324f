package delaunay

import (
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

func (n *node) Multicast(_ time.Duration, payload []byte) error {
	return n.forwarder.Multicast(payload)
}

func (n *node) Unicast(_ time.Duration, to overlay.Address, payload []byte) error {
	return n.forwarder.Unicast(to, payload)
}

// compass is a node as a hypercast.Topology. It finds the tree of any root from the
// points of the neighbors alone.
type compass struct{ node *node }

func (p peer) hop() hypercast.Hop {
	return hypercast.Hop{Address: p.at.logical(), Endpoint: p.endpoint}
}

func (c compass) Self() (hypercast.Logical, bool) {
	return c.node.table.self.at.logical(), c.node.phase == running
}

func (c compass) Tree(address hypercast.Logical) (tree hypercast.Tree) {
	t, root := &c.node.table, pointOf(address)
	if parent := t.parent(root); parent.present() {
		// In a Delaunay triangulation, each step towards a member ends nearer to it.
		tree.Parent, tree.Astray = parent.hop(), !nearer(root, parent.at, t.self.at)
	}
	for i := range t.neighbors {
		if e := &t.neighbors[i]; t.isChild(e, root) {
			tree.Children = append(tree.Children, e.hop())
		}
	}
	return tree
}

func (c compass) Hops() (hops []hypercast.Hop) {
	for _, e := range c.node.table.neighbors {
		hops = append(hops, e.hop())
	}
	return hops
}

func (compass) Format(a hypercast.Logical) overlay.Address { return pointOf(a).address() }

func (compass) Parse(a overlay.Address) (hypercast.Logical, error) {
	p, err := parseAddress(a)
	return p.logical(), err
}

func (t *table) parent(root Point) (best peer) {
	if root == t.self.at {
		return peer{}
	}
	for i := range t.neighbors {
		if p := t.neighbors[i].peer; !best.present() || beats(t.self.at, root, p.at, best.at) {
			best = p
		}
	}
	return best
}

// isChild works out whether e would pick this node as its parent. The two that flank
// the edge are also next to it around e, so they are the only rivals to beat.
func (t *table) isChild(e *neighbor, root Point) bool {
	here := t.self.at
	switch {
	case e.at == root:
		return false
	case e.ours == sides{}:
		return nearer(root, here, e.at)
	}
	wins := func(rival peer) bool { return !rival.present() || beats(e.at, root, here, rival.at) }
	return wins(e.ours.cw) && wins(e.ours.ccw)
}
