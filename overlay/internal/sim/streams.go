package sim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

// TCP, as far as a machine can tell: bytes come in order and late rather than never.
// Acknowledgments are not sent, but their bytes are counted.

const (
	ipAndTCP = 52
	// resendTime is what a loss costs. A partition is tried again as often.
	resendTime = 200 * time.Millisecond
	// giveUpTime is when bytes that cannot get through end their connection.
	giveUpTime = 2 * time.Minute
)

// end is one side of a connection.
type end struct {
	id   core.Conn
	host *Host
	to   netip.AddrPort
	// other is nil until the connection has been accepted.
	other  *end
	closed bool
	// pieces are on their way, oldest first. A nil piece is the close.
	pieces []piece
	queued int
	// freeAt is when the connection is open, and has sent all before.
	freeAt time.Duration
}

type piece struct {
	data []byte
	due  time.Duration
	hops int
}

func (h *Host) newEnd(to netip.AddrPort) *end {
	h.network.lastConn++
	e := &end{id: h.network.lastConn, host: h, to: to}
	h.ends[e.id] = e
	return e
}

func (h *Host) streamer() core.Streamer { return h.Machine.(core.Streamer) }

// Kill ends the host's process, but not the host: unlike after Crash, its connections
// are closed, and so others notice at once.
func (h *Host) Kill() {
	ids := make([]core.Conn, 0, len(h.ends))
	for id := range h.ends {
		ids = append(ids, id)
	}
	slices.Sort(ids)
	for _, id := range ids {
		output{h}.Close(id)
	}
	h.Crash()
	h.network.refusing[h.Endpoint] = h
}

// Connections counts those that are open at the host.
func (h *Host) Connections() int { return len(h.ends) }

func (o output) Dial(to netip.AddrPort) core.Conn {
	n, e := o.network, o.newEnd(to)
	if receiver := n.hosts[to]; receiver != nil {
		e.freeAt = n.Now() + 2*n.Delay(o.Host, receiver)
	}
	e.push([]byte{})
	return e.id
}

func (o output) Write(c core.Conn, b []byte) {
	if e := o.ends[c]; e != nil && len(b) > 0 {
		if watch := o.network.WatchStream; watch != nil {
			watch(o.Host, e.to, b)
		}
		e.push(slices.Clone(b))
	}
}

func (o output) Queued(c core.Conn) int {
	if e := o.ends[c]; e != nil {
		return e.queued
	}
	return 0
}

func (o output) Close(c core.Conn) {
	if e := o.ends[c]; e != nil {
		delete(o.ends, c)
		e.closed = true
		e.push(nil)
	}
}

func (o output) SetTTL(ttl int)                       { o.TTL = ttl }
func (o output) Unread() int                          { return o.Host.Unread }
func (o output) Lost(_ overlay.Address, bytes uint64) { o.lost += bytes }

func (e *end) peer() *Host {
	if e.other != nil {
		return e.other.host
	}
	n := e.host.network
	if h := n.hosts[e.to]; h != nil {
		return h
	}
	return n.refusing[e.to]
}

func (e *end) push(data []byte) {
	n, h := e.host.network, e.host
	h.SentPackets++
	h.SentBytes += len(data) + ipAndTCP
	e.freeAt = max(e.freeAt, n.Now())
	due := e.freeAt
	if peer := e.peer(); peer != nil {
		if rate := peer.StreamRate; rate > 0 {
			e.freeAt += time.Duration(len(data)) * time.Second / time.Duration(rate)
			e.queued += len(data)
			n.After(e.freeAt-n.Now(), func() { e.drain(len(data)) })
		}
		due = e.freeAt + n.Delay(h, peer)
	}
	for n.Loss > 0 && n.Rand.Float64() < n.Loss {
		due += resendTime
	}
	if e.pieces = append(e.pieces, piece{data, due, n.hops + 1}); len(e.pieces) == 1 {
		n.After(due-n.Now(), e.arrive)
	}
}

func (e *end) drain(size int) {
	if e.queued -= size; !e.closed {
		e.host.Do(func(now time.Duration) { e.host.streamer().Drained(now, e.id) })
	}
}

func (e *end) arrive() {
	n, p, peer := e.host.network, e.pieces[0], e.peer()
	switch {
	case peer != nil && peer.down && n.refusing[peer.Endpoint] == peer && peer.Side == e.host.Side, n.Now()-p.due > giveUpTime:
		e.pieces = nil
		e.hangUp()
		return
	case peer == nil || peer.down || peer.Side != e.host.Side:
		if e.closed && (peer == nil || peer.down) {
			e.pieces = nil
		} else {
			n.After(resendTime, e.arrive)
		}
		return
	}
	if e.pieces = e.pieces[1:]; len(e.pieces) > 0 {
		n.After(e.pieces[0].due-n.Now(), e.arrive)
	}
	peer.SentBytes += ipAndTCP
	switch n.hops = p.hops; {
	case e.other == nil:
		e.other = peer.newEnd(e.host.Endpoint)
		e.other.other = e
		peer.Do(func(now time.Duration) { peer.streamer().Accepted(now, e.other.id) })
	case p.data == nil:
		e.other.hangUp()
	case !e.other.closed:
		peer.Do(func(now time.Duration) { peer.streamer().Read(now, e.other.id, p.data) })
	}
	n.hops = 0
}

func (e *end) hangUp() {
	if !e.closed {
		e.closed = true
		delete(e.host.ends, e.id)
		e.host.Do(func(now time.Duration) { e.host.streamer().Closed(now, e.id) })
	}
}
