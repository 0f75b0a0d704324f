package yoid

import (
	"net/netip"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// settings are a Config, checked and with its defaults filled in.
type settings struct {
	group  wire.Group
	tuning *tuning
	// fanout is 0 for a stub.
	fanout, stubSlots int
	stream            bool
	datagramSize      int
	// bandwidth is in bytes a second.
	bandwidth int
	// lanGroup is unset if the member joins no cluster.
	lanGroup             netip.AddrPort
	assigned, ownsOneWay bool
	ownTTL               int
}

// node is the protocol of one member. It is a core.Node, a core.Streamer and a
// core.Lingerer. Each mechanism has a file, with its part of the state.
type node struct {
	*station
	config settings
	born   time.Duration
	// dirty is set by whatever may call for settle.
	dirty bool
	// relayed, if set, takes the multicast YTMP messages: the node serves a rendezvous.
	relayed func(*incoming)

	linkState
	treeState
	childState
	searchState
	moveState
	intentState
	rootState
	relativeState
	optimizerState
	switchState
	meshState
	quitState

	flowState
	replayState
	routeState
	pushbackState
	expiryState
	statistics

	clusterState
	footState
	electionState
	headState
	clusterMeshState
	lanStream
}

func newNode(env core.Env, c *clock, at netip.AddrPort, config settings) *node {
	n := &node{config: config}
	n.station = newStation(env, c, config.tuning, config.group.Tag(), at, n)
	n.maxDatagram, n.flows, n.sent, n.routes = config.datagramSize, map[flowKey]*flow{}, map[flowKey]uint64{}, map[wire.ID]*route{}
	n.lanLink = &link{kind: toLAN, endpoint: config.lanGroup}
	return n
}

func (n *node) isTransit() bool { return n.config.fanout > 0 }

func (n *node) flags() (f wire.Flags) {
	for flag, set := range [...]bool{n.isTransit(), n.root, n.isFoot(), n.hasFeet()} {
		if set {
			f |= wire.Transit >> flag
		}
	}
	return f
}

// event runs one input, unless the node has gone.
func (n *node) event(now time.Duration, handle func()) {
	if n.now = now; !n.gone {
		handle()
		n.settle()
	}
}

func (n *node) Start(now time.Duration) {
	n.event(now, func() {
		n.born, n.dirty = now, true
		n.startCluster()
	})
}

func (n *node) Receive(now time.Duration, d core.Datagram) {
	n.event(now, func() { n.receiveDatagram(d) })
}

func (n *node) Accepted(now time.Duration, c core.Conn) { n.event(now, func() { n.accept(c) }) }

func (n *node) Read(now time.Duration, c core.Conn, data []byte) {
	n.event(now, func() { n.read(c, data) })
}

func (n *node) Closed(now time.Duration, c core.Conn) { n.event(now, func() { n.closedByPeer(c) }) }

func (n *node) Drained(now time.Duration, id core.Conn) {
	if c := n.conns[id]; c != nil {
		n.event(now, func() { n.connFreed(c) })
	}
}

func (n *node) Advance(now time.Duration) {
	for n.now = now; n.pending.FireOne(now); n.settle() {
		n.dirty = true
	}
}

// settle does whatever the node's state now calls for. Handlers only change the
// state, so that no order of events can leave a consequence out.
func (n *node) settle() {
	for n.dirty && !n.gone {
		n.dirty = false
		n.tendCluster()
		n.tendChildren()
		n.tendParent()
		n.tendRelatives()
		n.tendOptimizer()
		n.tendMesh()
		n.tellChanges()
		n.tendQuit()
	}
	if n.congested && !n.gone {
		n.tellReadiness()
	}
}

// handle acts on a YTMP message that is for this member.
func (n *node) handle(in *incoming) {
	n.dirty = true
	if l := n.link(in.source.ID); l != nil && in.direct {
		l.flags = in.Flags
	}
	switch {
	case in.Reply && in.ID != wire.Unasked:
		n.answered(in)
	case in.Reply:
		n.handleNews(in)
	case in.ID >= wire.FirstID && in.ID <= wire.LastID:
		n.handleQuery(in)
	}
	if in.direct && !n.gone {
		n.checkRelation(in)
	}
}

func (n *node) handleQuery(in *incoming) {
	switch in.Type {
	case wire.Information:
		n.onInquiry(in)
	case wire.Join:
		n.onJoin(in)
	case wire.Quit:
		n.onQuit(in)
	case wire.Switch:
		n.onSwitch(in)
	case wire.Intent:
		n.onIntent(in)
	case wire.Trace:
		n.onTrace(in)
	case wire.RootAnnouncement:
		n.onRootAnnouncement(in)
	case wire.Pairwise:
		n.onPairwise(in)
	case wire.ExtendReservation:
		n.onExtend(in)
	}
}

func (n *node) handleNews(in *incoming) {
	switch in.Type {
	case wire.Information:
		n.onInformation(in)
	case wire.Pairwise:
		n.onDestroy(in)
	case wire.MemberDown:
		n.onMemberDown(in)
	case wire.ClusterAnnounce:
		n.onAnnounce(in)
	case wire.Error:
		n.tally.Drop(refusedByPeer)
	}
}
