package stagent

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/delaunay"
	"github.com/st2-net/st2/overlay/hypercube"
	"github.com/st2-net/st2/overlay/yoid"
	"github.com/st2-net/st2/stagent/internal/config"
)

// Overlay is an overlay network to join, over which any member can stream to any others.
type Overlay struct {
	// URL (url) is yoid://RENDEZVOUS:PORT/NAME, delaunay://SERVER:PORT/NAME or hypercube://GROUP:PORT/NAME.
	// No two overlays of an agent may have the same NAME.
	URL string
	// Heartbeat (heartbeat) multiplies the protocol's timers by Heartbeat / 2 s.
	// All members need the same. Zero means 400 ms.
	Heartbeat time.Duration
	// Listen (listen) is where the other members reach this one, and the next port
	// takes SCMP. With address 0.0.0.0 or none, it is the address that leads to the
	// server or the group. With port 0, both are any free ports.
	Listen netip.AddrPort
	// MTU (mtu) is the largest IP packet between members. Zero means 1500, and for
	// Yoid's datagrams 1228.
	MTU int
	// Servers (server) are each the HOST:PORT of a spare for the URL's server.
	Servers []string
	// At (at) is the member's x and y in a Delaunay overlay. Zero derives them.
	At [2]uint32
	// TTL (ttl) is that of a hypercube's multicasts to its group, or of a Yoid
	// cluster whose head this is. Zero means 1.
	TTL int
	// Hash (hash) replaces the one that HyperCast makes from NAME.
	Hash *uint32

	// The rest are for Yoid. Mode (mode) is how data travels: "datagram", or "stream"
	// for TCP. Empty means "datagram".
	Mode string
	// Role (role) is "transit", or "stub" to take no children. Empty means "transit".
	Role string
	// Fanout (fanout) is the most children to take. Zero means 3.
	Fanout int
	// Cluster (cluster) is "auto", to share one copy with the members on this LAN, "off",
	// "head" to lead them, or "one-way-head" if they must not multicast. Empty means "auto".
	Cluster string
	// Bandwidth (bandwidth) paces stream mode on the LAN. Zero means 100 Mbit/s.
	Bandwidth flowspec.Rate
	// Tune (tune) changes timers and constants, each as NAME:VALUE.
	Tune []string
}

// Rendezvous is a server through which the members of an overlay find each other.
type Rendezvous struct {
	// URL (url) is the overlay's. Unless its host is an address of this host, the
	// server listens on all of them. Overlays of one kind may share a port.
	URL string
	// The rest are as for the members. Yoid's rendezvous need Servers to find each other.
	Heartbeat     time.Duration
	Hash          *uint32
	Servers, Tune []string
}

func (o Overlay) name() string { return config.SplitURL(o.URL).Name }

// newMember opens nothing.
func (o Overlay) newMember() (overlay.Member, error) {
	switch u := config.SplitURL(o.URL); u.Scheme {
	case config.Hypercube:
		return hypercube.New(hypercube.Config{
			Name: u.Name, Group: netip.MustParseAddrPort(u.HostPort), Listen: o.Listen, TTL: o.TTL, Heartbeat: o.Heartbeat, Hash: o.Hash,
		})
	case config.Delaunay:
		return delaunay.New(delaunay.Config{
			Name: u.Name, Servers: append([]string{u.HostPort}, o.Servers...), Listen: o.Listen,
			At: delaunay.Point{X: o.At[0], Y: o.At[1]}, Heartbeat: o.Heartbeat, Hash: o.Hash,
		})
	default:
		return yoid.New(yoid.Config{
			Rendezvous: u.HostPort, Name: u.Name, Servers: append([]string{u.HostPort}, o.Servers...), Listen: o.Listen,
			Heartbeat: o.Heartbeat, Tune: tuningOf(o.Tune), Fanout: o.Fanout, Stub: o.Role == "stub", Stream: o.Mode == "stream",
			MaxDatagram: max(0, o.MTU-ipAndUDP), NoCluster: o.Cluster == "off", Head: strings.HasSuffix(o.Cluster, "head"),
			TTL: o.TTL, OneWay: o.Cluster == "one-way-head", Bandwidth: int64(o.Bandwidth),
		})
	}
}

const ipAndUDP = 28

func tuningOf(items []string) map[string]string {
	tuning := map[string]string{}
	for _, item := range items {
		name, value, _ := strings.Cut(item, ":")
		tuning[strings.TrimSpace(name)] = strings.TrimSpace(value)
	}
	return tuning
}

// keysOf lists the keys that only some kinds of overlay have.
var keysOf = map[string][]string{
	config.Yoid:      {"server", "ttl", "mode", "role", "fanout", "cluster", "bandwidth", "tune"},
	config.Delaunay:  {"server", "at", "hash"},
	config.Hypercube: {"ttl", "hash"},
}

// misfit names a key that is set, but means nothing to this kind of overlay.
func (o Overlay) misfit() string {
	set := map[string]bool{
		"server": len(o.Servers) > 0, "at": o.At != [2]uint32{}, "ttl": o.TTL != 0, "hash": o.Hash != nil, "mode": o.Mode != "", "role": o.Role != "",
		"fanout": o.Fanout != 0, "cluster": o.Cluster != "", "bandwidth": o.Bandwidth != 0, "tune": len(o.Tune) > 0,
	}
	for _, key := range slices.Sorted(maps.Keys(set)) {
		if set[key] && !slices.Contains(keysOf[config.SplitURL(o.URL).Scheme], key) {
			return key
		}
	}
	return ""
}

func (c *Config) validateOverlays() error {
	for i, o := range c.Overlays {
		at := config.Place{Table: "overlay", Index: i, Key: "url"}
		if slices.ContainsFunc(c.Overlays[:i], func(other Overlay) bool { return strings.EqualFold(other.name(), o.name()) }) ||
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
		at := config.Place{Table: "rendezvous", Index: i, Key: "url"}
		if key := (Overlay{URL: r.URL, Hash: r.Hash, Servers: r.Servers, Tune: r.Tune}).misfit(); key != "" {
			at.Key = key
			return config.Faultf(at, "%s means nothing to rendezvous %s: remove it", key, r.URL)
		}
		if _, err := yoid.New(yoid.Config{Rendezvous: "localhost:1", Name: "any", Tune: tuningOf(r.Tune)}); err != nil {
			return config.Faultf(at, "rendezvous %s: %w", r.URL, err)
		}
		for _, other := range c.Rendezvous[:i] {
			a, b := config.SplitURL(r.URL), config.SplitURL(other.URL)
			alike := a.Scheme == b.Scheme && a.HostPort == b.HostPort && r.Heartbeat == other.Heartbeat &&
				slices.Equal(r.Servers, other.Servers) && slices.Equal(r.Tune, other.Tune)
			if r.port() == other.port() && a.Scheme == config.Yoid && strings.EqualFold(a.Name, b.Name) {
				return config.Faultf(at, "rendezvous %s and %s are one group, since Yoid ignores case: remove one", other.URL, r.URL)
			}
			if r.port() == other.port() && !alike {
				return config.Faultf(at, "rendezvous %s and %s share a port: let them differ in nothing but the name, or give them different ports", other.URL, r.URL)
			}
		}
	}
	return nil
}
