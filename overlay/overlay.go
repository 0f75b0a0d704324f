// Package overlay is what the overlay networks have in common. In an overlay,
// hosts that have only unicast between them form a graph, and pass each other's
// multicasts along it, so that a sender need not send a copy to each.
//
// The packages below this one each make a Member. None of them knows of ST.
//
// Delivery is best effort: while members come and go, a message may be lost or
// arrive twice. Nothing is authenticated or encrypted, so the network must be
// one that you trust.
package overlay

import (
	"context"
	"errors"
	"net/netip"
)

// A Member is one host's part in one overlay. It is safe for concurrent use,
// except that only one goroutine may Receive.
type Member interface {
	// Join opens the member's sockets and starts to look for the others. It does not
	// wait to find them: Status tells when it has. ctx limits only this call. A
	// member that has left may join again, as a newcomer.
	Join(ctx context.Context) error
	// Multicast sends each payload to every other member. It neither blocks nor keeps
	// the payloads. It tries them all, and returns the first error.
	Multicast(payloads ...[]byte) error
	// Unicast sends a payload to one member, with no word of whether there is one.
	Unicast(to Address, payload []byte) error
	// Receive waits for a message, then takes whatever else has arrived. The result is
	// valid until the next call. Messages that find 4 MiB waiting are dropped and counted.
	Receive(ctx context.Context) ([]Message, error)
	// Neighbors lists the members that this one exchanges packets with.
	Neighbors() []Neighbor
	// Status describes the member as it is now.
	Status() Status
	// Leave tells the neighbors, and closes the sockets. ctx limits the wait for any
	// handover that the protocol has. Leaving twice is no error.
	Leave(ctx context.Context) error
}

// The errors of a Member wrap these.
var (
	ErrNotJoined = errors.New("not joined to the overlay")
	// ErrNoRoute passes once the overlay has settled, if the address is a member's.
	ErrNoRoute = errors.New("no route in the overlay")
	// ErrBusy says that the overlay has flow control, and wants the sender to wait.
	ErrBusy = errors.New("the overlay is not ready for more")
	// ErrSize is for a payload that is empty, or larger than Status.MaxPayload.
	ErrSize = errors.New("the payload's size is out of range")
)

// Address is a member's place in an overlay, in a form that the overlay's package
// describes. A member's address may change as others come and go.
type Address string

// Message is a payload from another member.
type Message struct {
	From    Address
	Payload []byte
	// Lost is how many of From's bytes are known to be missing before this payload.
	// Only an overlay that delivers in order can tell.
	Lost uint64
}

// Neighbor is a member next to this one.
type Neighbor struct {
	Address  Address
	Endpoint netip.AddrPort
	// Role is what the neighbor is to this member, where neighbors differ.
	Role string
}

// State is how far a member has come, in terms that all overlays share.
type State string

// A member is in one of these states.
const (
	// Outside is before Join and after Leave.
	Outside State = "outside"
	// Joining has found no place yet.
	Joining State = "joining"
	// Settling has a place, but lacks a neighbor or disagrees with one.
	Settling State = "settling"
	// Stable has every neighbor that it should. The first member is stable alone.
	Stable State = "stable"
)

// Status is a snapshot of a Member.
type Status struct {
	State State
	// Detail is the state as the protocol names it, and what the member waits for, if anything.
	Detail string
	// Address is empty while the member has none.
	Address Address
	// Endpoint is where the other members reach this one.
	Endpoint netip.AddrPort
	// MaxPayload is the largest payload, in bytes. Overhead is the most that its IP
	// packet adds: a payload that exceeds the MTU with it is fragmented by IP.
	MaxPayload, Overhead int
	Counters
}

// Counters count from Join.
type Counters struct {
	// Sent counts the payloads that this member sent, and Delivered those for Receive.
	Sent, Delivered uint64
	// Copies counts the packets that carried the sent payloads to neighbors, and
	// Relayed those that carried other members' payloads.
	Copies, Relayed uint64
	// Control counts the packets sent to keep the overlay together.
	Control uint64
	// Dropped counts packets by the reason, which is a few words.
	Dropped map[string]uint64
}
