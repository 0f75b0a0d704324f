// Package delaunay is HyperCast's Delaunay triangulation overlay. Each member has a
// point in the plane, and is linked to its neighbors in the triangulation of all the
// points: fewer than six on average, however many members there are. Members find
// each other through a Server, which carries no data.
//
// An overlay.Address here is "x,y" in decimal. A member moves a little if it shares
// its point with another, or a circle with three, so take its address from Status.
//
// The bytes on the wire are those of the original Java software. docs/delaunay.md
// describes the protocol.
package delaunay

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/driver"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

// Config describes a member.
type Config struct {
	// Name tells this overlay from others.
	Name string
	// Servers are each HOST:PORT. There must be at least one, and one that answers is enough.
	Servers []string
	// Listen is where the other members reach this one. Without an address, the member
	// takes the one by which it reaches a server. Port 0 is any free port.
	Listen netip.AddrPort
	// At is the member's point, which may not be 1,1. If it is zero, one is derived
	// from the member's endpoint.
	At Point
	// Heartbeat is the slow heartbeat, and all other timers follow it. It should be
	// the same for all members. Zero means 400 ms.
	Heartbeat time.Duration
	// Hash, if set, goes on the wire in place of the hash of Name.
	Hash *uint32
}

// New checks c and returns a member that has yet to join. It opens nothing.
func New(c Config) (overlay.Member, error) {
	hash, err := hypercast.ChooseHash(c.Name, c.Hash)
	if err != nil {
		return nil, err
	}
	heartbeat, err := core.NewHeartbeat(c.Heartbeat)
	switch {
	case err != nil:
		return nil, err
	case len(c.Servers) == 0:
		return nil, errors.New("a Delaunay overlay needs a server, as HOST:PORT")
	case c.At == serverPoint:
		return nil, fmt.Errorf("the point %s is kept for the server", c.At.address())
	}
	member, err := driver.NewMember(driver.Plan{
		Listen: c.Listen, Servers: c.Servers,
		Build: func(env core.Env) core.Node { return newNode(env, hash, c.At, heartbeat) },
	})
	if err != nil {
		return nil, err
	}
	return member, nil
}
