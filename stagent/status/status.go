// Package status holds what an agent reports about itself. The JSON forms are
// those of `stctl --json`. Later releases may add fields and states.
package status

import (
	"net/netip"

	"github.com/st2-net/st2/flowspec"
)

// Stream is one stream's passage through the agent.
type Stream struct {
	Name   string     `json:"name"`
	Origin netip.Addr `json:"origin"`
	// Group is set where the agent exports or imports a multicast group with it.
	Group netip.Addr `json:"group,omitzero"`
	// Role is origin, router or target.
	Role string `json:"role"`
	// State is open, or draining for the second after the last target went.
	State string `json:"state"`
	// Path is where its packets are forwarded: kernel or user.
	Path string `json:"path"`
	// Rate and Size are the payload rate and size that were asked of this agent.
	Rate       flowspec.Rate `json:"rate_bps"`
	Size       int           `json:"size"`
	Precedence uint8         `json:"precedence"`
	// Burst is how many bytes the policer lets through at once.
	Burst       int      `json:"burst_bytes"`
	PreviousHop *Hop     `json:"previous_hop,omitempty"`
	NextHops    []Hop    `json:"next_hops"`
	Targets     []Target `json:"targets"`
	// Packets and Bytes count the payloads that passed the policer.
	Packets uint64 `json:"packets"`
	Bytes   uint64 `json:"bytes"`
	// Drops counts lost packets by cause, those of the next hops included.
	Drops map[string]uint64 `json:"drops"`
}

// Hop is a stream's link to a neighbor.
type Hop struct {
	Address netip.Addr `json:"address"`
	Link    string     `json:"link"`
	Carrier string     `json:"carrier"`
	// HID is 0 until it is agreed.
	HID uint16 `json:"hid"`
	// VLId is the agent's own link id, or 0 while the hop drains.
	VLId uint16 `json:"vlid"`
	// Reserved is what a next hop holds of its link, headers included.
	Reserved flowspec.Rate `json:"reserved_bps"`
	// Shared is set if other next hops or streams use the same reservation.
	Shared bool `json:"shared,omitempty"`
	// Group is set if data goes by multicast. Packets then counts those to the group.
	Group netip.Addr `json:"group,omitzero"`
	// Unreserved is set if nothing guarantees that. The Link says why.
	Unreserved bool              `json:"unreserved"`
	Packets    uint64            `json:"packets"`
	Drops      map[string]uint64 `json:"drops,omitempty"`
}

// Target is one of a stream's targets that lies at or beyond the agent.
type Target struct {
	Address netip.Addr `json:"address"`
	SAP     uint16     `json:"sap"`
	// State is pending, accepted or repairing.
	State string `json:"state"`
	// NextHop is unset for a target on this host.
	NextHop netip.Addr `json:"next_hop,omitzero"`
	// Rate and Size are what it accepted.
	Rate flowspec.Rate `json:"rate_bps,omitempty"`
	Size int           `json:"size,omitempty"`
	// ReverseRate is that of its stream back to the origin, if it has one.
	ReverseRate flowspec.Rate `json:"reverse_rate_bps,omitempty"`
}

// Link is an interface, an overlay, or the path to a peer.
type Link struct {
	Name string `json:"name"`
	// Kind is link, peer, overlay, or socket for what came by UDP from no peer.
	Kind string `json:"kind"`
	// State is up, down, missing, or waiting for a peer that has not answered by UDP.
	State string `json:"state"`
	// Rate is 0 if the link admits everything.
	Rate     flowspec.Rate `json:"rate_bps"`
	Reserved flowspec.Rate `json:"reserved_bps"`
	// Reservable is the part of Rate that streams may hold.
	Reservable flowspec.Rate `json:"reservable_bps"`
	// Unreserved is set if other traffic can crowd streams out, and Cause says why.
	Unreserved bool   `json:"unreserved"`
	Cause      string `json:"cause,omitempty"`
	MTU        int    `json:"mtu"`
	Encap      string `json:"encap"`
	// Ingress is how data is read: tun or socket.
	Ingress string `json:"ingress"`
	// FastPath is set if the kernel forwards what it can before that.
	FastPath bool `json:"fast_path"`
	// IngressCause and FastPathCause say why a link is without the TUN device or the
	// fast path, where its settings ask for them.
	IngressCause  string `json:"ingress_cause,omitempty"`
	FastPathCause string `json:"fast_path_cause,omitempty"`
	// Endpoint is where a peer's UDP packets go, once that is known.
	Endpoint netip.AddrPort `json:"endpoint,omitzero"`
	// Keyed is set if they are encrypted and authenticated.
	Keyed bool `json:"keyed,omitempty"`
	// Warning says why a link or peer cannot be used, and what to do about it.
	Warning string `json:"warning,omitempty"`
	// Drops counts packets that belonged to no stream: by reason code, or in
	// lower case if the UDP carrier refused them.
	Drops map[string]uint64 `json:"drops"`
	// TUNDrops counts those of all links whose ingress is the TUN, for a packet
	// read there no longer tells which link it came by.
	TUNDrops map[string]uint64 `json:"tun_drops,omitempty"`
}

// Neighbor is an agent one hop away.
type Neighbor struct {
	Address netip.Addr `json:"address"`
	Link    string     `json:"link"`
	// State is up, idle, probing, silent or restarted.
	State   string `json:"state"`
	Carrier string `json:"carrier"`
	// MaxPacket is the largest ST packet that reaches it.
	MaxPacket int `json:"max_packet"`
	Streams   int `json:"streams"`
	// RoundTrip is in milliseconds, and 0 until it is measured.
	RoundTrip float64 `json:"rtt_ms"`
}

// Group is an exported group, an imported prefix, or a group in such a prefix
// that is in use.
type Group struct {
	Group string `json:"group"`
	// Role is export or import.
	Role string `json:"role"`
	// State is idle or sending for an export. For an import it is idle, asking
	// (From), waiting (with nobody to ask) or receiving.
	State string `json:"state"`
	// Cause says why a group that is wanted does not come.
	Cause string `json:"cause,omitempty"`
	// Warnings are faults on this host, each with its cure.
	Warnings []string `json:"warnings,omitempty"`
	// Rate is an export's, Burst what its policer lets through at once, and Size
	// the largest IP packet that goes uncut.
	Rate  flowspec.Rate `json:"rate_bps,omitempty"`
	Burst int           `json:"burst_bytes,omitempty"`
	Size  int           `json:"size,omitempty"`
	// From is whom an import asks. Joined is set while a program here has joined.
	From   netip.Addr `json:"from,omitzero"`
	Joined bool       `json:"joined,omitempty"`
	// Hosts are those that an export goes to, or that an import comes from.
	Hosts []GroupHost `json:"hosts"`
	// Packets and Bytes count IP packets, and each fragment as one.
	Packets uint64            `json:"packets"`
	Bytes   uint64            `json:"bytes"`
	Drops   map[string]uint64 `json:"drops"`
}

// GroupHost is the other end of a group's stream.
type GroupHost struct {
	Address netip.Addr `json:"address"`
	// State is pending, accepted, repairing or refused.
	State  string `json:"state"`
	Stream string `json:"stream,omitempty"`
	// Configured is set if the export names the importer, and unset if that asked.
	Configured bool `json:"configured"`
	// Size is the largest IP packet that the path takes whole.
	Size int `json:"size,omitempty"`
	// Cause says why the last attempt failed.
	Cause string `json:"cause,omitempty"`
}

// Overlay is an overlay that the agent is a member of, or serves, or both.
type Overlay struct {
	Name string `json:"name"`
	// Kind is the scheme of URL.
	Kind string `json:"kind"`
	URL  string `json:"url"`
	// State is joining, settling or stable, or serving if the agent is no member.
	State string `json:"state"`
	// Detail is the protocol's own name for the state, or what the member waits for.
	Detail  string `json:"detail,omitempty"`
	Warning string `json:"warning,omitempty"`
	// Address is the member's place in the overlay, which may change, and Endpoint its socket.
	Address  string         `json:"address"`
	Endpoint netip.AddrPort `json:"endpoint,omitzero"`
	// STAddress is how other agents know this one, and SCMPEndpoint where they reach it directly.
	STAddress    netip.Addr        `json:"st_address,omitzero"`
	SCMPEndpoint netip.AddrPort    `json:"scmp_endpoint,omitzero"`
	Neighbors    []OverlayNeighbor `json:"neighbors"`
	// Sent counts the agent's own packets, and Copies what they became for its neighbors.
	Sent   uint64 `json:"sent"`
	Copies uint64 `json:"copies"`
	// Received counts the other members' packets, whether or not a stream here wanted
	// them, and Relayed the copies of them that were passed on.
	Received uint64 `json:"received"`
	Relayed  uint64 `json:"relayed"`
	// Control counts the packets sent to keep the overlay together.
	Control uint64            `json:"control"`
	Drops   map[string]uint64 `json:"drops"`
	// Rendezvous is set if the agent serves the overlay.
	Rendezvous *Rendezvous `json:"rendezvous,omitempty"`
}

// OverlayNeighbor is a member next to the agent.
type OverlayNeighbor struct {
	Address  string         `json:"address"`
	Endpoint netip.AddrPort `json:"endpoint"`
	// Role is what it is to the agent, in an overlay whose neighbors differ.
	Role string `json:"role,omitempty"`
}

// Rendezvous is a server that introduces an overlay's members to each other.
type Rendezvous struct {
	Endpoint netip.AddrPort `json:"endpoint"`
	// Members counts those that it knows of, which need not be all.
	Members int `json:"members"`
}
