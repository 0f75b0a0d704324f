package tunnel

import (
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/stagent/internal/token"
)

// core is the carrier's protocol, with no socket, goroutine or clock. Times are
// readings of one monotonic clock.
//
// mu guards the core and all of its peers. A packet from a connected peer at its
// usual address is sent and received without it.
type core struct {
	log     *slog.Logger
	changed chan struct{}
	// reply sends a datagram that belongs to no peer.
	reply func(to path, datagram []byte)

	directory atomic.Pointer[directory]
	sessions  sessionTable
	drops     drops
	resets    token.Bucket

	mu    sync.Mutex
	peers map[netip.Addr]*peer
	dials map[uint32]*dial
	// run and dialed number our initiations, in place of a timestamp.
	run, dialed uint64
	mentioned   map[netip.Addr]bool
	scratch     nonce
}

// path is the peer's UDP address, and our IP address as it writes to us. Without
// the latter the kernel chooses.
type path struct {
	remote netip.AddrPort
	local  netip.Addr
}

func newCore(log *slog.Logger, reply func(path, []byte)) *core {
	c := &core{
		log:       log,
		changed:   make(chan struct{}, 1),
		reply:     reply,
		sessions:  sessionTable{byIndex: map[uint32]*session{}},
		peers:     map[netip.Addr]*peer{},
		dials:     map[uint32]*dial{},
		run:       randomUint64() | 1,
		mentioned: map[netip.Addr]bool{},
	}
	c.reindex()
	return c
}

// add starts p in place of any other peer with its address.
func (c *core) add(now time.Duration, p *peer) {
	if old := c.peers[p.address]; old != nil {
		c.retire(old)
	}
	c.peers[p.address] = p
	p.downSince = now
	c.reindex()
	p.advance(now)
}

// retire stops listening to p. Packets can still be sent to it.
func (c *core) retire(p *peer) {
	if p.retired {
		return
	}
	p.retired = true
	p.dropSessions(func(*session) bool { return true })
	p.dropDials(func(*dial) bool { return true })
	delete(c.peers, p.address)
	c.reindex()
}

// freeIndex is unpredictable, so that only those who see our packets can aim
// others at a session.
func (c *core) freeIndex() uint32 {
	for {
		if index := uint32(randomUint64()); c.dials[index] == nil && c.sessions.get(index) == nil {
			return index
		}
	}
}

// directory finds the peer that a datagram may be from. It never changes.
type directory struct {
	byRemote  map[netip.AddrPort]*peer
	plainByIP map[netip.Addr][]*peer
	byKey     map[keyID][]*peer
}

func (c *core) reindex() {
	d := &directory{map[netip.AddrPort]*peer{}, map[netip.Addr][]*peer{}, map[keyID][]*peer{}}
	for _, p := range c.peers {
		if p.keyed() {
			d.byKey[p.keyID] = append(d.byKey[p.keyID], p)
		}
		for _, remote := range p.candidates {
			d.claim(remote, p)
			if ip := remote.Addr(); !p.keyed() && !slices.Contains(d.plainByIP[ip], p) {
				d.plainByIP[ip] = append(d.plainByIP[ip], p)
			}
		}
		if p.checked.IsValid() {
			d.claim(p.checked, p)
		}
	}
	c.directory.Store(d)
}

// claim gives an address to the peer that last passed the address check there.
// If none has, a plain peer needs it more: it is known by nothing else.
func (d *directory) claim(remote netip.AddrPort, p *peer) {
	switch rival := d.byRemote[remote]; {
	case rival == nil, p.checked == remote:
	case rival.checked == remote, p.keyed():
		return
	case !rival.keyed() && rival.address.Less(p.address):
		return
	}
	d.byRemote[remote] = p
}
