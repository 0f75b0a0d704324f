package engine_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/simclock"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// world is the simulator: real engines on simulated networks and a simulated
// clock. Control messages cross it as bytes. A seed decides everything.
type world struct {
	simclock.Clock
	rand     *rand.Rand
	nodes    []*node
	networks []*network
	owner    map[netip.Addr]*node
	// tamper sees each packet and returns the delay of each copy to deliver.
	tamper func(p *packet) []time.Duration
	// onEvent stands for the programs.
	onEvent func(n *node, event engine.Event)
	// onFlows is called whenever a forwarding table changes.
	onFlows func(n *node)
	// visited lists the forwarding entries that the latest trace passed.
	visited []visit
	// returned lists where it ended, if it followed a reverse stream.
	returned []engine.Return
}

const (
	latency  = time.Millisecond
	nextPcol = 253
	holdDown = 10 * time.Second
)

type network struct {
	engine.Link
	members []*node
	addrs   map[*node]netip.Addr
	// silent networks lose everything while their links stay up.
	silent bool
	// noNative stands for a default Linux bridge, and pathMTU for a narrow
	// stretch of the plain IP between two peers.
	noNative bool
	pathMTU  int
	// delay is what a script adds to the usual latency.
	delay time.Duration
}

type node struct {
	*engine.Engine // nil while no agent runs
	world          *world
	name           string
	addrs          []netip.Addr
	networks       []*network
	routes         map[*node][]engine.Via
	startedAt      time.Duration
	wakeAt         time.Duration
	flows          map[engine.StreamID]engine.Flow
	byHID          map[uint16]engine.StreamID
	proposals      map[*node][]uint16
	notes          []string
	limits         engine.Limits
	// deaf nodes get no multicast.
	deaf bool
}

type packet struct {
	engine.Packet
	*scmp.Message
	from, to *node
	sentAt   time.Duration
	lost     bool
}

func newWorld(seed uint64) *world {
	return &world{rand: rand.New(rand.NewPCG(seed, 1190)), owner: map[netip.Addr]*node{}}
}

func (w *world) node(name string) *node {
	if i := slices.IndexFunc(w.nodes, func(n *node) bool { return n.name == name }); i >= 0 {
		return w.nodes[i]
	}
	n := &node{world: w, name: name, proposals: map[*node][]uint16{}}
	w.nodes = append(w.nodes, n)
	return n
}

func (w *world) network(name string) *network {
	if i := slices.IndexFunc(w.networks, func(n *network) bool { return n.Name == name }); i >= 0 {
		return w.networks[i]
	}
	link := engine.Link{ID: engine.LinkID(len(w.networks)), Name: name, Up: true, MTU: 1500, Framing: 14, Carrier: engine.Native, MaxPrecedence: 255}
	w.networks = append(w.networks, &network{Link: link, addrs: map[*node]netip.Addr{}})
	return w.networks[link.ID]
}

func (w *world) attach(n *node, net *network, addr netip.Addr) {
	net.members, net.addrs[n] = append(net.members, n), addr
	n.networks, n.addrs, w.owner[addr] = append(n.networks, net), append(n.addrs, addr), n
}

// converge gives every node the routes that a routing protocol would: the
// neighbors nearest to each destination first, then all the others.
func (w *world) converge() {
	neighbors := map[*node][]engine.Via{}
	for _, n := range w.nodes {
		n.routes, neighbors[n] = map[*node][]engine.Via{}, n.neighbors()
	}
	for _, dest := range w.nodes {
		distance := w.distancesTo(dest, neighbors)
		for _, n := range w.nodes {
			for _, via := range neighbors[n] {
				if d, ok := distance[w.owner[via.Addr]]; ok && d <= distance[n] {
					n.routes[dest] = append(n.routes[dest], via)
				}
			}
			slices.SortStableFunc(n.routes[dest], func(a, b engine.Via) int {
				return cmp.Compare(distance[w.owner[a.Addr]], distance[w.owner[b.Addr]])
			})
		}
	}
}

func (w *world) distancesTo(dest *node, neighbors map[*node][]engine.Via) map[*node]int {
	distance := map[*node]int{dest: 0}
	for queue := []*node{dest}; len(queue) > 0; queue = queue[1:] {
		for _, via := range neighbors[queue[0]] {
			next := w.owner[via.Addr]
			if _, seen := distance[next]; !seen {
				distance[next], queue = distance[queue[0]]+1, append(queue, next)
			}
		}
	}
	return distance
}

func (n *node) neighbors() []engine.Via {
	var all []engine.Via
	for _, net := range n.networks {
		for _, other := range net.members {
			if other != n && net.Carrier != engine.Overlay && net.Up && !net.silent && other.Engine != nil {
				all = append(all, engine.Via{Link: net.ID, Addr: net.addrs[other]})
			}
		}
	}
	return all
}

func (n *node) IsLocal(addr netip.Addr) bool          { return n.world.owner[addr] == n }
func (n *node) NextHops(dest netip.Addr) []engine.Via { return n.routesTo(dest) }
func (n *node) Source(to engine.Via) netip.Addr       { return n.world.networks[to.Link].addrs[n] }
func (n *node) Address(netip.Addr) netip.Addr         { return n.addrs[0] }

// routesTo puts first the way that reaches dest itself, as a connected route does.
func (n *node) routesTo(dest netip.Addr) []engine.Via {
	routes := n.routes[n.world.owner[dest]]
	if i := slices.IndexFunc(routes, func(via engine.Via) bool { return via.Addr == dest }); i > 0 {
		return slices.Concat(routes[i:i+1], routes[:i], routes[i+1:])
	}
	return routes
}

func (n *node) now() time.Duration { return n.world.Now() - n.startedAt }

func (n *node) start(hold time.Duration, pick func(engine.Via, uint16) uint16) {
	w := n.world
	n.startedAt, n.wakeAt = w.Now(), 0
	n.flows, n.byHID = map[engine.StreamID]engine.Flow{}, map[uint16]engine.StreamID{}
	n.Engine = engine.New(engine.Config{
		Network: n, Rand: rand.New(rand.NewPCG(w.rand.Uint64(), 0)),
		Epoch: uint32(w.Now() / time.Second), HoldDown: hold, PickHID: pick, Limits: n.limits,
	})
	for _, net := range n.networks {
		n.SetLink(0, net.Link)
	}
}

func (n *node) crash() { n.Engine, n.flows, n.byHID = nil, nil, nil }

func (w *world) setCarrier(net *network, up bool, noticedBy ...*node) {
	net.Up = up
	if len(noticedBy) == 0 {
		noticedBy = net.members
	}
	for _, n := range noticedBy {
		if n.Engine != nil {
			n.SetLink(n.now(), net.Link)
			n.flush()
		}
	}
}

// flush carries out the engine's work, as the daemon does.
func (n *node) flush() {
	w, running := n.world, n.Engine
	out := n.Flush()
	for _, flow := range out.Flows {
		for _, id := range n.flows[flow.Stream].HIDs {
			delete(n.byHID, id)
		}
		if delete(n.flows, flow.Stream); !flow.Gone {
			n.flows[flow.Stream] = flow
		}
		for _, id := range flow.HIDs {
			n.byHID[id] = flow.Stream
		}
	}
	for _, p := range out.Packets {
		w.carry(n, p)
	}
	for _, q := range out.Questions {
		w.ask(n, q)
	}
	for _, note := range out.Notes {
		n.notes = append(n.notes, note.Message)
	}
	if at, ok := n.Deadline(); ok && (n.wakeAt == 0 || at < n.wakeAt) {
		n.wakeAt = at
		w.After(at-n.now(), func() {
			if n.Engine == running && n.wakeAt == at {
				n.wakeAt = 0
				n.Advance(n.now())
				n.flush()
			}
		})
	}
	for _, event := range out.Events {
		w.onEvent(n, event)
	}
	if len(out.Flows) > 0 && w.onFlows != nil {
		w.onFlows(n)
	}
	running.Recycle(out)
}

func (w *world) carry(from *node, out engine.Packet) {
	m, err := scmp.Decode(out.Bytes)
	if err != nil {
		panic(fmt.Sprintf("%s sent a malformed packet: %v", from.name, err))
	}
	net := w.networks[out.To.Link]
	size := len(out.Bytes)
	if out.Carrier == engine.IP {
		size += 20
	}
	if size > net.MTU {
		panic(fmt.Sprintf("%s sent a %v of %d bytes on %s, whose MTU is %d", from.name, m.Op, size, net.Name, net.MTU))
	}
	if net.noNative && out.Carrier == engine.Native || net.pathMTU != 0 && out.PadTo > net.pathMTU {
		return
	}
	for _, to := range w.recipients(from, out.To) {
		p := &packet{Packet: out, Message: m, from: from, to: to, sentAt: w.Now()}
		for _, delay := range w.tamper(p) {
			w.After(delay, func() {
				if net.Up && !net.silent {
					p.to.receive(net, p.From, p.Carrier, p.Bytes)
				}
			})
		}
	}
}

func (net *network) makeOverlay() {
	net.Carrier, net.UDPWrapping, net.Multicast, net.Peer, net.Rate, net.noNative, net.pathMTU = engine.Overlay, 70, true, false, 0, false, 0
}

// ask has the members answer that have the address, or a route to it.
func (w *world) ask(asker *node, q engine.Question) {
	net, agent := w.networks[q.Link], asker.Engine
	for _, member := range net.members {
		closeness := uint8(24)
		if member.IsLocal(q.Addr) {
			closeness = 33
		} else if len(member.routesTo(q.Addr)) == 0 {
			continue
		}
		w.After(2*latency, func() {
			if member != asker && member.Engine != nil && asker.Engine == agent && net.Up && !net.silent {
				asker.IsAt(asker.now(), engine.Via{Link: q.Link, Addr: net.addrs[member]}, q.Addr, closeness)
				asker.flush()
			}
		})
	}
}

// recipients floods multicast to bystanders too, as a plain switch does.
func (w *world) recipients(from *node, to engine.Via) []*node {
	if !to.Addr.IsMulticast() {
		return []*node{w.owner[to.Addr]}
	}
	return slices.DeleteFunc(slices.Clone(w.networks[to.Link].members), func(n *node) bool { return n == from || n.deaf })
}

func (n *node) receive(net *network, source netip.Addr, carrier engine.Carrier, b []byte) {
	if n.Engine == nil {
		return
	}
	from := engine.Via{Link: net.ID}
	if carrier != engine.Native {
		from.Addr = source
	}
	n.Receive(n.now(), from, carrier, b)
	n.flush()
}

func sap(n int) string { return string([]byte{byte(n >> 8), byte(n)}) }

var voice = flowspec.Request{Rate: 64_000, Size: 160}
