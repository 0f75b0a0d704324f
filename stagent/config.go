package stagent

import (
	"cmp"
	"log/slog"
	"net/netip"
	"time"

	"github.com/st2-net/st2/flowspec"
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
	// ListenUDP (listen-udp) is where peers can reach the agent by UDP.
	// Unset, it only dials out, from any free port.
	ListenUDP netip.AddrPort
	// Metrics (metrics) is where Prometheus can scrape /metrics, by plain HTTP.
	// Unset, there are none.
	Metrics netip.AddrPort
	// Links ([[link]]) are the interfaces on which the agent speaks ST.
	Links []Link
	// Peers ([[peer]]) are the agents that it reaches across plain IP.
	Peers []Peer
	// Overlays ([[overlay]]) are those that it joins, and Rendezvous ([[rendezvous]])
	// those whose members it introduces to each other.
	Overlays   []Overlay
	Rendezvous []Rendezvous
	// Exports ([[export]]) and Imports ([[import]]) are the multicast groups that
	// it carries for this host's programs. They need the TUN device.
	Exports []Export
	Imports []Import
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
	// Endpoint (endpoint) is HOST:PORT, where the peer listens for UDP.
	// With neither this nor a key, it is reached at Address by protocol 5.
	Endpoint string
	// KeyFile (key-file) holds the key that both ends have. With it, all is
	// encrypted, and a peer with no Endpoint may dial in from anywhere.
	KeyFile string
	// Routes (route) cover the other targets that are reached through the peer.
	Routes []netip.Prefix
	// Rate (rate) is the most to admit toward the peer. Zero means no limit.
	Rate flowspec.Rate
	// MaxPrecedence (max-precedence) is as for a Link.
	MaxPrecedence *uint8
	Quality
}

func (p Peer) usesUDP() bool { return p.Endpoint != "" || p.KeyFile != "" }

// Export carries what this host's programs send to a multicast group.
type Export struct {
	// Group (group) is an IPv4 multicast address.
	Group netip.Addr
	// Rate (rate) is required. It counts UDP payload, in datagrams of Size.
	Rate flowspec.Rate
	// To (to) are the hosts that get the group without asking.
	To []netip.Addr
	// Allow (allow) covers the other hosts that may ask for it. Empty means any.
	Allow []netip.Prefix
	// Size (size) is the usual payload of a datagram, from which the room for
	// headers is worked out. Zero means 1316. Any size is carried.
	Size int
	// Burst (burst) is how many bytes may be sent at once. Zero means a quarter
	// of a second's worth, and at least 64 KiB.
	Burst int
	// Recovery (recovery) is how long a silent neighbor is waited for. Zero means 2 s.
	Recovery time.Duration
	// Precedence (precedence) ranks the stream against others on a full link.
	Precedence uint8
}

// Import lets streams bring multicast groups to this host's programs.
type Import struct {
	// Prefix (prefix) covers the groups. Those in 224.0.0.0/24 count only if it
	// lies within that. Of two imports that cover a group, the longer prefix applies.
	Prefix netip.Prefix
	// From (from), if set, is asked for a group while a program here has joined it.
	From netip.Addr
}

func (c *Config) hasGateway() bool { return len(c.Exports)+len(c.Imports) > 0 }

func (c *Config) limits() engine.Limits {
	return engine.Limits{Streams: cmp.Or(c.MaxStreams, 30_000), Targets: cmp.Or(c.MaxTargets, 10_000), Pending: cmp.Or(c.MaxPending, 20_000)}
}

func (c *Config) controlRate() int { return cmp.Or(c.ControlRate, 100_000) }
