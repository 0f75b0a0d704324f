package stagent

import (
	"net/netip"
	"path/filepath"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/internal/config"
)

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
	config.Scalar("listen-udp", config.Listen, func(c *Config) *netip.AddrPort { return &c.ListenUDP }),
	config.Scalar("metrics", config.Metrics, func(c *Config) *netip.AddrPort { return &c.Metrics }),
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
		config.Scalar("endpoint", config.Endpoint, func(p *Peer) *string { return &p.Endpoint }),
		config.Scalar("key-file", config.File, func(p *Peer) *string { return &p.KeyFile }),
		config.List("route", config.Route, func(p *Peer) *[]netip.Prefix { return &p.Routes }),
		config.Scalar("rate", config.Rate, func(p *Peer) *flowspec.Rate { return &p.Rate }),
		config.Scalar("max-precedence", config.Precedence, func(p *Peer) **uint8 { return &p.MaxPrecedence }),
		config.Scalar("delay", config.Latency, func(p *Peer) *time.Duration { return &p.Delay }),
		config.Scalar("jitter", config.Latency, func(p *Peer) *time.Duration { return &p.Jitter }),
		config.Scalar("loss", config.Loss, func(p *Peer) **float64 { return &p.Loss }),
	),
	config.Tables("overlay", func(c *Config) *[]Overlay { return &c.Overlays },
		config.Scalar("url", config.OverlayURL, func(o *Overlay) *string { return &o.URL }),
		config.Scalar("heartbeat", config.Heartbeat, func(o *Overlay) *time.Duration { return &o.Heartbeat }),
		config.Scalar("listen", config.MemberListen, func(o *Overlay) *netip.AddrPort { return &o.Listen }),
		config.Scalar("mtu", config.MTU, func(o *Overlay) *int { return &o.MTU }),
		config.List("server", config.Server, func(o *Overlay) *[]string { return &o.Servers }),
		config.Scalar("at", config.Coordinates, func(o *Overlay) *[2]uint32 { return &o.At }),
		config.Scalar("ttl", config.TTL, func(o *Overlay) *int { return &o.TTL }),
		config.Scalar("hash", config.Hash, func(o *Overlay) **uint32 { return &o.Hash }),
		config.Scalar("mode", config.OneOf("a mode", "datagram", "stream"), func(o *Overlay) *string { return &o.Mode }),
		config.Scalar("role", config.OneOf("a role", "transit", "stub"), func(o *Overlay) *string { return &o.Role }),
		config.Scalar("fanout", config.Fanout, func(o *Overlay) *int { return &o.Fanout }),
		config.Scalar("cluster", config.OneOf("a cluster setting", "auto", "off", "head", "one-way-head"), func(o *Overlay) *string { return &o.Cluster }),
		config.Scalar("bandwidth", config.Rate, func(o *Overlay) *flowspec.Rate { return &o.Bandwidth }),
		config.List("tune", config.Tuning, func(o *Overlay) *[]string { return &o.Tune }),
	),
	config.Tables("rendezvous", func(c *Config) *[]Rendezvous { return &c.Rendezvous },
		config.Scalar("url", config.RendezvousURL, func(r *Rendezvous) *string { return &r.URL }),
		config.Scalar("heartbeat", config.Heartbeat, func(r *Rendezvous) *time.Duration { return &r.Heartbeat }),
		config.Scalar("hash", config.Hash, func(r *Rendezvous) **uint32 { return &r.Hash }),
		config.List("server", config.Server, func(r *Rendezvous) *[]string { return &r.Servers }),
		config.List("tune", config.Tuning, func(r *Rendezvous) *[]string { return &r.Tune }),
	),
	config.Tables("export", func(c *Config) *[]Export { return &c.Exports },
		config.Scalar("group", config.Group, func(x *Export) *netip.Addr { return &x.Group }),
		config.Scalar("rate", config.Rate, func(x *Export) *flowspec.Rate { return &x.Rate }),
		config.List("to", config.Address, func(x *Export) *[]netip.Addr { return &x.To }),
		config.List("allow", config.Route, func(x *Export) *[]netip.Prefix { return &x.Allow }),
		config.Scalar("size", config.Bytes("1316", 65507), func(x *Export) *int { return &x.Size }),
		config.Scalar("burst", config.Bytes("200k", 1e9), func(x *Export) *int { return &x.Burst }),
		config.Scalar("recovery", config.Recovery, func(x *Export) *time.Duration { return &x.Recovery }),
		config.Scalar("precedence", config.Rank, func(x *Export) *uint8 { return &x.Precedence }),
	),
	config.Tables("import", func(c *Config) *[]Import { return &c.Imports },
		config.Scalar("prefix", config.Groups, func(i *Import) *netip.Prefix { return &i.Prefix }),
		config.Scalar("from", config.Address, func(i *Import) *netip.Addr { return &i.From }),
	),
}

// LoadConfig reads and validates a TOML file, in UTF-8 or UTF-16. Keys that the
// file leaves out stay zero. An error names the file and, if it can, the line.
// A relative key-file is taken to start from the file's directory.
//
// Faults that a flag could still cure are left to Validate.
func LoadConfig(path string) (Config, error) {
	c, err := configSchema.Load(path, (*Config).validateTables)
	for i, peer := range c.Peers {
		if peer.KeyFile != "" && !filepath.IsAbs(peer.KeyFile) {
			c.Peers[i].KeyFile = filepath.Join(filepath.Dir(path), peer.KeyFile)
		}
	}
	return c, err
}

// Set applies one command-line flag, named without its dashes. A scalar replaces
// the present value; the others add a table, written as in
// "eth0,rate=10M,encap=ip". An error names the flag and leaves c unchanged.
//
// Set judges the value alone, so that the order of flags does not matter. Call
// Validate after the last one.
func (c *Config) Set(key, value string) error {
	return configSchema.Set(c, key, value)
}
