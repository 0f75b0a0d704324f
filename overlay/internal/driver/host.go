// Package driver runs overlay protocols on real sockets and the real clock.
package driver

import (
	"context"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

// Host runs one machine. Whichever goroutine has work for the machine calls it under
// a lock, so a packet is relayed by the goroutine that read it.
type Host struct {
	unicast *socket
	// listener and streamer are nil unless the plan has Streams.
	listener *net.TCPListener
	streamer core.Streamer
	inbox    *inbox
	epoch    time.Time
	done     context.Context
	cancel   context.CancelFunc
	workers  sync.WaitGroup

	mu       sync.Mutex
	machine  core.Machine
	sockets  []*socket
	servers  []netip.AddrPort
	outbox   outbox
	streams  map[core.Conn]*stream
	lastConn core.Conn
	waiters  []*waiter
	timer    *time.Timer
	wake     time.Duration
	closed   bool
}

type waiter struct {
	try  func(now time.Duration) bool
	done chan struct{}
}

// groupRetry is the wait before an optional group is tried again.
const groupRetry = 10 * time.Second

// Serve runs a machine that only answers, such as a rendezvous server. Unlike a
// member, it may listen on 0.0.0.0.
func Serve(listen netip.AddrPort, build func(core.Env) core.Machine) (*Host, error) {
	return ServePlan(context.Background(), Plan{Listen: listen}, build)
}

// ServePlan is Serve for a machine that has Streams, or needs to know of Servers.
func ServePlan(ctx context.Context, p Plan, build func(core.Env) core.Machine) (*Host, error) {
	if !p.Listen.Addr().Is4() || p.Listen.Addr().IsMulticast() {
		return nil, errNotIPv4(p.Listen)
	}
	if err := checkServers(p.Servers); err != nil {
		return nil, err
	}
	servers, err := lookUp(ctx, p.Servers)
	if err != nil {
		return nil, err
	}
	return start(p, servers, build)
}

func start(p Plan, servers []netip.AddrPort, build func(core.Env) core.Machine) (*Host, error) {
	h := &Host{inbox: newInbox(), epoch: time.Now(), servers: servers, streams: map[core.Conn]*stream{}, wake: core.Never}
	if err := h.open(p); err != nil {
		return nil, err
	}
	h.done, h.cancel = context.WithCancel(context.Background())
	h.machine = build(core.Env{
		Self: h.unicast.local, Servers: func() []netip.AddrPort { return h.servers },
		Out: output{h}, Transport: output{h}, Rand: rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
	})
	h.streamer, _ = h.machine.(core.Streamer)
	h.timer = time.AfterFunc(core.Never, func() { h.Do(h.expire) })
	h.Do(h.machine.Start)
	for _, s := range h.sockets {
		h.workers.Go(func() { h.read(s) })
	}
	if p.Group.IsValid() && len(h.sockets) == 1 {
		h.workers.Go(func() { h.keepTrying(p) })
	}
	if p.Streams {
		h.workers.Go(h.accept)
	}
	if hasNames(p.Servers) {
		h.workers.Go(func() { h.follow(h.done, p.Servers) })
	}
	return h, nil
}

func (h *Host) open(p Plan) (err error) {
	if p.Streams {
		h.unicast, h.listener, err = openBoth(p.Listen)
	} else {
		h.unicast, err = openUnicast(p.Listen)
	}
	if h.sockets = []*socket{h.unicast}; err != nil || !p.Group.IsValid() {
		return err
	}
	switch group, err := h.unicast.openGroup(p.Group, p.TTL); {
	case err == nil:
		h.sockets = append(h.sockets, group)
	case p.GroupIsOptional:
		h.outbox.mute = true
	default:
		h.unicast.discard()
		return err
	}
	return nil
}

// keepTrying opens an optional group once it can, and then reads it.
func (h *Host) keepTrying(p Plan) {
	for {
		select {
		case <-h.done.Done():
			return
		case <-time.After(groupRetry):
		}
		var group *socket
		h.Do(func(time.Duration) {
			if group, _ = h.unicast.openGroup(p.Group, p.TTL); group != nil {
				h.sockets, h.outbox.mute = append(h.sockets, group), false
			}
		})
		if group != nil {
			h.read(group)
			return
		}
	}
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
	if f(now); len(h.waiters) > 0 {
		h.waiters = slices.DeleteFunc(h.waiters, func(w *waiter) (done bool) {
			if done = w.try(now); done {
				close(w.done)
			}
			return done
		})
	}
	h.outbox.flush(h.unicast.fd)
	// A deadline that moves later costs one idle wake-up, rather than a reset each time.
	if at := h.machine.Deadline(); at < h.wake {
		h.wake = at
		h.timer.Reset(at - now)
	}
	return true
}

// Await calls try, as Do would, now and after everything that happens until it reports true.
func (h *Host) Await(ctx context.Context, try func(now time.Duration) bool) error {
	w := &waiter{try, make(chan struct{})}
	h.Do(func(time.Duration) { h.waiters = append(h.waiters, w) })
	err := overlay.ErrNotJoined
	select {
	case <-w.done:
		return nil
	case <-h.done.Done():
	case <-ctx.Done():
		err = ctx.Err()
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.waiters = slices.DeleteFunc(h.waiters, func(other *waiter) bool { return other == w })
	select {
	case <-w.done:
		return nil
	default:
		return err
	}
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
	if !h.Do(h.stop) {
		return nil
	}
	h.timer.Stop()
	if h.cancel(); h.listener != nil {
		err = h.listener.Close()
	}
	for _, s := range h.sockets {
		err = errors.Join(err, s.waiter.Close())
	}
	h.workers.Wait()
	h.inbox.close()
	return err
}

func (h *Host) stop(now time.Duration) {
	h.machine.Stop(now)
	for c := range h.streams {
		output{h}.Close(c)
	}
	h.closed, h.waiters = true, nil
}

// output is used only under the host's lock.
type output struct{ *Host }

func (o output) Send(to netip.AddrPort, packet []byte) { o.outbox.add(o.unicast.fd, to, packet) }

func (o output) Deliver(from overlay.Address, payload []byte) { o.inbox.put(from, payload) }
