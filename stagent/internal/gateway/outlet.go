package gateway

import (
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/stagent/internal/forward"
)

// outward is where programs' packets go. It never changes once it is published.
type outward struct {
	outlets map[[4]byte]*outlet
	imports []*admission
}

func (g *Gateway) publish() {
	next := &outward{map[[4]byte]*outlet{}, g.imports}
	for group, x := range g.exports {
		next.outlets[group.As4()] = x.outlet
	}
	g.outward.Store(next)
}

// outlet puts one group's packets on its stream.
type outlet struct {
	// pieceSize is 0 while no target has accepted.
	pieceSize            atomic.Int32
	noTarget, notCarried atomic.Uint64
	// denied counts requests to join. It belongs to the engine's goroutine.
	denied uint64

	mu     sync.Mutex
	stream *forward.Stream
	feeder *forward.Feeder
	lastID uint16
	// timer sends what the feeder holds back.
	timer *time.Timer
	armed bool
}

func newOutlet(table *forward.Table) *outlet {
	o := &outlet{feeder: table.NewFeeder(), lastID: uint16(rand.Uint32())}
	o.timer = time.AfterFunc(time.Hour, func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		o.armed = false
		o.flush()
	})
	o.timer.Stop()
	return o
}

func (o *outlet) setStream(s *forward.Stream) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.stream = s
}

func (o *outlet) flush() {
	if again := o.feeder.Flush(); again > 0 && !o.armed {
		o.armed = true
		o.timer.Reset(again)
	}
}

// hurry is for a stream that is about to end.
func (o *outlet) hurry() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.feeder.Hurry()
}

// Reader handles what programs send, for one goroutine.
type Reader struct {
	gateway *Gateway
	cutter
	used map[*outlet]bool
}

// NewReader may be called from any goroutine.
func (g *Gateway) NewReader() *Reader { return &Reader{gateway: g, used: map[*outlet]bool{}} }

// Carry takes packets that the host has routed to the device.
func (r *Reader) Carry(packets [][]byte) {
	out := r.gateway.outward.Load()
	for _, packet := range packets {
		if ip, ok := checkIP(packet); ok {
			r.sort(ip, out)
		}
	}
	for o := range r.used {
		o.mu.Lock()
		o.flush()
		o.mu.Unlock()
	}
	clear(r.used)
	r.memory = r.memory[:0]
}

func (r *Reader) sort(ip ipPacket, out *outward) {
	switch o := out.outlets[ip.destination()]; {
	case ip.protocol() == unix.IPPROTO_IGMP:
		select {
		case r.gateway.Reported <- struct{}{}:
		default:
		}
	case o == nil:
		if a := admit(out.imports, netip.AddrFrom4(ip.destination())); a != nil {
			a.notExported.Add(1)
		}
	case !carried(ip.protocol()), ip[ttlAt] == 0:
		// A TTL of 0 keeps a packet on its host.
		o.notCarried.Add(1)
	default:
		r.send(ip, o)
	}
}

func (r *Reader) send(ip ipPacket, o *outlet) {
	size := int(o.pieceSize.Load())
	if size == 0 {
		o.noTarget.Add(1)
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.lastID++
	o.feeder.OriginatePieces(o.stream, r.cut(ip, size, o.lastID))
	r.used[o] = true
}
