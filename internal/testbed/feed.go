package testbed

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// DatagramSize is the size of each of a feed's datagrams.
	DatagramSize = 200
	// steadyRun is how many datagrams show that a feed flows. Those that were on
	// their way when a path broke are far fewer.
	steadyRun = 50
)

// datagram repeats its number throughout, so that damage shows.
func datagram(number uint64) []byte {
	return bytes.Repeat(binary.BigEndian.AppendUint64(nil, number), DatagramSize/8)
}

func loopback(port int) *net.UDPAddr { return &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: port} }

// Listen opens a UDP socket as any program would. If at is a multicast group, it
// joins that on whichever interface the routes say.
func (h *Host) Listen(at *net.UDPAddr) (conn *net.UDPConn) {
	h.bed.Must(h.Do(func() (err error) {
		if at != nil && at.IP.IsMulticast() {
			conn, err = net.ListenMulticastUDP("udp4", nil, at)
		} else {
			conn, err = net.ListenUDP("udp4", at)
		}
		return err
	}))
	h.bed.sockets = append(h.bed.sockets, conn)
	return conn
}

// Feed stands for a live source: it sends a numbered datagram every millisecond.
type Feed struct {
	conn *net.UDPConn
	sent atomic.Uint64
	done chan struct{}
}

// Feed starts sending to a port on the host's loopback.
func (h *Host) Feed(port int) *Feed { return h.FeedTo(loopback(port)) }

// FeedTo starts sending to any address. What the host has no route for is lost.
func (h *Host) FeedTo(to *net.UDPAddr) *Feed {
	f := &Feed{conn: h.Listen(nil), done: make(chan struct{})}
	go func() {
		defer close(f.done)
		for range time.Tick(time.Millisecond) {
			if _, err := f.conn.WriteToUDP(datagram(f.sent.Load()), to); errors.Is(err, net.ErrClosed) {
				return
			}
			f.sent.Add(1)
		}
	}()
	return f
}

// Stop ends the feed, and returns how many datagrams it sent.
func (f *Feed) Stop() uint64 {
	_ = f.conn.Close()
	<-f.done
	return f.sent.Load()
}

// Reception is what a Viewer has seen.
type Reception struct {
	// Received counts each number once, however often it came.
	Received, Repeated, Damaged uint64
	// LongestGap is the longest time between two arrivals.
	LongestGap time.Duration
}

// Viewer stands for a player: it receives a feed and checks it.
type Viewer struct {
	host *Host
	conn *net.UDPConn

	mu        sync.Mutex
	reception Reception
	seen      map[uint64]bool
	// next is one more than the highest number seen.
	next   uint64
	latest time.Time
}

// Viewer starts receiving at a port on the host's loopback.
func (h *Host) Viewer(port int) *Viewer { return h.ViewerAt(loopback(port)) }

// ViewerAt starts receiving at an address, or joins a group.
func (h *Host) ViewerAt(at *net.UDPAddr) *Viewer {
	conn := h.Listen(at)
	v := &Viewer{host: h, conn: conn, seen: map[uint64]bool{}}
	h.bed.Must(conn.SetReadBuffer(4 << 20))
	go func() {
		for buffer := make([]byte, 2*DatagramSize); ; {
			n, err := conn.Read(buffer)
			if err != nil {
				return
			}
			v.record(buffer[:n], time.Now())
		}
	}()
	return v
}

// Close stops receiving, and leaves the group.
func (v *Viewer) Close() { _ = v.conn.Close() }

func (v *Viewer) record(got []byte, now time.Time) {
	v.mu.Lock()
	defer v.mu.Unlock()
	r := &v.reception
	if len(got) != DatagramSize || !bytes.Equal(got, datagram(binary.BigEndian.Uint64(got))) {
		r.Damaged++
		return
	}
	number := binary.BigEndian.Uint64(got)
	if v.seen[number] {
		r.Repeated++
		return
	}
	if r.Received++; r.Received > 1 {
		r.LongestGap = max(r.LongestGap, now.Sub(v.latest))
	}
	v.seen[number], v.next, v.latest = true, max(v.next, number+1), now
}

// Reception reports on all that has come so far.
func (v *Viewer) Reception() Reception {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.reception
}

// ForgetGaps starts the search for the longest gap afresh.
func (v *Viewer) ForgetGaps() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.reception.LongestGap = 0
}

// Missing counts the datagrams that later ones have come without.
func (v *Viewer) Missing() uint64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.next - v.reception.Received
}

func (v *Viewer) reaches(count uint64) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.next >= count
}

// AwaitFlow waits for datagrams that f has yet to send.
func (v *Viewer) AwaitFlow(f *Feed) {
	count := f.sent.Load() + steadyRun
	v.host.bed.Eventually("the feed flows at "+v.host.Name, func() bool { return v.reaches(count) })
}

// Finish stops f and waits for its last datagram. It fails if any came twice or
// damaged, and returns how many never came.
func (v *Viewer) Finish(f *Feed) (lost uint64) {
	sent := f.Stop()
	v.host.bed.Eventually("the feed's end reaches "+v.host.Name, func() bool { return v.reaches(sent) })
	r := v.Reception()
	if r.Repeated+r.Damaged > 0 {
		v.host.bed.fail(fmt.Errorf("%s got %d datagrams twice, and %d damaged", v.host.Name, r.Repeated, r.Damaged))
	}
	return v.Missing()
}
