// Package core is the contract between an overlay protocol and what runs it,
// which is package driver on real sockets and package sim in tests.
//
// A protocol has no socket, goroutine or clock. Its calls never overlap, and each
// is told the time, which is counted from any fixed moment. Given the same calls
// and the same Rand, it sends the same packets in the same order.
package core

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/st2-net/st2/overlay"
)

// Never is the deadline of a machine that has no timer running.
const Never time.Duration = math.MaxInt64

// Output takes a machine's work. It copies what it is given, and never calls back.
type Output interface {
	// Send sends one UDP datagram, to a host or to a group.
	Send(to netip.AddrPort, packet []byte)
	// Deliver hands a payload to the application.
	Deliver(from overlay.Address, payload []byte)
}

// Env is what a machine knows of the world.
type Env struct {
	// Self is the machine's own unicast endpoint. It is IPv4.
	Self netip.AddrPort
	// Servers lists the rendezvous endpoints, as last looked up. The list is never
	// empty for a machine that was given any, but it may change between calls.
	Servers func() []netip.AddrPort
	Out     Output
	// Transport is for a Streamer alone.
	Transport Transport
	Rand      *rand.Rand
}

// Datagram is a received UDP datagram.
type Datagram struct {
	From netip.AddrPort
	// Grouped is set if it was sent to the machine's group. A machine hears its own.
	Grouped bool
	// Data is the machine's to read and to change, until it returns.
	Data []byte
}

// Machine is a member or a rendezvous server.
type Machine interface {
	Start(now time.Duration)
	Receive(now time.Duration, d Datagram)
	// Advance fires the timers that are due, after which Deadline is later than now.
	Advance(now time.Duration)
	// Deadline is asked after every other call, so it must be cheap.
	Deadline() time.Duration
	// Stop says goodbye. Packets may still arrive afterwards.
	Stop(now time.Duration)
}

// Node is the machine behind an overlay.Member.
type Node interface {
	Machine
	Multicast(now time.Duration, payload []byte) error
	Unicast(now time.Duration, to overlay.Address, payload []byte) error
	Neighbors() []overlay.Neighbor
	// Status returns a value that shares no memory with the node.
	Status() overlay.Status
}

// Heartbeat sets the pace of a protocol: all of its timers are multiplied by
// Heartbeat / 2 s.
type Heartbeat time.Duration

const (
	// DesignHeartbeat leaves the timers as their specifications give them.
	DesignHeartbeat = Heartbeat(2 * time.Second)

	defaultHeartbeat = 400 * time.Millisecond
	minHeartbeat     = 10 * time.Millisecond
	maxHeartbeat     = time.Minute
)

// NewHeartbeat checks a configured heartbeat. 0 stands for the default.
func NewHeartbeat(d time.Duration) (Heartbeat, error) {
	if d == 0 {
		d = defaultHeartbeat
	}
	if d < minHeartbeat || d > maxHeartbeat {
		return 0, fmt.Errorf("the heartbeat must be from %v to %v, not %v", minHeartbeat, maxHeartbeat, d)
	}
	return Heartbeat(d), nil
}

// Scale converts a timer of the specification.
func (h Heartbeat) Scale(d time.Duration) time.Duration {
	return time.Duration(math.Round(float64(d) * float64(h) / float64(DesignHeartbeat)))
}

// IsHost reports whether e could be the endpoint of a member or a server.
func IsHost(e netip.AddrPort) bool {
	a := e.Addr()
	return a.Is4() && e.Port() != 0 && (a.IsGlobalUnicast() || a.IsLoopback() || a.IsLinkLocalUnicast())
}
