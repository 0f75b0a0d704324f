package yoid

import (
	"net/netip"
	"strings"
	"time"

	"github.com/st2-net/st2/internal/timers"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

const (
	ipAndUDP = 28
	// defaultDatagram is the most that a datagram holds, hop header and all.
	defaultDatagram = 1200
	maxHops         = 255
	// maxNoted bounds each small table of other members that a station keeps.
	maxNoted = 256

	unknownType core.Reason = "unknown type"
	notForUs    core.Reason = "other receiver"
	tooBig      core.Reason = "too big"
)

type timer = timers.Timer

// clock is shared by the stations of one machine.
type clock struct {
	now     time.Duration
	pending timers.Queue
}

func (c *clock) after(slot **timer, wait time.Duration, fire func()) {
	c.pending.Set(slot, c.now+wait, fire)
}

func (c *clock) stop(slot **timer) { c.pending.Stop(slot) }

func (c *clock) Deadline() time.Duration {
	if at, ok := c.pending.Next(); ok {
		return at
	}
	return core.Never
}

// station is what a member and a rendezvous have in common: an identity in one group,
// and the means to exchange frames and queries with others.
type station struct {
	*clock
	*tuning
	env   core.Env
	tag   wire.Tag
	self  wire.Member
	owner owner
	tally core.Tally
	// upkeep is the bytes of YTMP sent and received, pings apart.
	upkeep uint64

	hops        uint8
	maxDatagram int
	parser      wire.Parser
	// arrived and scratch are reused, so that relaying a datagram allocates nothing.
	arrived arrival
	scratch []byte

	conns  map[core.Conn]*conn
	byPeer map[wire.ID][]*conn
	// named gives the addresses from which members with DNS names were heard.
	named map[string]netip.Addr

	queries map[uint32]*query
	lastID  uint32
	// complained is when each kind of error last went to each peer.
	complained map[complaint]time.Duration
}

// owner is the member or rendezvous that a station works for.
type owner interface {
	flags() wire.Flags
	relationTo(wire.ID) wire.Relation
	receiveFrame(*arrival)
	receivePacket(from wire.Member, p wire.Packet)
	// connFreed says that a connection may take more, and connLost that it has ended.
	connFreed(*conn)
	connLost(*conn)
}

// frame is a frame with its source, however that was or will be coded.
type frame struct {
	wire.Frame
	source wire.Member
	// replay marks a frame that is sent again, which must bind no code and teach no route.
	replay bool
	// reverse asks that the way back to the source be remembered.
	reverse bool
}

// arrival is a frame that has just come. It is valid until the owner returns.
type arrival struct {
	frame
	from wire.Member
	// conn is nil for a datagram. lan is set for what came by the cluster's group.
	conn *conn
	lan  bool
	raw  []byte
}

func newStation(env core.Env, c *clock, t *tuning, tag wire.Tag, at netip.AddrPort, o owner) *station {
	// IDP ports 0 and 1 have meanings of their own.
	id := wire.ID{Name: at.Addr().String(), IDP: 2 + env.Rand.Uint32N(1<<32-2)}
	return &station{
		clock: c, tuning: t, env: env, tag: tag, self: wire.Member{ID: id, UDP: at.Port(), TCP: at.Port()}, owner: o,
		hops: uint8(t.firstHops), maxDatagram: defaultDatagram, lastID: env.Rand.Uint32N(wire.LastID),
		conns: map[core.Conn]*conn{}, byPeer: map[wire.ID][]*conn{}, named: map[string]netip.Addr{},
		queries: map[uint32]*query{}, complained: map[complaint]time.Duration{},
	}
}

// anyoneAt stands for whoever listens at an endpoint.
func anyoneAt(e netip.AddrPort) wire.Member {
	return wire.Member{ID: wire.ID{Name: e.Addr().String()}, UDP: e.Port(), TCP: e.Port()}
}

// between picks a time from least to most.
func (s *station) between(least, most time.Duration) time.Duration {
	return least + time.Duration(s.env.Rand.Int64N(int64(max(0, most-least))+1))
}

// endpoint is invalid for a member that cannot be reached.
func (s *station) endpoint(name string, port uint16) netip.AddrPort {
	addr, err := netip.ParseAddr(name)
	if err != nil {
		addr = s.named[name]
	}
	if e := netip.AddrPortFrom(addr, port); core.IsHost(e) {
		return e
	}
	return netip.AddrPort{}
}

// noteName stands in for looking names up, which the core cannot do.
func (s *station) noteName(name string, addr netip.Addr) {
	if strings.Trim(name, ".0123456789") != "" {
		if _, known := s.named[name]; !known && len(s.named) >= maxNoted {
			clear(s.named)
		}
		s.named[name] = addr
	}
}

func (s *station) takes(h wire.Hop) bool {
	switch {
	case h.Tag != s.tag:
		s.tally.Drop(core.OtherOverlay)
	case h.Receiver != 0 && h.Receiver != s.self.IDP:
		s.tally.Drop(notForUs)
	default:
		// A group gives us back our own.
		return h.Sender.ID != s.self.ID
	}
	return false
}

func (s *station) receiveDatagram(d core.Datagram) {
	hop, rest, err := s.parser.Hop(d.Data)
	if err != nil {
		s.tally.Drop(core.Malformed)
		return
	}
	if !s.takes(hop) {
		return
	}
	if s.noteName(hop.Sender.Name, d.From.Addr()); hop.Next == wire.NextFrames {
		s.takeFrame(hop.Sender, nil, d.Grouped, rest)
	} else if p, err := wire.ParsePacket(rest); err == nil {
		s.owner.receivePacket(hop.Sender, p)
	} else {
		s.tally.Drop(core.Malformed)
	}
}

// takeFrame reports false for a malformed frame.
func (s *station) takeFrame(from wire.Member, c *conn, lan bool, raw []byte) bool {
	in := &s.arrived
	*in = arrival{from: from, conn: c, lan: lan, raw: raw}
	unknown, err := s.parser.Frame(raw, &in.Frame)
	if err != nil {
		s.tally.Drop(core.Malformed)
		return false
	}
	if s.countUpkeep(&in.Frame); in.SourceCode == wire.HopSender {
		in.source = from
	} else {
		in.source, in.reverse = in.Source.Member, in.Source.Reverse
	}
	if c != nil && c.theyAreFull == in.Ready {
		c.theyAreFull = !in.Ready
		s.owner.connFreed(c)
	}
	if s.tolerates(in, unknown, 0) {
		s.owner.receiveFrame(in)
	}
	return true
}

func (s *station) appendHop(next wire.Next, receiver uint32) []byte {
	return wire.Hop{Next: next, Tag: s.tag, Receiver: receiver, Sender: s.self}.Append(s.scratch[:0])
}

// sendDatagram takes the endpoint from its caller, who may have it at hand.
func (s *station) sendDatagram(to netip.AddrPort, receiver uint32, f *wire.Frame) {
	f.Ready = true
	if s.scratch = f.Append(s.appendHop(wire.NextFrames, receiver)); !to.IsValid() {
		s.tally.Drop(core.NoRoute)
		return
	}
	s.count(f)
	s.env.Out.Send(to, s.scratch)
}

func (s *station) count(f *wire.Frame) {
	if f.Protocol != wire.Application {
		s.tally.Control++
		s.countUpkeep(f)
	}
}

// countUpkeep knows pings and their replies by their size. They go on whatever the traffic.
func (s *station) countUpkeep(f *wire.Frame) {
	const pingSize = 16
	if f.Protocol == wire.YTMP && (len(f.Data) > pingSize || len(f.Data) > 0 && wire.Type(f.Data[0]&0x7f) != wire.Information) {
		s.upkeep += uint64(len(f.Data) + frameOverhead + ipAndUDP)
	}
}
