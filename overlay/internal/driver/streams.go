package driver

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

const (
	// closeTime bounds the wait for a closing connection's last bytes to be taken.
	closeTime = time.Second
	// unsentLimit keeps data out of the kernel's queue, where a ping would wait behind it.
	unsentLimit = 64 << 10
)

// stream is one TCP connection. All but wake belongs to the host's lock.
type stream struct {
	id core.Conn
	// conn is nil while it is being dialed.
	conn    *net.TCPConn
	pending []byte
	writing int
	closing bool
	wake    chan struct{}
	// abandon gives up the dialing.
	abandon context.CancelFunc
}

func (s *stream) signal() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// openBoth finds a port that is free for UDP and TCP alike.
func openBoth(local netip.AddrPort) (*socket, *net.TCPListener, error) {
	const attempts = 20
	for i := 1; ; i++ {
		udp, err := openUnicast(local)
		if err != nil {
			return nil, nil, err
		}
		listener, err := net.ListenTCP("tcp4", net.TCPAddrFromAddrPort(udp.local))
		if err == nil {
			return udp, listener, nil
		}
		if udp.discard(); local.Port() != 0 || i == attempts {
			return nil, nil, explainListen("TCP", udp.local, errors.Unwrap(err))
		}
	}
}

func (h *Host) newStream() *stream {
	h.lastConn++
	s := &stream{id: h.lastConn, wake: make(chan struct{}, 1), abandon: func() {}}
	h.streams[s.id] = s
	return s
}

func (h *Host) accept() {
	for {
		conn, err := h.listener.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			// The process is out of descriptors, most likely.
			time.Sleep(50 * time.Millisecond)
			continue
		}
		if !h.Do(func(now time.Duration) {
			s := h.newStream()
			s.conn = conn
			h.workers.Go(func() { h.carry(s, conn) })
			h.streamer.Accepted(now, s.id)
		}) {
			_ = conn.Close()
		}
	}
}

func (h *Host) dial(ctx context.Context, s *stream, to netip.AddrPort) {
	conn, err := new(net.Dialer).DialTCP(ctx, "tcp4", netip.AddrPortFrom(h.unicast.local.Addr(), 0), to)
	if err != nil {
		h.lose(s)
		return
	}
	h.mu.Lock()
	if s.conn = conn; s.closing {
		_ = conn.SetDeadline(time.Now().Add(closeTime))
	}
	h.mu.Unlock()
	h.carry(s, conn)
}

// carry reads until the other end closes, even after our own Close: to close with
// bytes unread would reset the connection, and could lose what we sent last.
func (h *Host) carry(s *stream, conn *net.TCPConn) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentLimit)
		})
	}
	written := make(chan struct{})
	h.workers.Go(func() { h.write(s, conn); close(written) })
	// Most connections carry only pings, so the buffer grows with use.
	for buffer := make([]byte, 2048); ; {
		n, err := conn.Read(buffer)
		if err != nil {
			if !errors.Is(err, io.EOF) {
				_ = conn.Close()
			}
			break
		}
		h.Do(func(now time.Duration) {
			if !s.closing {
				h.streamer.Read(now, s.id, buffer[:n])
			}
		})
		if n == len(buffer) && n < 1<<17 {
			buffer = make([]byte, 4*n)
		}
	}
	h.lose(s)
	<-written
	_ = conn.Close()
}

func (h *Host) write(s *stream, conn *net.TCPConn) {
	var batch []byte
	for {
		h.mu.Lock()
		batch, s.pending = s.pending, batch[:0]
		closing := s.closing
		s.writing = len(batch)
		h.mu.Unlock()
		switch {
		case len(batch) == 0 && closing:
			_ = conn.CloseWrite()
			return
		case len(batch) == 0:
			<-s.wake
			continue
		}
		if _, err := conn.Write(batch); err != nil {
			return
		}
		h.Do(func(now time.Duration) {
			if s.writing = 0; !s.closing {
				h.streamer.Drained(now, s.id)
			}
		})
	}
}

func (h *Host) lose(s *stream) {
	h.Do(func(now time.Duration) {
		if !s.closing {
			output{h}.Close(s.id)
			h.streamer.Closed(now, s.id)
		}
	})
}

// These methods make output a core.Transport.

func (o output) Dial(to netip.AddrPort) core.Conn {
	s := o.newStream()
	var ctx context.Context
	ctx, s.abandon = context.WithCancel(context.Background())
	o.workers.Go(func() { o.dial(ctx, s, to); s.abandon() })
	return s.id
}

func (o output) Write(c core.Conn, b []byte) {
	if s := o.streams[c]; s != nil {
		s.pending = append(s.pending, b...)
		s.signal()
	}
}

func (o output) Queued(c core.Conn) int {
	if s := o.streams[c]; s != nil {
		return len(s.pending) + s.writing
	}
	return 0
}

func (o output) Close(c core.Conn) {
	s := o.streams[c]
	if s == nil {
		return
	}
	delete(o.streams, c)
	s.closing = true
	if s.signal(); s.conn != nil {
		_ = s.conn.SetDeadline(time.Now().Add(closeTime))
	} else {
		time.AfterFunc(closeTime, s.abandon)
	}
}

func (o output) SetTTL(ttl int) {
	o.outbox.flush(o.unicast.fd)
	_ = unix.SetsockoptInt(o.unicast.fd, unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, ttl)
}

func (o output) Unread() int { return o.inbox.unread() }

func (o output) Lost(_ overlay.Address, bytes uint64) { o.inbox.lose(bytes) }
