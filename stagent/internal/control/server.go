// Package control serves programs on the agent's Unix socket. Each connection
// is one stream, one listener or one query, so whatever a program holds ends
// when the program does.
package control

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/wire"
	"github.com/st2-net/st2/stagent/status"
)

// Agent is what the server needs of the agent.
type Agent interface {
	// Do runs work on the engine's goroutine, and returns when its output has
	// been carried out. The other methods may be called only from there.
	Do(work func(e *engine.Engine, now time.Duration))
	// Forwarding returns a stream's place in the data path.
	Forwarding(id engine.StreamID) *forward.Stream
	// Describe adds to a stream what the engine does not know of it.
	Describe(id engine.StreamID, stream *status.Stream)
	Links() []status.Link
	Groups() []status.Group
	Overlays() []status.Overlay
	// Ways names the links, peers and overlays.
	Ways() []string
}

// Server serves one socket.
type Server struct {
	agent Agent
	table *forward.Table
	log   *slog.Logger

	// These belong to the engine's goroutine.
	origins   map[engine.StreamID]*origin
	pings     map[engine.StreamID]chan<- engine.Event
	listeners map[engine.SAP]*conn
	// offers are with a listener until they are accepted, and then in receivers.
	offers    map[engine.Handle]*arrival
	receivers map[engine.Handle]*arrival

	socket  *Socket
	running sync.WaitGroup
	mu      sync.Mutex
	conns   map[*conn]bool
	closed  chan struct{}
}

type conn struct {
	*net.UnixConn
	in  *wire.Reader
	out *wire.Outbox
}

// NewServer returns a server that is not serving yet.
func NewServer(socket *Socket, agent Agent, table *forward.Table, log *slog.Logger) *Server {
	return &Server{
		socket: socket, agent: agent, table: table, log: log, conns: map[*conn]bool{}, closed: make(chan struct{}),
		origins: map[engine.StreamID]*origin{}, pings: map[engine.StreamID]chan<- engine.Event{}, listeners: map[engine.SAP]*conn{},
		offers: map[engine.Handle]*arrival{}, receivers: map[engine.Handle]*arrival{},
	}
}

// Start takes connections until Close.
func (s *Server) Start() {
	s.running.Go(func() {
		for {
			socket, err := s.socket.listener.AcceptUnix()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil {
				// Most likely descriptors have run out, which may pass.
				s.log.Warn("cannot take a connection", "cause", err)
				time.Sleep(100 * time.Millisecond)
				continue
			}
			// Fewer, larger writes to a busy program. It costs nothing until it is used.
			_ = socket.SetWriteBuffer(1 << 20)
			c := &conn{socket, wire.NewReader(socket), wire.NewOutbox(socket)}
			s.track(c, true)
			s.running.Go(func() {
				s.serve(c)
				c.out.Finish()
				<-c.out.Done
				s.track(c, false)
			})
		}
	})
}

func (s *Server) track(c *conn, open bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.conns, c); open {
		s.conns[c] = true
	}
	select {
	case <-s.closed:
		c.hangUp()
	default:
	}
}

// hangUp ends the connection, leaving the program a moment to read its last events.
func (c *conn) hangUp() {
	_ = c.SetReadDeadline(time.Now())
	_ = c.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
}

// Close ends every connection. The engine must still be running.
func (s *Server) Close() {
	_ = s.socket.listener.Close()
	s.mu.Lock()
	close(s.closed)
	for c := range s.conns {
		c.hangUp()
	}
	s.mu.Unlock()
	s.running.Wait()
}

func (s *Server) serve(c *conn) {
	first, _, err := c.in.Next()
	switch {
	case errors.Is(err, wire.ErrFraming) || err == nil && first == nil:
		c.reply(wire.ErrFraming)
	case err != nil:
	case first.Version != wire.Version:
		c.reply(fmt.Errorf("the agent speaks version %d of the control protocol, not %d: use programs from the same release", wire.Version, first.Version))
	case first.Op == wire.Open:
		s.serveOrigin(c, first)
	case first.Op == wire.Listen:
		s.serveListener(c, first)
	case first.Op == wire.Accept:
		s.serveReceiver(c, first)
	case first.Op == wire.Adjust:
		s.serveAdjust(c, first)
	case first.Op == wire.Rehid:
		hid, err := s.rehid(c, first)
		c.replyWith(&wire.Message{HID: hid}, err)
	case first.Op == wire.Ping:
		result, err := s.ping(first)
		c.replyWith(&wire.Message{Ping: result}, err)
	case first.Op == wire.Trace:
		s.serveTrace(c, first)
	case first.Op == wire.NewGroup:
		s.agent.Do(func(e *engine.Engine, now time.Duration) {
			name, err := e.NewGroupName(now, netip.Addr{})
			c.replyWith(&wire.Message{Name: name.String()}, err)
		})
	default:
		s.serveQuery(c, first)
	}
}

// send ignores failure: the connection's reader will find that it is gone.
func (c *conn) send(m *wire.Message) { _ = c.out.Send(m) }

func (c *conn) reply(err error) { c.replyWith(&wire.Message{}, err) }

func (c *conn) replyWith(m *wire.Message, err error) {
	if m.Op, m.Version = wire.Reply, wire.Version; err != nil {
		m.Error = err.Error()
	}
	c.send(m)
}

func unknownRequest(m *wire.Message) error {
	return fmt.Errorf("the agent does not know the request %q here: it may be older than this program", m.Op)
}

func (s *Server) serveQuery(c *conn, query *wire.Message) {
	var items []*wire.Message
	var err error
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		switch query.Op {
		case wire.Streams:
			e.Streams(func(id engine.StreamID, stream status.Stream) {
				s.agent.Describe(id, &stream)
				items = append(items, &wire.Message{Stream: &stream})
			})
		case wire.Links:
			for _, link := range s.agent.Links() {
				items = append(items, &wire.Message{Link: &link})
			}
		case wire.Neighbors:
			for _, neighbor := range e.Neighbors(now) {
				items = append(items, &wire.Message{Neighbor: &neighbor})
			}
		case wire.Overlays:
			for _, overlay := range s.agent.Overlays() {
				items = append(items, &wire.Message{Overlay: &overlay})
			}
		case wire.Gateway:
			for _, group := range s.agent.Groups() {
				items = append(items, &wire.Message{Gateway: &group})
			}
		default:
			err = unknownRequest(query)
		}
	})
	for _, item := range items {
		item.Op = wire.Item
		c.send(item)
	}
	c.reply(err)
}
