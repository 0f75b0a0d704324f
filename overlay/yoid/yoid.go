// Package yoid is the Yoid overlay (Paul Francis, 2000): its tree management protocol YTMP
// and its distribution protocol YDP. Members build one shared tree, which adapts to measured
// delay and to each member's capacity, with a mesh behind it. Members on one LAN form a
// cluster, and share one copy of each frame. docs/yoid.md describes it.
//
// An address is a member's IP address and port, and the number that it picked when it
// joined: 192.0.2.1:7001/16909060.
package yoid

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/driver"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

const (
	defaultFanout    = 3
	maxFanout        = 200
	defaultBandwidth = 100e6
)

// Config describes a member. Only Rendezvous and Name are required.
type Config struct {
	// Rendezvous is HOST:PORT. With Name it identifies the group, so all must spell it alike.
	Rendezvous string
	Name       string
	// Servers, if set, are the HOST:PORT of each rendezvous, in place of what Rendezvous resolves to.
	Servers []string
	// Listen is the member's address and its port for UDP and TCP. Without an address it
	// takes the one that leads to the rendezvous, and port 0 is any free port.
	Listen netip.AddrPort
	// Heartbeat multiplies all of the protocol's timers by Heartbeat / 2 s. Zero means 400 ms.
	Heartbeat time.Duration
	// Tune changes timers and constants, by the names in docs/yoid.md.
	Tune map[string]string

	// Fanout is the most children that the member takes. Zero means 3. StubSlots are more, for stubs alone.
	Fanout, StubSlots int
	// Stub makes a member that takes no children.
	Stub bool
	// Stream has Multicast send by TCP: in order, with flow control, and without loss as the
	// tree changes. But one slow member then slows all.
	Stream bool
	// MaxDatagram is the most bytes in a UDP datagram. Zero means 1200, of which 1100 are payload.
	MaxDatagram int

	// NoCluster keeps the member out of any cluster on its LAN.
	NoCluster bool
	// Head makes it the head of its cluster, without an election. It then sets the TTL of the
	// cluster's multicasts, for which zero means 1, and may say that feet must not send any.
	Head   bool
	TTL    int
	OneWay bool
	// Bandwidth, in bits per second, paces stream frames on the LAN. Zero means 100 Mbit/s.
	Bandwidth int64
}

func (c Config) check() error {
	switch {
	case c.Name == "":
		return errors.New("the overlay needs a name")
	case c.Fanout < 0 || c.StubSlots < 0 || c.Fanout+c.StubSlots > maxFanout:
		return fmt.Errorf("the fan-out and the slots for stubs must be from 0 to %d together", maxFanout)
	case c.Stub && c.Fanout+c.StubSlots > 0:
		return errors.New("a stub takes no children, so it can have no fan-out")
	case c.MaxDatagram != 0 && (c.MaxDatagram < 548 || c.MaxDatagram > 65507):
		return fmt.Errorf("a datagram must hold from 548 to 65507 bytes, not %d", c.MaxDatagram)
	case c.Head && c.NoCluster:
		return errors.New("a member that joins no cluster cannot be its head")
	case !c.Head && (c.TTL != 0 || c.OneWay):
		return errors.New("only an assigned head sets its cluster's TTL, or makes it one-way")
	case c.TTL < 0 || c.TTL > 255:
		return fmt.Errorf("the TTL must be from 1 to 255, not %d", c.TTL)
	case c.Bandwidth != 0 && c.Bandwidth < 8000:
		return fmt.Errorf("the bandwidth must be at least 8000 bits per second, not %d", c.Bandwidth)
	}
	return nil
}

func (c Config) settings() (s settings, err error) {
	host, digits, splitErr := net.SplitHostPort(c.Rendezvous)
	port, portErr := strconv.ParseUint(digits, 10, 16)
	if splitErr != nil || portErr != nil || host == "" {
		return s, fmt.Errorf("the rendezvous %q is not HOST:PORT", c.Rendezvous)
	}
	s = settings{
		group: wire.Group{Name: host, Subname: c.Name, Port: uint16(port)}, stubSlots: c.StubSlots, stream: c.Stream,
		datagramSize: cmp.Or(c.MaxDatagram, defaultDatagram), bandwidth: int(min(cmp.Or(c.Bandwidth, defaultBandwidth)/8, 1<<31-1)),
		assigned: c.Head, ownTTL: c.TTL, ownsOneWay: c.OneWay,
	}
	if !c.Stub {
		s.fanout = cmp.Or(c.Fanout, defaultFanout)
	}
	if !c.NoCluster {
		s.lanGroup = s.group.Cluster()
	}
	s.tuning, err = newTuning(c.Heartbeat, c.Tune)
	return s, cmp.Or(c.check(), err)
}

// Member is an overlay.Member, which can also Send in any of Yoid's delivery modes.
// Its Unicast is always a datagram. Its Neighbors are those on the tree and in the
// cluster, with the roles parent, child, head and foot. Its Leave waits until its
// children have new parents, and its cluster a new head.
type Member struct {
	overlay.Member
	driver *driver.Member
}

// New checks c, and opens nothing.
func New(c Config) (*Member, error) {
	s, err := c.settings()
	if err != nil {
		return nil, err
	}
	plan := driver.Plan{
		Listen: c.Listen, Servers: c.Servers, Group: s.lanGroup, GroupIsOptional: true, Streams: true,
		Build: func(env core.Env) core.Node { return newNode(env, &clock{}, env.Self, s) },
	}
	if len(c.Servers) == 0 {
		plan.Servers = []string{c.Rendezvous}
	}
	m, err := driver.NewMember(plan)
	if err != nil {
		return nil, err
	}
	return &Member{m, m}, nil
}

// Mode is whom a Frame is for.
type Mode uint8

// The delivery modes.
const (
	// Multicast reaches every other member, over the tree.
	Multicast Mode = iota
	// Broadcast reaches them over the mesh as well. It costs several copies each, and survives a broken tree.
	Broadcast
	// Unicast reaches Frame.To: straight as a datagram, and along the tree as a stream.
	Unicast
	// TreeAnycast reaches one member, by a random walk on the tree.
	TreeAnycast
	// MeshAnycast reaches one member, by a short random walk on the mesh. It can only be a datagram.
	MeshAnycast
)

var deliveries = [...]wire.Delivery{wire.Multicast, wire.Broadcast, wire.Unicast, wire.TreeAnycast, wire.MeshAnycast}

// Frame is a payload, and how to send it.
type Frame struct {
	Mode Mode
	// Stream sends it by TCP, with up to 65,536 bytes.
	Stream bool
	To     overlay.Address
	// SkipFeet and SkipStubs leave those members out.
	SkipFeet, SkipStubs bool
	// ReversePath, on a multicast, has all members remember the way to this one, which a
	// stream Unicast needs. Each remembers 200 such ways, so use it sparingly.
	ReversePath bool
	Payload     []byte
}

func (f Frame) mask() (mask uint16) {
	if mask = wire.ToAll; f.SkipFeet {
		mask &^= wire.ToFeet
	}
	if f.SkipStubs {
		mask &^= wire.ToStubs
	}
	return mask
}

// Send sends a frame. Where Multicast would return overlay.ErrBusy, it waits.
func (m *Member) Send(ctx context.Context, f Frame) (err error) {
	waitErr := m.driver.Await(ctx, func(n core.Node, now time.Duration) bool {
		err = n.(*node).Send(now, f)
		return !errors.Is(err, overlay.ErrBusy)
	})
	if waitErr != nil {
		return waitErr
	}
	return err
}
