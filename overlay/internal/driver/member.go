package driver

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

// Plan describes a member before it has sockets.
type Plan struct {
	// Listen may lack an address, or have 0.0.0.0. The member then takes the one by which
	// it reaches the first server, or else the group. Port 0 is any free port.
	Listen netip.AddrPort
	// Servers are each HOST:PORT.
	Servers []string
	// Group, if set, is heard on the member's interface, and sent to with TTL, or with 1.
	Group netip.AddrPort
	TTL   int
	// GroupIsOptional lets the member do without the group while it cannot be joined.
	GroupIsOptional bool
	// Streams is set for a core.Streamer.
	Streams bool
	Build   func(core.Env) core.Node
}

// Member is an overlay.Member.
type Member struct {
	plan Plan
	// turn keeps Join and Leave apart.
	turn   sync.Mutex
	joined atomic.Pointer[stay]
}

// stay lasts from a Join to its Leave.
type stay struct {
	*Host
	node core.Node
}

// NewMember checks a plan, and opens nothing.
func NewMember(p Plan) (*Member, error) {
	if !p.Listen.Addr().IsValid() {
		p.Listen = netip.AddrPortFrom(netip.IPv4Unspecified(), p.Listen.Port())
	}
	switch {
	case !p.Listen.Addr().Is4() || p.Listen.Addr().IsMulticast():
		return nil, errNotIPv4(p.Listen)
	case p.Group.IsValid() && (!p.Group.Addr().Is4() || !p.Group.Addr().IsMulticast() || p.Group.Port() == 0):
		return nil, fmt.Errorf("%v is not an IPv4 multicast group with a port, such as 224.228.19.78:9472", p.Group)
	case p.TTL < 0 || p.TTL > 255:
		return nil, fmt.Errorf("the TTL must be from 1 to 255, not %d", p.TTL)
	}
	if err := checkServers(p.Servers); err != nil {
		return nil, err
	}
	p.Servers = slices.Clone(p.Servers)
	return &Member{plan: p}, nil
}

func errNotIPv4(listen netip.AddrPort) error {
	return fmt.Errorf("cannot listen on %v: an overlay needs a unicast IPv4 address", listen)
}

// Join implements overlay.Member.
func (m *Member) Join(ctx context.Context) error {
	m.turn.Lock()
	defer m.turn.Unlock()
	if m.joined.Load() != nil {
		return errors.New("already joined to the overlay")
	}
	p, s := m.plan, &stay{}
	servers, err := lookUp(ctx, p.Servers)
	if err != nil {
		return err
	}
	if p.Listen.Addr().IsUnspecified() {
		own, err := ownAddress(servers, p.Group)
		if err != nil {
			return err
		}
		p.Listen = netip.AddrPortFrom(own, p.Listen.Port())
	}
	s.Host, err = start(p, servers, func(env core.Env) core.Machine {
		s.node = p.Build(env)
		return s.node
	})
	if err == nil {
		m.joined.Store(s)
	}
	return err
}

// Leave implements overlay.Member.
func (m *Member) Leave(ctx context.Context) error {
	m.turn.Lock()
	defer m.turn.Unlock()
	s := m.joined.Load()
	if s == nil {
		return nil
	}
	if node, ok := s.node.(core.Lingerer); ok {
		s.Do(node.Quit)
		// Whatever is not handed over by the deadline, the others repair.
		_ = s.Await(ctx, func(time.Duration) bool { return node.Gone() })
	}
	m.joined.Store(nil)
	return s.Close()
}

// Await is Host.Await, for a package that knows what its node is.
func (m *Member) Await(ctx context.Context, try func(node core.Node, now time.Duration) bool) error {
	s := m.joined.Load()
	if s == nil {
		return overlay.ErrNotJoined
	}
	return s.Await(ctx, func(now time.Duration) bool { return try(s.node, now) })
}

// Multicast implements overlay.Member.
func (m *Member) Multicast(payloads ...[]byte) (first error) {
	if s := m.joined.Load(); s == nil || !s.Do(func(now time.Duration) {
		for _, payload := range payloads {
			if err := s.node.Multicast(now, payload); first == nil {
				first = err
			}
		}
	}) {
		return overlay.ErrNotJoined
	}
	return first
}

// Unicast implements overlay.Member.
func (m *Member) Unicast(to overlay.Address, payload []byte) (err error) {
	if s := m.joined.Load(); s == nil || !s.Do(func(now time.Duration) { err = s.node.Unicast(now, to, payload) }) {
		return overlay.ErrNotJoined
	}
	return err
}

// Receive implements overlay.Member.
func (m *Member) Receive(ctx context.Context) ([]overlay.Message, error) {
	s := m.joined.Load()
	if s == nil {
		return nil, overlay.ErrNotJoined
	}
	return s.inbox.take(ctx)
}

// Neighbors implements overlay.Member.
func (m *Member) Neighbors() (neighbors []overlay.Neighbor) {
	if s := m.joined.Load(); s != nil {
		s.Do(func(time.Duration) { neighbors = s.node.Neighbors() })
	}
	return neighbors
}

// Status implements overlay.Member.
func (m *Member) Status() overlay.Status {
	status := overlay.Status{State: overlay.Outside}
	if s := m.joined.Load(); s != nil {
		s.Do(func(time.Duration) {
			status = s.node.Status()
			status.Endpoint = s.Endpoint()
			addDrops(&status, core.NotSent, s.outbox.failures)
			addDrops(&status, core.NotRead, s.inbox.dropped())
		})
	}
	return status
}

func addDrops(s *overlay.Status, why core.Reason, count uint64) {
	if count == 0 {
		return
	}
	if s.Dropped == nil {
		s.Dropped = map[string]uint64{}
	}
	s.Dropped[string(why)] += count
}
