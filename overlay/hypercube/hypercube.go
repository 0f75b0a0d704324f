// Package hypercube is HyperCast's hypercube overlay. Its members find each other
// through an IP multicast group, and need no server. Each has at most log2(N)
// neighbors, rounded up, and is no more than that many hops from any other.
//
// A member's overlay.Address is its index in decimal. N settled members have the
// indices 0 to N-1, so when one goes, the highest takes its address.
//
// docs/hypercube.md describes the protocol.
package hypercube

import (
	"errors"
	"net/netip"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/driver"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

var defaultGroup = netip.MustParseAddrPort("224.228.19.78:9472")

// Config describes a member. Only Name is required.
type Config struct {
	// Name keeps apart the overlays that share a group.
	Name string
	// Group is where members find each other. No payload is sent to it.
	// Zero stands for 224.228.19.78:9472.
	Group netip.AddrPort
	// Listen is the member's own IPv4 endpoint, and the group is joined on its
	// interface. With no address, it is the one that the group is routed from.
	// Port 0 is any free port.
	Listen netip.AddrPort
	// TTL is the IP time to live of what is sent to the group. Zero stands for 1,
	// which keeps the overlay on one LAN.
	TTL int
	// Heartbeat sets every timer, and must be the same for all members.
	// Zero stands for 400 ms.
	Heartbeat time.Duration
	// Hash, if set, marks the overlay's messages in place of the hash of Name.
	Hash *uint32
}

// New checks c, and returns a member that opens no socket until it joins.
func New(c Config) (overlay.Member, error) {
	hash, err := hypercast.ChooseHash(c.Name, c.Hash)
	if err != nil {
		return nil, err
	}
	heartbeat, err := core.NewHeartbeat(c.Heartbeat)
	if err != nil {
		return nil, err
	}
	if c.Group == (netip.AddrPort{}) {
		c.Group = defaultGroup
	}
	if !c.Group.IsValid() {
		return nil, errors.New("the group has a port but no address")
	}
	s := settings{hash: hash, group: c.Group, timers: newTimers(time.Duration(heartbeat))}
	member, err := driver.NewMember(driver.Plan{
		Listen: c.Listen, Group: c.Group, TTL: c.TTL,
		Build: func(env core.Env) core.Node { return newNode(env, s) },
	})
	if err != nil {
		return nil, err
	}
	return member, nil
}
