package yoid

import (
	"errors"
	"net/netip"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// served is a group, and the address by which its members know this rendezvous.
type served struct {
	wire.Group
	at netip.AddrPort
}

// server shares one port among the rendezvous of several groups. It is a core.Streamer.
type server struct {
	clock
	env    core.Env
	tuning *tuning
	parser wire.Parser

	directories map[wire.Group]*directory
	// stations has each tag's directory first. nodes are our members of the rendezvous groups.
	stations map[wire.Tag][]*station
	all      []*station
	nodes    []*node
	// unsorted are the connections whose hop header has yet to say which group they are for.
	unsorted map[core.Conn]*unsorted
}

type unsorted struct {
	data  []byte
	timer *timer
}

func newServer(env core.Env, t *tuning, terms groupTerms, groups []served) *server {
	s := &server{env: env, tuning: t, directories: map[wire.Group]*directory{}, stations: map[wire.Tag][]*station{}, unsorted: map[core.Conn]*unsorted{}}
	for _, g := range groups {
		d := s.addDirectory(g.Group, g.at)
		if d.terms = terms; len(env.Servers()) < 2 {
			continue
		}
		// The rendezvous are each other's rendezvous for the group that joins them.
		s.addDirectory(g.Rendezvous(), g.at)
		d.others = newNode(env, &s.clock, g.at, settings{group: g.Rendezvous(), tuning: t, fanout: defaultFanout, datagramSize: defaultDatagram})
		d.others.relayed = d.onNews
		s.nodes = append(s.nodes, d.others)
		s.addStation(d.others.station)
	}
	return s
}

func (s *server) addDirectory(g wire.Group, at netip.AddrPort) *directory {
	d := &directory{}
	d.station, s.directories[g] = newStation(s.env, &s.clock, s.tuning, g.Tag(), at, d), d
	s.addStation(d.station)
	return d
}

func (s *server) addStation(st *station) {
	s.stations[st.tag], s.all = append(s.stations[st.tag], st), append(s.all, st)
}

// stationFor is nil for a group that is not served.
func (s *server) stationFor(h wire.Hop) *station {
	candidates := s.stations[h.Tag]
	for _, st := range candidates {
		if st.self.IDP == h.Receiver {
			return st
		}
	}
	if len(candidates) == 0 {
		return nil
	}
	return candidates[0]
}

func (s *server) holderOf(c core.Conn) *station {
	for _, st := range s.all {
		if st.conns[c] != nil {
			return st
		}
	}
	return nil
}

func (s *server) settle() {
	for _, n := range s.nodes {
		n.settle()
	}
}

func (s *server) Start(now time.Duration) {
	s.now = now
	for _, n := range s.nodes {
		n.Start(now)
	}
}

// Stop has nothing to hand over: the others take it for a crash.
func (s *server) Stop(time.Duration) {}

func (s *server) Advance(now time.Duration) {
	for s.now = now; s.pending.FireOne(now); s.settle() {
		for _, n := range s.nodes {
			n.dirty = true
		}
	}
}

func (s *server) Receive(now time.Duration, d core.Datagram) {
	s.now = now
	if hop, _, err := s.parser.Hop(d.Data); err == nil && s.stationFor(hop) != nil {
		s.stationFor(hop).receiveDatagram(d)
		s.settle()
	}
}

func (s *server) Accepted(now time.Duration, c core.Conn) {
	if s.now = now; len(s.unsorted) >= maxConns {
		s.env.Transport.Close(c)
		return
	}
	u := &unsorted{}
	s.unsorted[c] = u
	s.after(&u.timer, s.tuning.queryWait, func() { s.refuse(c) })
}

func (s *server) refuse(c core.Conn) {
	s.stop(&s.unsorted[c].timer)
	delete(s.unsorted, c)
	s.env.Transport.Close(c)
}

func (s *server) Read(now time.Duration, c core.Conn, data []byte) {
	if s.now = now; s.unsorted[c] != nil {
		s.sort(c, data)
	} else if st := s.holderOf(c); st != nil {
		st.read(c, data)
	}
	s.settle()
}

func (s *server) sort(c core.Conn, data []byte) {
	u := s.unsorted[c]
	u.data = append(u.data, data...)
	switch hop, _, err := s.parser.Hop(u.data); {
	case errors.Is(err, wire.ErrShort):
	case err != nil || s.stationFor(hop) == nil:
		s.refuse(c)
	default:
		s.stop(&u.timer)
		delete(s.unsorted, c)
		s.stationFor(hop).accept(c)
		s.stationFor(hop).read(c, u.data)
	}
}

// Drained is of no use, since no application's frames pass here.
func (s *server) Drained(time.Duration, core.Conn) {}

func (s *server) Closed(now time.Duration, c core.Conn) {
	if s.now = now; s.unsorted[c] != nil {
		s.refuse(c)
	} else if st := s.holderOf(c); st != nil {
		st.closedByPeer(c)
	}
	s.settle()
}
