package test

import (
	"encoding/binary"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/flowspec"
)

const videoSize = 1316

// clockStart is shared by sources and meters, which run in this one process.
var clockStart = time.Now()

// stamp writes a datagram's number and the time into it.
func stamp(datagram []byte, number int) {
	binary.BigEndian.PutUint64(datagram, uint64(number))
	binary.BigEndian.PutUint64(datagram[8:], uint64(time.Since(clockStart)))
}

func (b *bed) socket(h *host, at *net.UDPAddr) *net.UDPConn {
	conn := h.Listen(at)
	b.Must(must(conn.SyscallConn()).Control(func(fd uintptr) {
		for force, plain := range map[int]int{unix.SO_RCVBUFFORCE: unix.SO_RCVBUF, unix.SO_SNDBUFFORCE: unix.SO_SNDBUF} {
			if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, force, 16<<20) != nil {
				_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, plain, 16<<20)
			}
		}
	}))
	return conn
}

// source sends stamped datagrams of videoSize.
type source struct {
	conn *net.UDPConn
	to   *net.UDPAddr
	sent int
}

func (b *bed) source(h *host, to *net.UDPAddr) *source {
	return &source{conn: b.socket(h, nil), to: to}
}

func (s *source) burst(count int) {
	for datagram := make([]byte, videoSize); count > 0; count-- {
		stamp(datagram, s.sent)
		// Whatever a full queue refuses shows as lost.
		_, _ = s.conn.WriteToUDP(datagram, s.to)
		s.sent++
	}
}

// steady sends at rate while more says so. Like a camera's, its packets come
// no closer after a stall.
func (s *source) steady(rate flowspec.Rate, more func() bool) {
	const longestCatchUp = 5 * time.Millisecond
	interval := time.Duration(8 * videoSize * float64(time.Second) / float64(rate))
	for due := time.Since(clockStart); more(); due = max(due+interval, time.Since(clockStart)-longestCatchUp) {
		time.Sleep(due - time.Since(clockStart))
		s.burst(1)
	}
}

func lasting(d time.Duration) func() bool {
	end := time.Now().Add(d)
	return func() bool { return time.Now().Before(end) }
}

// meter receives stamped datagrams.
type meter struct {
	mu     sync.Mutex
	delays []time.Duration
	// next is one more than the highest number seen, and late counts those that
	// came after a higher one, or twice.
	next, late int
}

func (b *bed) meter(h *host, at *net.UDPAddr) *meter {
	m, conn, batch := &meter{}, ipv4.NewPacketConn(b.socket(h, at)), make([]ipv4.Message, 64)
	for i := range batch {
		batch[i].Buffers = [][]byte{make([]byte, 16)}
	}
	go func() {
		for {
			n, err := conn.ReadBatch(batch, 0)
			if err != nil {
				return
			}
			m.record(batch[:n], time.Since(clockStart))
		}
	}()
	return m
}

func (m *meter) record(batch []ipv4.Message, now time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, datagram := range batch {
		number := int(binary.BigEndian.Uint64(datagram.Buffers[0]))
		if number < m.next {
			m.late++
		}
		m.next = max(m.next, number+1)
		m.delays = append(m.delays, now-time.Duration(binary.BigEndian.Uint64(datagram.Buffers[0][8:])))
	}
}

// reading is what a meter has seen so far.
type reading struct {
	delays     []time.Duration
	next, late int
}

func (m *meter) read() reading {
	m.mu.Lock()
	defer m.mu.Unlock()
	return reading{m.delays, m.next, m.late}
}

func (r reading) percentile(p int) time.Duration {
	return slices.Sorted(slices.Values(r.delays))[(len(r.delays)-1)*p/100]
}

// awaitAll fails unless m gets all that s has sent, once and in order.
func (b *bed) awaitAll(m *meter, s *source) (r reading) {
	b.Eventually("the last datagram arrives", func() bool {
		r = m.read()
		return r.next == s.sent
	})
	if len(r.delays) != s.sent || r.late != 0 {
		b.t.Fatalf("%d of %d datagrams arrived, %d of them out of order", len(r.delays), s.sent, r.late)
	}
	return r
}
