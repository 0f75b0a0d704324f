package status

import (
	"net/netip"

	"github.com/st2-net/st2/flowspec"
)

// TraceStep is one agent of a stream's tree. In a trace each comes ahead of its
// next hops, whose Depth is one more. Its text comes from other hosts.
type TraceStep struct {
	Address netip.Addr `json:"address"`
	Depth   int        `json:"depth"`
	// Here marks the agent that was asked.
	Here bool `json:"here,omitempty"`
	// State is answered; connecting, if it has not answered its CONNECT; silent;
	// unaware, if it does not know the stream; or opaque, if it passes no trace on.
	State string `json:"state"`
	// Via is the hop that leads to it, as its previous hop has it.
	Via *Hop `json:"via,omitempty"`
	// HID is the one that it receives under. The next four are from its FlowSpec.
	HID        uint16        `json:"hid"`
	Rate       flowspec.Rate `json:"rate_bps"`
	Size       int           `json:"size"`
	Precedence uint8         `json:"precedence"`
	Delay      uint32        `json:"delay_ms"`
	// Packets and Drops are as in Stream. PacketRate is for the second that the trace took.
	Packets    uint64            `json:"packets"`
	PacketRate float64           `json:"packets_per_second"`
	Drops      map[string]uint64 `json:"drops,omitempty"`
	// Targets are its own if it has answered, and otherwise all that depend on it.
	// MoreTargets counts those that the answer had no room for.
	Targets     []Target `json:"targets"`
	MoreTargets int      `json:"more_targets,omitempty"`
	// UnknownHops counts the next hops that it has, but did not describe.
	UnknownHops int `json:"unknown_hops,omitempty"`
	// Fault is set if the stream stops, or is losing packets, at or just before it.
	Fault string `json:"fault,omitempty"`
}

// Ping is what came of one attempt to reach the agent at an address.
type Ping struct {
	Address netip.Addr `json:"address"`
	Reached bool       `json:"reached"`
	// RoundTrip is in milliseconds, and includes the work of each agent on the way.
	RoundTrip float64 `json:"rtt_ms"`
	// Reason is the RFC's name for the obstacle that Agent met, and NextHop the
	// neighbor that it could not use. Fault says all that in words.
	Reason  string     `json:"reason,omitempty"`
	Agent   netip.Addr `json:"agent,omitzero"`
	NextHop netip.Addr `json:"next_hop,omitzero"`
	Fault   string     `json:"fault,omitempty"`
	// FirstHop is unset if no link or peer leads that way.
	FirstHop *FirstHop `json:"first_hop,omitempty"`
}

// FirstHop is the neighbor that a route prefers, and what gets through to it.
type FirstHop struct {
	Address   netip.Addr `json:"address"`
	Link      string     `json:"link"`
	MaxPacket int        `json:"max_packet"`
	// Carriers are all that the link allows.
	Carriers []Carrier `json:"carriers"`
}

// Carrier is the outcome of probing a neighbor in one way: native, ip or udp.
type Carrier struct {
	Name      string  `json:"name"`
	Answered  bool    `json:"answered"`
	RoundTrip float64 `json:"rtt_ms"`
}
