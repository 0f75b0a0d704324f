// Package tunnel carries ST packets in UDP, over IPv4 or IPv6, in plain text or
// under a pre-shared key. This is an extension to RFC 1190, and docs/udp.md
// gives its wire format. It needs no capabilities.
//
// [Carrier], [Peer], [Reader] and [Writer] hold the sockets, timers and
// goroutines. The protocol is in core and peer, which are handed the time.
package tunnel

import (
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Index is the encap.Packet.Index of everything that this carrier receives.
const Index = -1

// Carrier is one UDP port, and the peers that are reached through it. It is safe
// for concurrent use.
type Carrier struct {
	core    *core
	binding binding
	start   time.Time
	readers []*Reader
	// replies sends what belongs to no peer.
	replies *sender
	lookup  lookupFunc
	lookups sync.WaitGroup

	// core.mu guards the rest. peers is nil after Close.
	peers map[*Peer]struct{}
	batch batch
}

// Open binds listen. The zero AddrPort means any free port. With it or with [::]
// the carrier uses both IPv4 and IPv6, or IPv4 alone if the kernel has no IPv6.
func Open(listen netip.AddrPort, log *slog.Logger) (*Carrier, error) {
	addr := netip.IPv6Unspecified()
	if listen.Addr().IsValid() {
		var err error
		if addr, err = withNumericZone(listen.Addr().Unmap()); err != nil {
			return nil, err
		}
	}
	b := binding{netip.AddrPortFrom(addr, listen.Port())}
	control, data, err := b.openReceivers()
	if errors.Is(err, unix.EAFNOSUPPORT) && addr.IsUnspecified() {
		b = binding{netip.AddrPortFrom(netip.IPv4Unspecified(), listen.Port())}
		control, data, err = b.openReceivers()
	}
	if err != nil {
		return nil, b.explain(err)
	}
	c := &Carrier{binding: b, start: time.Now(), lookup: lookupDNS, peers: map[*Peer]struct{}{}}
	c.core = newCore(log, func(to path, datagram []byte) { _ = c.transmit(c.replies, to, datagram) })
	c.replies, err = b.openSender(Control)
	for _, fd := range [...]int{control, data} {
		if r, failed := newReader(c, fd); failed != nil {
			err = errors.Join(err, failed)
		} else {
			c.readers = append(c.readers, r)
		}
	}
	if err != nil {
		_ = c.Close()
		for _, r := range c.readers {
			r.slots.Free()
		}
		return nil, err
	}
	return c, nil
}

// Addr is the address and port that the carrier is bound to.
func (c *Carrier) Addr() netip.AddrPort { return c.binding.AddrPort }

// Readers returns the reader for control and the one for data. They have separate
// sockets, so that a flood of data does not crowd out HELLOs.
func (c *Carrier) Readers() []*Reader { return c.readers }

// Changed gets a value when some peer's Status, apart from its Drops, has
// changed. One value may stand for many changes.
func (c *Carrier) Changed() <-chan struct{} { return c.core.changed }

// Drops counts the datagrams that could be put down to no peer, and as "overrun"
// those that the kernel dropped because they were not read in time.
func (c *Carrier) Drops() map[string]uint64 {
	counts := c.core.drops.byName()
	c.core.mu.Lock()
	defer c.core.mu.Unlock()
	if c.peers == nil {
		return counts
	}
	for _, r := range c.readers {
		if lost := r.overruns(); lost > 0 {
			counts["overrun"] += lost
		}
	}
	return counts
}

// Close closes every peer, and wakes the readers.
func (c *Carrier) Close() (err error) {
	c.core.mu.Lock()
	peers := c.peers
	c.peers = nil
	c.core.mu.Unlock()
	if peers == nil {
		return net.ErrClosed
	}
	for p := range peers {
		p.Close()
	}
	c.replies.close()
	for _, r := range c.readers {
		err = errors.Join(err, r.waiter.Close())
	}
	c.lookups.Wait()
	return err
}

func (c *Carrier) now() time.Duration { return time.Since(c.start) }

// transmit needs core.mu.
func (c *Carrier) transmit(s *sender, to path, datagram []byte) error {
	c.batch.add(datagram, nil)
	return c.batch.send(s, to)
}
