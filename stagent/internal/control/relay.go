package control

import (
	"time"

	"golang.org/x/sys/unix"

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
	worker := s.table.NewWorker()
	originate := func(packet []byte) (wait time.Duration) {
		if stream := into(); stream != nil {
			return worker.Originate(stream, packet)
		}
		return 0
	}
	for {
		if !c.in.Ready() {
			worker.Flush()
		}
		m, packet, err := c.in.Next()
		if err != nil {
			return
		}
		if m != nil {
			worker.Flush()
			s.agent.Do(func(e *engine.Engine, now time.Duration) { handle(e, now, m) })
			continue
		}
		for wait := originate(packet); wait > 0; wait = originate(packet) {
			if worker.Flush(); !s.pause(c, wait) {
				return
			}
		}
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
