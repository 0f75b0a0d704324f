package tunnel

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/st2-net/st2/internal/keyfile"
)

// Config describes a peer. It needs an Endpoint, a Key or both.
type Config struct {
	// Address is the peer's ST address.
	Address netip.Addr
	// Endpoint is HOST:PORT, or empty if the peer dials in.
	Endpoint string
	// Key is nil for a link in plain text.
	Key *keyfile.Key
}

// Peer is the link to one agent. It is safe for concurrent use.
type Peer struct {
	carrier  *Carrier
	state    *peer
	endpoint hostPort
	// senders are the peer's own, because a slow path fills a socket's buffer.
	senders [classes]*sender
	timer   *time.Timer
	// open ends with Close, and any lookup with it.
	open   context.Context
	cancel context.CancelFunc
}

// Add starts a link, and never waits for DNS. own is our ST address as we would
// name ourselves. The new Peer supersedes any other with its Address, which then
// receives nothing, but must still be closed.
//
// It opens sockets, so it must run in the network namespace that Open ran in.
func (c *Carrier) Add(config Config, own netip.Addr) (*Peer, error) {
	p := &Peer{carrier: c}
	var err error
	switch {
	case !config.Address.Is4() || config.Address.IsUnspecified():
		return nil, fmt.Errorf("peer %v: an ST address is the IPv4 address of one agent; put an IPv6 address in the endpoint", config.Address)
	case config.Endpoint != "":
		p.endpoint, err = parseEndpoint(config.Endpoint)
	case config.Key == nil:
		return nil, fmt.Errorf("peer %v: only a peer with a key may dial in: give it an endpoint or a key-file", config.Address)
	}
	if err == nil {
		err = p.start(config, own)
	}
	if err != nil {
		p.closeSenders()
		return nil, fmt.Errorf("peer %v: %w", config.Address, err)
	}
	return p, nil
}

func (p *Peer) start(config Config, own netip.Addr) (err error) {
	c := p.carrier
	// The lock keeps a socket from taking the port after Close has let it go.
	c.core.mu.Lock()
	defer c.core.mu.Unlock()
	if c.peers == nil {
		return net.ErrClosed
	}
	for class := range classes {
		if p.senders[class], err = c.binding.openSender(class); err != nil {
			return err
		}
	}
	p.open, p.cancel = context.WithCancel(context.Background())
	p.state = newPeer(c.core, p, config, own)
	if p.state.fixed = p.endpoint.fixed(); p.state.fixed {
		p.state.candidates, p.state.lookupErr = p.endpoint.resolve(p.open, c.lookup, c.binding)
	}
	p.timer = time.AfterFunc(never, func() { p.locked(p.state.advance) })
	c.peers[p] = struct{}{}
	c.core.add(c.now(), p.state)
	return nil
}

// SetOwn changes the ST address by which we name ourselves to the peer.
func (p *Peer) SetOwn(own netip.Addr) {
	p.locked(func(time.Duration) { p.state.own = own })
}

// Status returns the present state of the link.
func (p *Peer) Status() (s Status) {
	p.locked(func(time.Duration) { s = p.state.status() })
	return s
}

// Close ends the link. Later writes to it count as failures. It may be called twice.
func (p *Peer) Close() {
	p.locked(func(time.Duration) {
		p.carrier.core.retire(p.state)
		p.state.link.Store(&link{})
		p.state.shown, p.state.cause = link{}, "it is no longer a peer"
		p.timer.Stop()
		p.cancel()
		p.closeSenders()
		delete(p.carrier.peers, p)
	})
}

func (p *Peer) closeSenders() {
	for _, s := range p.senders {
		s.close()
	}
}

func (p *Peer) locked(event func(now time.Duration)) {
	p.carrier.core.mu.Lock()
	defer p.carrier.core.mu.Unlock()
	event(p.carrier.now())
}

func (p *Peer) transmit(to path, datagram []byte) error {
	return p.carrier.transmit(p.senders[Hello], to, datagram)
}

func (p *Peer) wake(after time.Duration) { p.timer.Reset(after) }

func (p *Peer) lookUp() {
	c := p.carrier
	c.lookups.Go(func() {
		found, err := p.endpoint.resolve(p.open, c.lookup, c.binding)
		p.locked(func(now time.Duration) { p.state.resolved(now, found, err) })
	})
}
