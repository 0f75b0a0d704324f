// Package driver runs overlay protocols on real sockets and the real clock.
package driver

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

// Host runs one machine. Whichever goroutine has work for the machine calls it under
// a lock, so a packet is relayed by the goroutine that read it.
type Host struct {
	unicast *socket
	sockets []*socket
	inbox   *inbox
	epoch   time.Time
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu      sync.Mutex
	machine core.Machine
	servers []netip.AddrPort
	outbox  outbox
	timer   *time.Timer
	wake    time.Duration
	closed  bool
}

// Serve runs a machine that only answers, such as a rendezvous server. Unlike a
// member, it may listen on 0.0.0.0.
func Serve(listen netip.AddrPort, build func(core.Env) core.Machine) (*Host, error) {
	if !listen.Addr().Is4() || listen.Addr().IsMulticast() {
		return nil, errNotIPv4(listen)
	}
	return start(Plan{Listen: listen}, nil, build)
}

func start(p Plan, servers []netip.AddrPort, build func(core.Env) core.Machine) (*Host, error) {
	unicast, err := openUnicast(p.Listen)
	if err != nil {
		return nil, err
	}
	h := &Host{unicast: unicast, sockets: []*socket{unicast}, inbox: newInbox(), epoch: time.Now(), servers: servers, wake: core.Never}
	if p.Group.IsValid() {
		group, err := unicast.openGroup(p.Group, p.TTL)
		if err != nil {
			defer unicast.slots.Free()
			return nil, errors.Join(err, unicast.waiter.Close())
		}
		h.sockets = append(h.sockets, group)
	}
	h.machine = build(core.Env{
		Self: unicast.local, Servers: func() []netip.AddrPort { return h.servers },
		Out: output{h}, Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	})
	h.timer = time.AfterFunc(core.Never, func() { h.Do(h.expire) })
	h.Do(h.machine.Start)
	for _, s := range h.sockets {
		h.workers.Go(func() { h.read(s) })
	}
	var ctx context.Context
	ctx, h.cancel = context.WithCancel(context.Background())
	if hasNames(p.Servers) {
		h.workers.Go(func() { h.follow(ctx, p.Servers) })
	}
	return h, nil
}

// Endpoint is the address of the host's unicast socket.
func (h *Host) Endpoint() netip.AddrPort { return h.unicast.local }

// Do calls f, which may use the machine, and sends what results. It reports false
// instead once the host is closed.
func (h *Host) Do(f func(now time.Duration)) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.closed {
		return false
	}
	now := time.Since(h.epoch)
	f(now)
	h.outbox.flush(h.unicast.fd)
	// A deadline that moves later costs one idle wake-up, rather than a reset each time.
	if at := h.machine.Deadline(); at < h.wake {
		h.wake = at
		h.timer.Reset(at - now)
	}
	return true
}

func (h *Host) expire(now time.Duration) {
	h.wake = core.Never
	if h.machine.Deadline() <= now {
		h.machine.Advance(now)
	}
}

func (h *Host) read(s *socket) {
	defer s.slots.Free()
	var batch []core.Datagram
	receive := func(now time.Duration) {
		for _, d := range batch {
			h.machine.Receive(now, d)
		}
	}
	for {
		var err error
		if batch, err = s.read(); errors.Is(err, net.ErrClosed) {
			return
		}
		h.Do(receive)
	}
}

// Close stops the machine and closes the sockets. It may be called twice.
func (h *Host) Close() (err error) {
	if !h.Do(func(now time.Duration) { h.machine.Stop(now); h.closed = true }) {
		return nil
	}
	h.timer.Stop()
	h.cancel()
	for _, s := range h.sockets {
		err = errors.Join(err, s.waiter.Close())
	}
	h.workers.Wait()
	h.inbox.close()
	return err
}

// output is used only under the host's lock.
type output struct{ *Host }

func (o output) Send(to netip.AddrPort, packet []byte) { o.outbox.add(o.unicast.fd, to, packet) }

func (o output) Deliver(from overlay.Address, payload []byte) { o.inbox.put(from, payload) }
