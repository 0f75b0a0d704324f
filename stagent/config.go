package stagent

import (
	"cmp"
	"log/slog"
	"net/netip"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/internal/config"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// Config describes an agent. The zero value is one that serves only its own
// host. Each field but Log is a key of the TOML file and a flag of st-agent.
type Config struct {
	// Socket (socket) is the path of the control socket.
	// Empty means /run/st-agent/control.sock.
	Socket string
	// SocketGroup (socket-group) is the name or number of a Unix group whose
	// members may use the socket. Empty means its owner alone.
	SocketGroup string
	// Address (address) is an ST address to answer to and prefer, besides those
	// of the host. It need not be on an interface.
	Address netip.Addr
	// TUN (tun) names the TUN device. Empty means st0, and "none" means no device.
	TUN string
	// FastPath (fast-path) is where transit streams are forwarded: "kernel", by
	// eBPF, or "user". Empty means "auto": the kernel if it allows that, but not on
	// a link whose Ingress is "socket".
	FastPath string
	// HoldDown (hold-down) is how long the agent takes no streams after an
	// unclean stop, so that its neighbors notice (HelloTimerHoldDown in RFC 1190).
	// Zero means 10 s. A negative value means none, which a file or flag writes as 0.
	HoldDown time.Duration
	// MaxStreams (max-streams) bounds the streams that start, pass or end here.
	// Zero means 30,000.
	MaxStreams int
	// MaxTargets (max-targets) bounds the targets of one stream. Zero means 10,000.
	MaxTargets int
	// MaxPending (max-pending) bounds the targets that one neighbor has asked for
	// and that are yet to answer. Zero means 20,000.
	MaxPending int
	// ControlRate (control-rate) bounds the control messages a second from one
	// neighbor, apart from its HELLOs. Zero means 100,000.
	ControlRate int
	// Links ([[link]]) are the interfaces on which the agent speaks ST.
	Links []Link
	// Peers ([[peer]]) are the agents that it reaches across plain IP.
	Peers []Peer
	// Log receives the agent's messages. Nil discards them.
	Log *slog.Logger
}

// Link is a network interface on which the agent speaks ST.
type Link struct {
	// Name (name) is the interface's name, or a [path.Match] pattern.
	Name string
	// Rate (rate) is the link's capacity, counting whole frames. The agent holds
	// all traffic to it, and streams may reserve 95% of it. With zero, the link
	// admits everything and guarantees nothing.
	Rate flowspec.Rate
	// Encap (encap) is "native", "ip" for IP protocol 5, or "auto" to use native
	// with each neighbor that answers it. Empty means "auto".
	Encap string
	// Ingress (ingress) is where the link's data is read: "tun" or "socket".
	// Empty means "tun".
	Ingress string
	// Multicast (multicast) is "auto", to use one copy for several agents on the
	// link where it is seen to reach them, or "off". Empty means "auto".
	Multicast string
	// MaxPrecedence (max-precedence) is the highest precedence that a stream
	// arriving by the link may claim. Nil allows any.
	MaxPrecedence *uint8
	Quality
}

// Quality is what a link or the path to a peer adds to a stream's FlowSpec.
type Quality struct {
	// Delay (delay) is the mean time to cross it, and Jitter (jitter) the standard
	// deviation. Zero means half of what is measured for a round trip.
	Delay, Jitter time.Duration
	// Loss (loss) is the share of packets that it loses, from 0 to 1. Nil means
	// none for a link, and for a peer that nothing is promised.
	Loss *float64
}

// Peer is an agent on the far side of a plain IP network.
type Peer struct {
	// Address (address) is the peer's ST address.
	Address netip.Addr
	// Routes (route) cover the other targets that are reached through the peer.
	Routes []netip.Prefix
	// Rate (rate) is the most to admit toward the peer. Zero means no limit.
	Rate flowspec.Rate
	// MaxPrecedence (max-precedence) is as for a Link.
	MaxPrecedence *uint8
	Quality
}

func (c *Config) limits() engine.Limits {
	return engine.Limits{Streams: cmp.Or(c.MaxStreams, 30_000), Targets: cmp.Or(c.MaxTargets, 10_000), Pending: cmp.Or(c.MaxPending, 20_000)}
}

func (c *Config) controlRate() int { return cmp.Or(c.ControlRate, 100_000) }

// configSchema serves the file, the flags and Validate alike.
var configSchema = config.Schema[Config]{
	config.Scalar("socket", config.SocketPath, func(c *Config) *string { return &c.Socket }),
	config.Scalar("socket-group", config.UnixGroup, func(c *Config) *string { return &c.SocketGroup }),
	config.Scalar("address", config.Address, func(c *Config) *netip.Addr { return &c.Address }),
	config.Scalar("tun", config.Device, func(c *Config) *string { return &c.TUN }),
	config.Scalar("fast-path", config.OneOf("a fast path", "auto", "kernel", "user"), func(c *Config) *string { return &c.FastPath }),
	config.Scalar("hold-down", config.Delay, func(c *Config) *time.Duration { return &c.HoldDown }),
	config.Scalar("max-streams", config.Limit, func(c *Config) *int { return &c.MaxStreams }),
	config.Scalar("max-targets", config.Limit, func(c *Config) *int { return &c.MaxTargets }),
	config.Scalar("max-pending", config.Limit, func(c *Config) *int { return &c.MaxPending }),
	config.Scalar("control-rate", config.Limit, func(c *Config) *int { return &c.ControlRate }),
	config.Tables("link", func(c *Config) *[]Link { return &c.Links },
		config.Scalar("name", config.Interfaces, func(l *Link) *string { return &l.Name }),
		config.Scalar("rate", config.Rate, func(l *Link) *flowspec.Rate { return &l.Rate }),
		config.Scalar("encap", config.OneOf("an encapsulation", "auto", "native", "ip"), func(l *Link) *string { return &l.Encap }),
		config.Scalar("ingress", config.OneOf("an ingress", "tun", "socket"), func(l *Link) *string { return &l.Ingress }),
		config.Scalar("multicast", config.OneOf("a multicast setting", "auto", "off"), func(l *Link) *string { return &l.Multicast }),
		config.Scalar("max-precedence", config.Precedence, func(l *Link) **uint8 { return &l.MaxPrecedence }),
		config.Scalar("delay", config.Latency, func(l *Link) *time.Duration { return &l.Delay }),
		config.Scalar("jitter", config.Latency, func(l *Link) *time.Duration { return &l.Jitter }),
		config.Scalar("loss", config.Loss, func(l *Link) **float64 { return &l.Loss }),
	),
	config.Tables("peer", func(c *Config) *[]Peer { return &c.Peers },
		config.Scalar("address", config.Address, func(p *Peer) *netip.Addr { return &p.Address }),
		config.List("route", config.Route, func(p *Peer) *[]netip.Prefix { return &p.Routes }),
		config.Scalar("rate", config.Rate, func(p *Peer) *flowspec.Rate { return &p.Rate }),
		config.Scalar("max-precedence", config.Precedence, func(p *Peer) **uint8 { return &p.MaxPrecedence }),
		config.Scalar("delay", config.Latency, func(p *Peer) *time.Duration { return &p.Delay }),
		config.Scalar("jitter", config.Latency, func(p *Peer) *time.Duration { return &p.Jitter }),
		config.Scalar("loss", config.Loss, func(p *Peer) **float64 { return &p.Loss }),
	),
}

// LoadConfig reads and validates a TOML file, in UTF-8 or UTF-16. Keys that the
// file leaves out stay zero. An error names the file and, if it can, the line.
func LoadConfig(path string) (Config, error) {
	return configSchema.Load(path, (*Config).Validate)
}

// Set applies one command-line flag, named without its dashes. A scalar replaces
// the present value; "link" and "peer" add a table, written as in
// "eth0,rate=10M,encap=ip". An error names the flag and leaves c unchanged.
//
// Set judges the value alone, so that the order of flags does not matter. Call
// Validate after the last one.
func (c *Config) Set(key, value string) error {
	return configSchema.Set(c, key, value)
}

// Validate returns the first fault in c. It does not consult the host, on which
// an interface may yet appear.
func (c *Config) Validate() error {
	if err := configSchema.Check(c); err != nil {
		return err
	}
	return c.validatePeers()
}

// validatePeers ensures that no target has two equally good peers. A peer's own
// address counts as a /32 route to it.
func (c *Config) validatePeers() error {
	owners := make(map[netip.Prefix]netip.Addr)
	for i, peer := range c.Peers {
		if peer.Address == c.Address {
			return config.Faultf(config.Place{Table: "peer", Index: i, Key: "address"},
				"peer %v has this agent's own address: give the address of the agent at the other end", peer.Address)
		}
		owners[netip.PrefixFrom(peer.Address, 32)] = peer.Address
	}
	for i, peer := range c.Peers {
		for _, route := range peer.Routes {
			if owner, taken := owners[route]; taken && owner != peer.Address {
				return config.Faultf(config.Place{Table: "peer", Index: i, Key: "route"},
					"route %v leads to both peer %v and peer %v: give it to only one", route, owner, peer.Address)
			}
			owners[route] = peer.Address
		}
	}
	return nil
}
