package stagent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/overlay"
)

const (
	firstRejoin, longestRejoin = 100 * time.Millisecond, 2 * time.Second
	// startPatience is how long the start waits for a server's name to be looked up.
	startPatience = time.Second
	// A member that leaves has this long to hand over, or if more, the heartbeats in
	// which a Yoid cluster elects a new head. systemd waits 90 s for a stop.
	leaveTime, leaveBeats, longestLeave = 15 * time.Second, 38, 80 * time.Second
)

// membership keeps the agent in one overlay. Joining may wait for DNS, or for the
// network to come up, so it has a goroutine of its own.
type membership struct {
	Overlay
	member overlay.Member
	log    *slog.Logger
	// address is the configured ST address, if there is one.
	address netip.Addr
	cancel  context.CancelFunc
	// tried is closed after the first attempt to join, and left after leaving.
	tried, left chan struct{}
	// outcome is that of the latest attempt.
	outcome atomic.Pointer[joinOutcome]
}

type joinOutcome struct {
	carrier *encap.Overlay
	// own is the agent's ST address on the overlay.
	own netip.Addr
	err error
}

// join starts once the membership before it, if any, has freed its ports.
func (h *host) join(l *link, o Overlay, before *membership) *membership {
	m := &membership{Overlay: o, log: h.log, address: h.config.Address, tried: make(chan struct{}), left: make(chan struct{})}
	// The configuration has been validated.
	m.member, _ = o.newMember()
	m.outcome.Store(&joinOutcome{err: errLookingUp})
	settings := encap.OverlayConfig{Address: m.address, Index: l.packetIndex(), Heard: func(n encap.Notice) { h.queueNotice(l, m, n) }}
	if port := o.Listen.Port(); port != 0 {
		settings.Port = port + 1
	}
	var ctx context.Context
	ctx, m.cancel = context.WithCancel(context.Background())
	h.memberships.Go(func() {
		defer close(m.left)
		if before != nil {
			<-before.left
		}
		m.keep(ctx, settings, h.signalOverlays)
	})
	return m
}

func (m *membership) keep(ctx context.Context, settings encap.OverlayConfig, changed func()) {
	for wait := firstRejoin; ; wait = min(2*wait, longestRejoin) {
		outcome := m.attempt(ctx, settings)
		if m.outcome.Store(&outcome); wait == firstRejoin {
			close(m.tried)
		}
		if changed(); outcome.err == nil {
			m.watch(ctx, outcome)
			_ = outcome.carrier.Close()
			m.leave()
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

// standing is what the log says of a member.
type standing struct {
	state     overlay.State
	place     overlay.Address
	neighbors int
}

// watch logs the member's changes until ctx is done. It looks once a second, so
// an overlay in turmoil cannot flood the log.
//
// Once there is someone to hear, it asks for the agent's own address. A member
// that has the same then warns of it, though neither has sent a stream.
func (m *membership) watch(ctx context.Context, joined joinOutcome) {
	var was standing
	for asked, tick := false, time.Tick(time.Second); ; {
		status := m.member.Status()
		now := standing{status.State, status.Address, len(m.member.Neighbors())}
		if now != was {
			m.log.Info("overlay changed", "overlay", m.name(), "state", string(now.state), "place", string(now.place), "neighbors", now.neighbors)
		}
		if was = now; !asked && now.state == overlay.Stable && now.neighbors > 0 {
			_, asked = joined.carrier.Ask([]netip.Addr{joined.own}), true
		}
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
	}
}

func (m *membership) attempt(ctx context.Context, settings encap.OverlayConfig) joinOutcome {
	if err := m.member.Join(ctx); err != nil {
		return joinOutcome{err: err}
	}
	if !settings.Address.IsValid() {
		settings.Address = m.member.Status().Endpoint.Addr()
	}
	if settings.Address.IsLoopback() {
		m.leave()
		return joinOutcome{err: fmt.Errorf("%v %w: add listen=ADDR with the address that the other members know this host by, or --address if they are all on this host", settings.Address, errNoSTAddress)}
	}
	carrier, err := encap.OpenOverlay(m.member, settings)
	if err != nil {
		if m.leave(); settings.Port != 0 {
			err = fmt.Errorf("%w (it takes the port after listen's)", err)
		}
	}
	return joinOutcome{carrier, settings.Address, err}
}

var (
	errLookingUp   = errors.New("opening its sockets")
	errNoSTAddress = errors.New("cannot be an ST address")
)

func (m *membership) leave() {
	ctx, cancel := context.WithTimeout(context.Background(), min(max(leaveTime, leaveBeats*m.Heartbeat), longestLeave))
	defer cancel()
	_ = m.member.Leave(ctx)
}

// awaitOverlays returns the first failure to join that waiting would not cure.
func (h *host) awaitOverlays() error {
	ctx, cancel := context.WithTimeout(context.Background(), startPatience)
	defer cancel()
	for _, l := range h.overlayLinks() {
		select {
		case <-l.membership.tried:
		case <-ctx.Done():
		}
		if err := l.membership.outcome.Load().err; errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, os.ErrPermission) || errors.Is(err, errNoSTAddress) {
			return fmt.Errorf("overlay %s: %w", l.membership.URL, err)
		}
	}
	return nil
}
