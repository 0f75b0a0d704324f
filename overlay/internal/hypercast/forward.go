package hypercast

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

// Hop is a neighbor.
type Hop struct {
	Address  Logical
	Endpoint netip.AddrPort
}

// Tree is a node's part of the spanning tree of one root.
type Tree struct {
	// Parent is the zero Hop at the root, and while the parent is missing.
	Parent   Hop
	Children []Hop
	// Astray marks a Parent that leads no nearer to the root, which is then no member.
	// A unicast sent that way could circle until its hop limit ends.
	Astray bool
}

// Topology is what forwarding needs of an overlay.
type Topology interface {
	// Self reports false while the node has no address.
	Self() (Logical, bool)
	// Tree is asked of any root that a packet names, member or not.
	Tree(root Logical) Tree
	Hops() []Hop
	// Format and Parse convert to and from what the application sees.
	Format(Logical) overlay.Address
	Parse(overlay.Address) (Logical, error)
}

const (
	firstHopLimit = 255
	// A flood has no duplicate suppression and multiplies on every cycle. We send
	// none, and pass one on for at most this many more hops.
	floodHopLimit = 2
	maxTrees      = 256
	ipAndUDP      = 28

	offTree  core.Reason = "off the tree"
	circling core.Reason = "circling"
)

// Forwarder sends, relays and delivers the data messages of one node.
type Forwarder struct {
	topology Topology
	size     int
	out      core.Output
	tally    *core.Tally
	trees    map[Logical]*knownTree
	scratch  []byte
}

// knownTree saves each packet from working out geometry and formatting an address.
type knownTree struct {
	Tree
	root overlay.Address
}

// NewForwarder makes the forwarder of an overlay whose addresses have size bytes.
func NewForwarder(t Topology, size int, out core.Output, tally *core.Tally) *Forwarder {
	return &Forwarder{topology: t, size: size, out: out, tally: tally}
}

// Changed must be called whenever the Topology might give a different Tree.
func (f *Forwarder) Changed() { clear(f.trees) }

// Limits gives Status.MaxPayload and Status.Overhead.
func (f *Forwarder) Limits() (maxPayload, overhead int) {
	// A unicast, with a long payload extension and an empty route record.
	header := atSource + 3*f.size + 4 + 3
	return MaxPacket - header, header + ipAndUDP
}

func (f *Forwarder) tree(root Logical) *knownTree {
	t := f.trees[root]
	if t == nil {
		if f.trees == nil || len(f.trees) == maxTrees {
			f.trees = map[Logical]*knownTree{}
		}
		t = &knownTree{f.topology.Tree(root), f.topology.Format(root)}
		f.trees[root] = t
	}
	return t
}

// Multicast sends to the node's children in its own tree.
func (f *Forwarder) Multicast(payload []byte) error {
	self, err := f.mayOriginate(payload)
	if err == nil {
		f.originate(dataMessage{mode: multicast, source: self, payload: payload}, f.tree(self).Children...)
	}
	return err
}

// Unicast sends to the node's parent in the destination's tree.
func (f *Forwarder) Unicast(to overlay.Address, payload []byte) error {
	destination, err := f.topology.Parse(to)
	if err != nil {
		return err
	}
	self, err := f.mayOriginate(payload)
	switch {
	case err != nil:
		return err
	case destination == self:
		f.tally.Sent++
		f.deliver(self, payload)
		return nil
	}
	next, ok := f.toward(destination)
	if !ok {
		return fmt.Errorf("send to %s: %w", to, overlay.ErrNoRoute)
	}
	f.originate(dataMessage{mode: unicast, source: self, destination: destination, payload: payload}, next)
	return nil
}

func (f *Forwarder) mayOriginate(payload []byte) (Logical, error) {
	if most, _ := f.Limits(); len(payload) == 0 || len(payload) > most {
		return 0, fmt.Errorf("%w (%d bytes, and it must be from 1 to %d)", overlay.ErrSize, len(payload), most)
	}
	self, ok := f.topology.Self()
	if !ok {
		f.tally.Drop(core.NoRoute)
		return 0, overlay.ErrNoRoute
	}
	return self, nil
}

// originate takes 1 from the hop limit as a relay would, so the first hop shows 254.
func (f *Forwarder) originate(m dataMessage, to ...Hop) {
	m.hopLimit, m.size, m.previous = firstHopLimit-1, f.size, m.source
	f.scratch = m.append(f.scratch[:0])
	f.tally.Sent++
	f.tally.Copies += uint64(len(to))
	for _, hop := range to {
		f.out.Send(hop.Endpoint, f.scratch)
	}
}

func (f *Forwarder) toward(destination Logical) (Hop, bool) {
	t := f.tree(destination)
	if t.Astray || !t.Parent.Endpoint.IsValid() {
		f.tally.Drop(core.NoRoute)
		return Hop{}, false
	}
	return t.Parent, true
}

// Receive handles a packet for which IsData holds, and may change its bytes.
func (f *Forwarder) Receive(from netip.AddrPort, packet []byte) {
	m, err := parseData(packet)
	self, placed := f.topology.Self()
	// Data has no overlay hash. Comparing the endpoint too keeps other overlays out.
	previous := Hop{m.previous, from}
	switch {
	case err != nil || m.size != f.size || len(m.payload) == 0 || len(packet) > MaxPacket:
		f.tally.Drop(core.Malformed)
	case !placed:
		f.tally.Drop(core.NoRoute)
	case m.hopLimit == 0:
		f.tally.Drop(core.HopLimit)
	case m.passed(self):
		f.tally.Drop(circling)
	case !f.expects(&m, previous):
		f.tally.Drop(offTree)
	default:
		f.pass(&m, packet, self, previous)
	}
}

func (f *Forwarder) expects(m *dataMessage, previous Hop) bool {
	switch m.mode {
	case multicast:
		return f.tree(m.source).Parent == previous
	case unicast:
		return slices.Contains(f.tree(m.destination).Children, previous)
	}
	return slices.Contains(f.topology.Hops(), previous)
}

func (f *Forwarder) pass(m *dataMessage, packet []byte, self Logical, previous Hop) {
	switch left := m.hopLimit - 1; {
	case m.mode == multicast:
		f.relay(packet, left, self, f.tree(m.source).Children...)
	case m.mode == flood:
		others := slices.DeleteFunc(slices.Clone(f.topology.Hops()), func(h Hop) bool { return h == previous })
		f.relay(packet, min(left, floodHopLimit), self, others...)
	case m.destination != self:
		if next, ok := f.toward(m.destination); ok {
			f.relay(packet, left, self, next)
		}
		return
	}
	f.deliver(m.source, m.payload)
}

func (f *Forwarder) relay(packet []byte, hopLimit uint16, self Logical, to ...Hop) {
	if hopLimit == 0 && len(to) > 0 {
		f.tally.Drop(core.HopLimit)
		return
	}
	restamp(packet, hopLimit, self)
	f.tally.Relayed += uint64(len(to))
	for _, hop := range to {
		f.out.Send(hop.Endpoint, packet)
	}
}

func (f *Forwarder) deliver(source Logical, payload []byte) {
	f.tally.Delivered++
	f.out.Deliver(f.tree(source).root, payload)
}
