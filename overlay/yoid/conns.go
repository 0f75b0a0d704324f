package yoid

import (
	"errors"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

const (
	maxConns = 4096
	// maxUnsent ends a connection whose peer does not read. Only control frames can add up to it.
	maxUnsent = 4 << 20

	tooManyConns core.Reason = "too many connections"
	notTaken     core.Reason = "peer does not read"
)

// conn is a TCP connection, with the liveness of the member at its far end (YTMP 8.10).
type conn struct {
	id   core.Conn
	peer wire.Member
	// greeted is set once the peer's hop header has come.
	dialed, greeted, closed bool
	// choked is set from when a frame would not fit until the connection is closed for it.
	choked bool
	// private keeps a connection for the one purpose that ends with it.
	private bool
	partial []byte
	queries []*query

	// holds counts the links that live on it. With any it is pinged, unless it is
	// quiet, and with none it is closed when idle.
	holds int
	quiet bool
	// doubted shortens the wait for an answer.
	doubted     bool
	heard, used time.Duration
	pings       int
	rtt         time.Duration
	timer       *timer

	// These are the Pushback flag in each direction, inverted.
	weAreFull, theyAreFull bool
}

func (c *conn) hear(now time.Duration) { c.heard, c.pings, c.doubted = now, 0, false }

// sample follows a lower round trip at once, and a higher one slowly: queues only add.
func (c *conn) sample(rtt time.Duration) {
	if rtt < c.rtt || c.rtt == wire.UnknownRTT {
		c.rtt = rtt
	} else if rtt != wire.UnknownRTT {
		c.rtt += (rtt - c.rtt) / 8
	}
}

func (s *station) newConn(id core.Conn, receiver uint32) *conn {
	c := &conn{id: id, heard: s.now, used: s.now, rtt: wire.UnknownRTT}
	s.scratch = s.appendHop(wire.NextFrames, receiver)
	s.conns[id] = c
	s.env.Transport.Write(id, s.scratch)
	s.after(&c.timer, s.queryWait, func() { s.watch(c) })
	return c
}

func (s *station) accept(id core.Conn) {
	if len(s.conns) >= maxConns {
		s.tally.Drop(tooManyConns)
		s.env.Transport.Close(id)
		return
	}
	s.newConn(id, 0)
}

// dial never fails at once. A connection that cannot be made is lost like any other.
func (s *station) dial(to wire.Member) *conn {
	at := s.endpoint(to.Name, to.TCP)
	if !at.IsValid() || len(s.conns) >= maxConns {
		c := &conn{peer: to, rtt: wire.UnknownRTT}
		s.loseSoon(c)
		return c
	}
	c := s.newConn(s.env.Transport.Dial(at), to.IDP)
	if c.peer, c.dialed = to, true; to.IDP != 0 {
		s.byPeer[to.ID] = append(s.byPeer[to.ID], c)
	}
	return c
}

// connTo reuses a connection, unless its dialer may be about to close it as idle.
func (s *station) connTo(to wire.Member) *conn {
	var found *conn
	for _, c := range s.byPeer[to.ID] {
		if !c.private && (c.holds > 0 || found == nil && (c.dialed || s.now-max(c.heard, c.used) < s.queryWait)) {
			found = c
		}
	}
	if found == nil {
		return s.dial(to)
	}
	return found
}

func (s *station) write(c *conn, f *wire.Frame) {
	switch {
	case c.closed || c.choked:
	case len(f.Data) > wire.MaxData:
		s.tally.Drop(tooBig)
	case s.env.Transport.Queued(c.id) >= maxUnsent:
		// Our caller may be going through the links, so they must not change yet.
		c.choked = true
		s.tally.Drop(notTaken)
		s.loseSoon(c)
	default:
		f.Stream, f.Ready, c.used = true, !c.weAreFull, s.now
		s.scratch = f.Append(s.scratch[:0])
		s.count(f)
		s.env.Transport.Write(c.id, s.scratch)
	}
}

func (s *station) loseSoon(c *conn) { s.after(new(*timer), 0, func() { s.lose(c) }) }

func (s *station) read(id core.Conn, data []byte) {
	c := s.conns[id]
	if c == nil {
		return
	}
	if c.hear(s.now); len(c.partial) > 0 {
		c.partial = append(c.partial, data...)
		data = c.partial
	}
	for !c.closed {
		size, err := s.readOne(c, data)
		if errors.Is(err, wire.ErrShort) {
			break
		} else if err != nil {
			s.lose(c)
		}
		data = data[size:]
	}
	c.partial = append(c.partial[:0], data...)
	// On a slow path the peer's ping waits behind its data, so it must hear from us unasked.
	if c.holds > 0 && !c.quiet && s.now-c.used > s.ping*3/2 {
		s.write(c, &s.controlFrame(nil).Frame)
	}
}

func (s *station) readOne(c *conn, data []byte) (int, error) {
	if !c.greeted {
		return s.readGreeting(c, data)
	}
	switch size, err := wire.FrameLen(data); {
	case errors.Is(err, wire.ErrMalformed):
		s.tally.Drop(core.Malformed)
		return 0, err
	case err != nil || size > len(data):
		return 0, wire.ErrShort
	case !s.takeFrame(c.peer, c, false, data[:size]):
		return 0, wire.ErrMalformed
	default:
		return size, nil
	}
}

func (s *station) readGreeting(c *conn, data []byte) (int, error) {
	hop, rest, err := s.parser.Hop(data)
	if errors.Is(err, wire.ErrMalformed) {
		s.tally.Drop(core.Malformed)
	}
	if err != nil {
		return 0, err
	}
	// Whoever answers at a member's port may be its successor.
	if !s.takes(hop) || hop.Next != wire.NextFrames || c.peer.IDP != 0 && c.peer.ID != hop.Sender.ID {
		return 0, wire.ErrMalformed
	}
	if c.peer.IDP == 0 {
		s.byPeer[hop.Sender.ID] = append(s.byPeer[hop.Sender.ID], c)
	}
	c.peer, c.greeted = hop.Sender, true
	return len(data) - len(rest), nil
}

func (s *station) closedByPeer(id core.Conn) {
	if c := s.conns[id]; c != nil {
		s.lose(c)
	}
}

// lose closes a connection once what was written has gone, and tells all that relied on it.
func (s *station) lose(c *conn) {
	if c.closed {
		return
	}
	c.closed = true
	s.stop(&c.timer)
	s.env.Transport.Close(c.id)
	delete(s.conns, c.id)
	if s.byPeer[c.peer.ID] = slices.DeleteFunc(s.byPeer[c.peer.ID], func(other *conn) bool { return other == c }); len(s.byPeer[c.peer.ID]) == 0 {
		delete(s.byPeer, c.peer.ID)
	}
	for _, q := range c.queries {
		s.failSoon(q)
	}
	s.owner.connLost(c)
}

func (s *station) hold(c *conn) {
	if c.holds++; c.holds == 1 && !c.closed {
		s.after(&c.timer, s.ping, func() { s.watch(c) })
	}
}

func (s *station) release(c *conn) { c.holds, c.used = c.holds-1, s.now }

// doubt pings a member that may be down, and gives it one interval to answer.
func (s *station) doubt(c *conn) {
	if !c.doubted && !c.closed {
		c.doubted = true
		s.sendPing(c)
	}
}

// watch counts pings, not time, so that a stall of our own is not taken for the peer's death.
func (s *station) watch(c *conn) {
	again := func(at time.Duration) { s.after(&c.timer, at-s.now, func() { s.watch(c) }) }
	// The dialer closes first, so that the two ends need not agree.
	idleAt := max(c.heard, c.used) + 2*s.queryWait
	if !c.dialed {
		idleAt += 2 * s.queryWait
	}
	switch {
	case !c.greeted && s.now >= c.heard+s.queryWait, c.doubted, c.pings > 0 && time.Duration(c.pings+1)*s.ping >= s.dead:
		s.lose(c)
	case c.holds == 0 && len(c.queries) == 0 && s.now >= idleAt:
		s.lose(c)
	case c.holds == 0 || c.quiet:
		again(max(idleAt, s.now+s.queryWait))
	case s.now < c.heard+s.ping:
		again(c.heard + s.ping)
	default:
		s.sendPing(c)
	}
}

func (s *station) sendPing(c *conn) {
	c.pings++
	s.askOn(c, &wire.Message{Type: wire.Information, Wants: new(wire.Items)}, s.dead, func(in *incoming) {
		if in != nil {
			c.sample(in.rtt)
		}
	})
	s.after(&c.timer, s.ping, func() { s.watch(c) })
}
