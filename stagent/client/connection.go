package client

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"syscall"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// ErrNoAgent reports that nothing listens on the socket.
var ErrNoAgent = errors.New("no agent is running")

// ErrAgentGone reports that the agent stopped, or closed the connection.
var ErrAgentGone = errors.New("the agent has gone away")

// connection is one stream, listener or query on the control socket.
type connection struct {
	socket *net.UnixConn
	out    *wire.Outbox
	// done is closed when nothing more will arrive, and err then says why.
	done chan struct{}

	mu      sync.Mutex
	replies []chan *wire.Message
	err     error
}

// handler gets what is not a reply. It runs on the connection's goroutine.
type handler struct {
	message func(*wire.Message)
	// packet may wait, which holds back everything behind the packet.
	packet func(from Target, p scmp.Packet)
}

func (c *Client) connect(ctx context.Context, first *wire.Message, h handler) (*connection, *wire.Message, error) {
	socket, err := c.dial(ctx)
	if err != nil {
		return nil, nil, err
	}
	conn := &connection{socket: socket, out: wire.NewOutbox(socket), done: make(chan struct{})}
	go conn.read(h)
	first.Version = wire.Version
	reply, err := conn.request(ctx, first)
	if err != nil {
		conn.close()
		return nil, nil, err
	}
	return conn, reply, nil
}

func (c *Client) dial(ctx context.Context) (*net.UnixConn, error) {
	socket, err := (&net.Dialer{}).DialContext(ctx, "unix", c.socket)
	switch {
	case err == nil:
		return socket.(*net.UnixConn), nil
	case errors.Is(err, os.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return nil, fmt.Errorf("%w at %s: start st-agent, or name its socket with --socket or ST_SOCKET", ErrNoAgent, c.socket)
	case errors.Is(err, os.ErrPermission):
		return nil, fmt.Errorf("%w for the agent's socket %s: run as its owner, or join the group that st-agent names with --socket-group", os.ErrPermission, c.socket)
	}
	return nil, fmt.Errorf("cannot reach the agent: %w", err)
}

func (c *connection) read(h handler) {
	defer close(c.done)
	for in := wire.NewReader(c.socket); ; {
		m, packet, err := in.Next()
		switch {
		case errors.Is(err, wire.ErrFraming):
			c.fail(err)
			return
		case err != nil:
			c.fail(ErrAgentGone)
			return
		case m == nil && h.packet != nil:
			h.packet(targetOf(in.Sender()), packet)
		case m == nil:
		case m.Op == wire.Reply:
			c.deliverReply(m)
		default:
			h.message(m)
		}
	}
}

func (c *connection) deliverReply(m *wire.Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.replies) > 0 {
		c.replies[0] <- m
		c.replies = c.replies[1:]
	}
}

// request sends m, behind any packets already queued, and waits for its reply.
func (c *connection) request(ctx context.Context, m *wire.Message) (*wire.Message, error) {
	replies := make(chan *wire.Message, 1)
	c.mu.Lock()
	err := c.err
	if err == nil && c.out.Send(m) != nil {
		err = ErrAgentGone
	}
	c.replies = append(c.replies, replies)
	c.mu.Unlock()
	if err != nil {
		return nil, err
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case reply := <-replies:
		return replyOrError(reply)
	case <-c.done:
		if len(replies) > 0 {
			return replyOrError(<-replies)
		}
		return nil, c.failure()
	}
}

func replyOrError(reply *wire.Message) (*wire.Message, error) {
	if reply.Error != "" {
		return nil, errors.New(reply.Error)
	}
	return reply, nil
}

func (c *connection) fail(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.err = err
	}
	_ = c.socket.Close()
	c.out.Finish()
}

func (c *connection) failure() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

func (c *connection) close() {
	c.fail(net.ErrClosed)
	<-c.done
	<-c.out.Done
}

// state is data that a connection's goroutine changes and others wait on.
type state struct {
	mu sync.Mutex
	// changed is made only when someone waits, and closed at the next change.
	changed chan struct{}
}

func (s *state) update(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if change(); s.changed != nil {
		close(s.changed)
		s.changed = nil
	}
}

// await calls ready, with the lock held, until it reports true.
func (s *state) await(ctx context.Context, c *connection, ready func() bool) error {
	for ended := false; ; {
		s.mu.Lock()
		if ready() {
			s.mu.Unlock()
			return nil
		}
		if s.changed == nil {
			s.changed = make(chan struct{})
		}
		changed := s.changed
		s.mu.Unlock()
		if ended {
			return c.failure()
		}
		select {
		case <-changed:
		case <-c.done:
			ended = true
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
