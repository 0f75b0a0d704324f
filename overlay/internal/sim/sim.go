// Package sim runs overlay protocols on a simulated network and clock. A seed
// decides everything, so a failure repeats.
package sim

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/internal/simclock"
	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

const ipAndUDP = 28

// Network joins hosts. Its exported fields may change at any time.
type Network struct {
	simclock.Clock
	Rand *rand.Rand
	// Loss is the chance that a datagram misses one receiver.
	Loss float64
	// Delay is that of a unicast. By default each pair has its own, from 1 to 5 ms.
	Delay func(from, to *Host) time.Duration
	// Watch, if set, sees each datagram as it is sent, and loses it by returning false.
	Watch func(from *Host, to netip.AddrPort, packet []byte) bool
	// Forgetful keeps hosts from recording what is delivered, for long runs.
	Forgetful bool
	// WatchStream, if set, sees each write to a connection.
	WatchStream func(from *Host, to netip.AddrPort, data []byte)
	// Servers is what machines get from Env.Servers.
	Servers []netip.AddrPort

	hosts  map[netip.AddrPort]*Host
	groups map[netip.AddrPort][]*Host
	added  int
	// refusing are the hosts whose process was killed.
	refusing map[netip.AddrPort]*Host
	lastConn core.Conn
	// hops is how many datagrams in a row led to the call that is running.
	hops int
	// sender is that of the datagram that is being received.
	sender  *Host
	scratch []byte
	// landed are free for reuse, so that a unicast allocates nothing.
	landed []*flight
}

// A datagram reaches all of a group at once, which keeps large groups cheap.
const groupDelay = time.Millisecond

// New returns an empty network.
func New(seed uint64) *Network {
	return &Network{
		Rand:  rand.New(rand.NewPCG(seed, 0)),
		hosts: map[netip.AddrPort]*Host{}, groups: map[netip.AddrPort][]*Host{}, refusing: map[netip.AddrPort]*Host{},
		Delay: func(from, to *Host) time.Duration {
			return time.Millisecond + time.Duration((from.Number+1)*(to.Number+1)*7919%4000)*time.Microsecond
		},
	}
}

// Host is one machine on the network.
type Host struct {
	// Number counts hosts from 0 as they are added.
	Number   int
	Endpoint netip.AddrPort
	Machine  core.Machine
	// Side makes partitions: only hosts on the same side reach each other.
	Side int
	// LAN confines groups: a datagram reaches other LANs only if its sender's TTL is above 1.
	LAN, TTL int
	// StreamRate, if set, is how many bytes a second each connection to the host carries.
	StreamRate int
	// Unread is what the machine is told that its application has yet to take.
	Unread int
	// SentBytes includes IP, UDP and TCP headers.
	SentPackets, SentBytes int
	// Delivered is what the machine has handed to its application.
	Delivered []Delivery

	network *Network
	wake    time.Duration
	down    bool
	ends    map[core.Conn]*end
	lost    uint64
}

// Delivery is a payload that reached an application.
type Delivery struct {
	overlay.Message
	At   time.Duration
	Hops int
	// By is the host whose datagram brought it, if one did.
	By *Host
}

// Add starts a machine at a new endpoint, which is greater than all before it. It
// hears the given groups.
func (n *Network) Add(build func(core.Env) core.Machine, groups ...netip.AddrPort) *Host {
	i := n.added + 1
	return n.AddAt(netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, byte(i >> 16), byte(i >> 8), byte(i)}), 7000), build, groups...)
}

// AddAt starts a machine at an endpoint that is new, or was that of a crashed host.
func (n *Network) AddAt(e netip.AddrPort, build func(core.Env) core.Machine, groups ...netip.AddrPort) *Host {
	if n.hosts[e] != nil {
		panic(fmt.Sprint("two hosts at ", e))
	}
	h := &Host{Number: n.added, Endpoint: e, network: n, wake: core.Never, ends: map[core.Conn]*end{}}
	delete(n.refusing, e)
	n.added++
	n.hosts[e] = h
	for _, group := range groups {
		n.groups[group] = append(n.groups[group], h)
	}
	h.Machine = build(core.Env{
		Self: e, Servers: func() []netip.AddrPort { return n.Servers },
		Out: output{h}, Transport: output{h}, Rand: rand.New(rand.NewPCG(n.Rand.Uint64(), 0)),
	})
	h.Do(h.Machine.Start)
	return h
}

// Node is the machine of a host that is a member.
func (h *Host) Node() core.Node { return h.Machine.(core.Node) }

// Crash removes the host without a word. Its endpoint is free again.
func (h *Host) Crash() {
	if h.down {
		return
	}
	h.down = true
	delete(h.network.hosts, h.Endpoint)
	for group, members := range h.network.groups {
		h.network.groups[group] = slices.DeleteFunc(members, func(m *Host) bool { return m == h })
	}
}

// Do calls f, which may use the machine, and then looks after the machine's timers.
func (h *Host) Do(f func(now time.Duration)) {
	if !h.down {
		f(h.network.Now())
		h.arm()
	}
}

func (h *Host) arm() {
	at := h.Machine.Deadline()
	if at >= h.wake {
		return
	}
	h.wake = at
	h.network.After(at-h.network.Now(), func() {
		if h.wake == at {
			h.wake = core.Never
			h.Do(h.expire)
		}
	})
}

func (h *Host) expire(now time.Duration) {
	if h.Machine.Deadline() > now {
		return
	}
	if h.Machine.Advance(now); h.Machine.Deadline() <= now {
		panic(fmt.Sprintf("%v has a timer that stays due at %v", h.Endpoint, now))
	}
}

// output is a host as its machine sees it.
type output struct{ *Host }

func (o output) Deliver(from overlay.Address, payload []byte) {
	message := overlay.Message{From: from, Lost: o.lost}
	if o.lost = 0; o.network.Forgetful {
		return
	}
	message.Payload = slices.Clone(payload)
	o.Delivered = append(o.Delivered, Delivery{message, o.network.Now(), o.network.hops, o.network.sender})
}

func (o output) Send(to netip.AddrPort, packet []byte) {
	n, from := o.network, o.Host
	from.SentPackets++
	from.SentBytes += len(packet) + ipAndUDP
	if n.Watch != nil && !n.Watch(from, to, packet) {
		return
	}
	if receiver := n.hosts[to]; receiver != nil {
		f := n.newFlight()
		f.from, f.to, f.hops, f.packet = from, receiver, n.hops+1, append(f.packet[:0], packet...)
		n.After(n.Delay(from, receiver), f.land)
	} else if to.Addr().IsMulticast() {
		packet, hops := slices.Clone(packet), n.hops+1
		n.After(groupDelay, func() {
			for _, receiver := range n.groups[to] {
				if receiver.LAN == from.LAN || from.TTL > 1 {
					n.scratch = append(n.scratch[:0], packet...)
					n.arrive(from, receiver, hops, true, n.scratch)
				}
			}
		})
	}
}

// flight is a unicast datagram on its way.
type flight struct {
	from, to *Host
	hops     int
	packet   []byte
	land     func()
}

func (n *Network) newFlight() (f *flight) {
	if last := len(n.landed) - 1; last >= 0 {
		f, n.landed = n.landed[last], n.landed[:last]
		return f
	}
	f = &flight{}
	f.land = func() {
		n.arrive(f.from, f.to, f.hops, false, f.packet)
		n.landed = append(n.landed, f)
	}
	return f
}

func (n *Network) arrive(from, to *Host, hops int, grouped bool, packet []byte) {
	if to.down || from.Side != to.Side || n.Loss > 0 && n.Rand.Float64() < n.Loss {
		return
	}
	n.hops, n.sender = hops, from
	to.Machine.Receive(n.Now(), core.Datagram{From: from.Endpoint, Grouped: grouped, Data: packet})
	n.hops, n.sender = 0, nil
	to.arm()
}
