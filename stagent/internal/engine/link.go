package engine

import (
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/resv"
	"github.com/st2-net/st2/scmp"
)

// LinkID is the caller's number for a link.
type LinkID int

// Carrier is how ST packets travel to a neighbor.
type Carrier uint8

const (
	// Auto is a link's setting only: each neighbor is asked what gets through.
	Auto Carrier = iota
	// Native is ST directly on the link, as IP version 5.
	Native
	// IP is ST inside IPv4 protocol 5 (section 3.7.5).
	IP
	// UDP is our own carrier, for peers alone.
	UDP
	// Overlay is a network of agents that relay for each other, all one hop away to ST.
	Overlay
)

const ipHeaderLen = 20

func (c Carrier) String() string { return [...]string{"auto", "native", "ip", "udp", "overlay"}[c] }

// wrapping is what a carrier adds to each packet on the link.
func (l *Link) wrapping(c Carrier) int {
	switch c {
	case Native:
		return 0
	case UDP, Overlay:
		return l.UDPWrapping
	}
	return ipHeaderLen
}

// Link is a network that leads to neighbors: an interface, an overlay, or the path
// across plain IP to one peer.
type Link struct {
	ID   LinkID
	Name string
	Up   bool
	// Rate is what may be reserved, in frame bytes; 0 admits everything.
	// It must not fall below what is reserved.
	Rate flowspec.Rate
	MTU  int
	// Framing is the length of the link's own header.
	Framing int
	Carrier Carrier
	// UDPWrapping counts the IP header too.
	UDPWrapping int
	Peer        bool
	// Multicast allows one copy for several next hops, in both directions.
	Multicast bool
	// MaxPrecedence is the most that a stream arriving here may claim.
	MaxPrecedence uint8
	// Unguarded is set if nothing keeps other traffic from crowding streams out.
	Unguarded bool
	// Delay and Jitter, if set, are believed over what is measured.
	Delay, Jitter time.Duration
	// Loss is the share of packets that the link is said to lose.
	Loss *float64
}

// crossesIP reports whether the link is made of plain IP, which promises nothing (section 3.7.5).
func (l *Link) crossesIP() bool { return l.Peer || l.Carrier == Overlay }

type link struct {
	Link
	ledger *resv.Ledger[*claim]
	ranks  [256]rank
	pools  map[poolKey]*claim
	// draining hops still hold a reservation, which any new stream may take.
	draining  ordered[*hop, *hop]
	neighbors ordered[Via, *neighbor]
	malformed map[scmp.Reason]uint64
}

// SetLink adds a link or records a change to it. When a link goes down, repair
// of its streams starts at once (R22).
func (e *Engine) SetLink(now time.Duration, state Link) {
	e.now = now
	l := e.links.get(state.ID)
	if l == nil {
		l = &link{Link: state, ledger: resv.NewLedger[*claim](state.Rate), pools: map[poolKey]*claim{}, malformed: map[scmp.Reason]uint64{}}
		if e.links.put(state.ID, l); state.Carrier == Overlay {
			e.overlays = append(e.overlays, l)
		}
	}
	was := l.Link
	l.Link = state
	l.ledger.SetCapacity(state.Rate)
	for _, nb := range l.neighbors.values() {
		switch {
		case was.Up && !state.Up:
			e.neighborFailed(nb, scmp.IntfcFailure)
		case was.MTU != state.MTU, was.UDPWrapping != state.UDPWrapping:
			e.mtuChanged(nb)
		}
	}
	e.settle()
}
