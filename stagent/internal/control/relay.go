package control

import (
	"errors"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// handler runs on the engine's goroutine, and sees to the request's reply.
type handler func(e *engine.Engine, now time.Duration, m *wire.Message)

// relay serves a connection until it ends. Its packets and requests are handled
// in the order they were written, so a close follows the last packet. The
// packets go into the stream that into returns, and are ignored if that is nil.
func (s *Server) relay(c *conn, into func() *forward.Stream, handle handler) {
	feeder, input := s.table.NewFeeder(), timedReader{conn: c, closed: s.closed}
	originate := func(packet []byte) (wait time.Duration) {
		if stream := into(); stream != nil {
			return feeder.Originate(stream, packet)
		}
		return 0
	}
	for {
		m, packet, ok := input.next(feeder.Flush)
		if !ok {
			return
		}
		if m != nil {
			if feeder.Flush(); m.Op == wire.Drop || m.Op == wire.Close {
				finishSending(feeder)
			}
			s.agent.Do(func(e *engine.Engine, now time.Duration) { handle(e, now, m) })
			continue
		}
		for wait := originate(packet); wait > 0; wait = originate(packet) {
			if feeder.Flush(); !s.pause(c, wait) {
				return
			}
		}
	}
}

// finishSending gives what is held back a moment to reach targets that are leaving.
func finishSending(feeder *forward.Feeder) {
	end := time.Now().Add(time.Second)
	for wait := feeder.Flush(); wait > 0 && wait < time.Until(end); wait = feeder.Flush() {
		time.Sleep(wait)
	}
	feeder.Hurry()
}

// timedReader reads a connection, and does other work while it waits.
type timedReader struct {
	*conn
	closed      <-chan struct{}
	hasDeadline bool
}

// next calls idle before it reads, and again after each time that idle returns,
// unless that is 0.
func (r *timedReader) next(idle func() time.Duration) (*wire.Message, scmp.Packet, bool) {
	for {
		if !r.in.Ready() && !r.wakeAfter(idle()) {
			return nil, nil, false
		}
		m, packet, err := r.in.Next()
		if !r.hasDeadline || !errors.Is(err, os.ErrDeadlineExceeded) {
			return m, packet, err == nil
		}
	}
}

// wakeAfter reports false if it may have undone the deadline of a hangUp.
func (r *timedReader) wakeAfter(wait time.Duration) bool {
	if wait > 0 {
		_ = r.SetReadDeadline(time.Now().Add(wait))
	} else if r.hasDeadline {
		_ = r.SetReadDeadline(time.Time{})
	}
	r.hasDeadline = wait > 0
	select {
	case <-r.closed:
		return false
	default:
		return true
	}
}

// requests is relay for a connection that carries no packets.
func (s *Server) requests(c *conn, handle handler) {
	for {
		m, _, err := c.in.Next()
		if err != nil || m == nil {
			return
		}
		s.agent.Do(func(e *engine.Engine, now time.Duration) { handle(e, now, m) })
	}
}

// pause waits for a part of wait at least. It reports false if the program has
// gone, whose unsent packets must not delay the news.
func (s *Server) pause(c *conn, wait time.Duration) bool {
	// Waking less often than packets are due lets them leave in batches.
	time.Sleep(min(max(wait, time.Millisecond), 50*time.Millisecond))
	select {
	case <-s.closed:
		return false
	default:
	}
	raw, err := c.SyscallConn()
	var state [1]unix.PollFd
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			state[0].Fd = int32(fd)
			_, _ = unix.Poll(state[:], 0)
		})
	}
	return err == nil && state[0].Revents&unix.POLLHUP == 0
}
