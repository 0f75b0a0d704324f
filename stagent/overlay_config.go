package stagent

import (
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/delaunay"
	"github.com/st2-net/st2/overlay/hypercube"
	"github.com/st2-net/st2/stagent/internal/config"
)

// Overlay is an overlay network to join, over which any member can stream to any others.
type Overlay struct {
	// URL (url) is delaunay://SERVER:PORT/NAME or hypercube://GROUP:PORT/NAME.
	// No two overlays of an agent may have the same NAME.
	URL string
	// Heartbeat (heartbeat) multiplies the protocol's timers by Heartbeat / 2 s.
	// All members need the same. Zero means 400 ms.
	Heartbeat time.Duration
	// Listen (listen) is where the other members reach this one, and the next port
	// takes SCMP. With address 0.0.0.0 or none, it is the address that leads to the
	// server or the group. With port 0, both are any free ports.
	Listen netip.AddrPort
	// MTU (mtu) is the largest IP packet between members. Zero means 1500.
	MTU int
	// Servers (server) are each the HOST:PORT of a spare for the URL's server.
	Servers []string
	// At (at) is the member's x and y in a Delaunay overlay. Zero derives them.
	At [2]uint32
	// TTL (ttl) is that of a hypercube's multicasts to its group. Zero means 1.
	TTL int
	// Hash (hash) replaces the one that HyperCast makes from NAME.
	Hash *uint32
}

// Rendezvous is a server through which the members of an overlay find each other.
type Rendezvous struct {
	// URL (url) is the overlay's. Unless its host is an address of this host, the
	// server listens on all of them. Overlays of one kind may share a port.
	URL string
	// Heartbeat (heartbeat) and Hash (hash) are as for the members.
	Heartbeat time.Duration
	Hash      *uint32
}

func (o Overlay) name() string { return config.SplitURL(o.URL).Name }

// newMember opens nothing.
func (o Overlay) newMember() (overlay.Member, error) {
	u := config.SplitURL(o.URL)
	if u.Scheme == config.Hypercube {
		return hypercube.New(hypercube.Config{
			Name: u.Name, Group: netip.MustParseAddrPort(u.HostPort), Listen: o.Listen, TTL: o.TTL, Heartbeat: o.Heartbeat, Hash: o.Hash,
		})
	}
	return delaunay.New(delaunay.Config{
		Name: u.Name, Servers: append([]string{u.HostPort}, o.Servers...), Listen: o.Listen,
		At: delaunay.Point{X: o.At[0], Y: o.At[1]}, Heartbeat: o.Heartbeat, Hash: o.Hash,
	})
}

// misfit names a key that is set, but means nothing to this kind of overlay.
func (o Overlay) misfit() string {
	for _, key := range []struct {
		name    string
		set     bool
		schemes []string
	}{
		{"server", len(o.Servers) > 0, []string{config.Delaunay}},
		{"at", o.At != [2]uint32{}, []string{config.Delaunay}},
		{"ttl", o.TTL != 0, []string{config.Hypercube}},
	} {
		if key.set && !slices.Contains(key.schemes, config.SplitURL(o.URL).Scheme) {
			return key.name
		}
	}
	return ""
}

func (c *Config) validateOverlays() error {
	for i, o := range c.Overlays {
		at := config.Place{Table: "overlay", Index: i, Key: "url"}
		if slices.ContainsFunc(c.Overlays[:i], func(other Overlay) bool { return other.name() == o.name() }) ||
			slices.ContainsFunc(c.Links, func(l Link) bool { return l.Name == o.name() }) {
			return config.Faultf(at, "overlay %s has the name of another overlay or a link: rename it, so that --over can tell them apart", o.URL)
		}
		if key := o.misfit(); key != "" {
			at.Key = key
			return config.Faultf(at, "%s means nothing to overlay %s: remove it", key, o.URL)
		}
		if _, err := o.newMember(); err != nil {
			return config.Faultf(at, "overlay %s: %w", o.URL, err)
		}
	}
	return c.validateRendezvous()
}

func (c *Config) validateRendezvous() error {
	for i, r := range c.Rendezvous {
		for _, other := range c.Rendezvous[:i] {
			a, b := config.SplitURL(r.URL), config.SplitURL(other.URL)
			if r.port() == other.port() && (a.Scheme != b.Scheme || a.HostPort != b.HostPort || r.Heartbeat != other.Heartbeat) {
				return config.Faultf(config.Place{Table: "rendezvous", Index: i, Key: "url"},
					"rendezvous %s and %s share a port: give them the same scheme, host and heartbeat, or different ports", other.URL, r.URL)
			}
		}
	}
	return nil
}
