// Package wire is the protocol of the control socket, described for other
// languages in docs/programs.md.
package wire

import (
	"net/netip"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/status"
)

// Version goes in the first message of each connection, and in its reply.
const Version = 1

// DefaultSocket is where an agent listens unless told otherwise.
const DefaultSocket = "/run/st-agent/control.sock"

// Requests. The first on a connection decides what the connection is for, and
// each gets one Reply, in order.
const (
	Open   = "open"
	Add    = "add"
	Drop   = "drop"
	Change = "change"
	Status = "status"
	Close  = "close"

	Listen = "listen"
	Refuse = "refuse"
	Accept = "accept"

	Adjust   = "adjust"
	Rehid    = "rehid"
	NewGroup = "new_group"
	Ping     = "ping"
	Trace    = "trace"

	Streams   = "streams"
	Links     = "links"
	Neighbors = "neighbors"
	Gateway   = "gateway"
	Overlays  = "overlays"
)

// What the agent sends. Items come before the Reply to a query.
const (
	Reply = "reply"
	Item  = "item"

	Accepted        = "accepted"
	Refused         = "refused"
	Notified        = "notified"
	ChangeRequested = "change_requested"
	Added           = "added"
	Dropped         = "dropped"

	Offered      = "offered"
	Changed      = "changed"
	Suspended    = "suspended"
	Resumed      = "resumed"
	Disconnected = "disconnected"
	Released     = "released"
)

// Message is any request, reply or event. Fields that do not apply are left out.
type Message struct {
	Op      string `json:"op"`
	Version int    `json:"version,omitempty"`
	Error   string `json:"error,omitempty"`

	Name     string   `json:"name,omitempty"`
	Handle   uint64   `json:"handle,omitempty"`
	Protocol uint8    `json:"protocol,omitempty"`
	SAP      uint16   `json:"sap,omitempty"`
	Origin   *Target  `json:"origin,omitempty"`
	Targets  []Target `json:"targets,omitempty"`
	UserData []byte   `json:"user_data,omitempty"`

	Request *flowspec.Request `json:"request,omitempty"`
	Paced   bool              `json:"paced,omitempty"`
	// Over names the overlay or link of the first hop.
	Over string `json:"over,omitempty"`
	// Options are the option bits of the CONNECT or ACCEPT.
	Options uint8 `json:"options,omitempty"`
	// FlowSpec is the parameter's contents, from its Version on.
	FlowSpec []byte `json:"flowspec,omitempty"`
	// Pays agrees to reverse charges.
	Pays bool `json:"pays,omitempty"`
	// MaxRate is the most that a target will take.
	MaxRate flowspec.Rate `json:"max_rate_bps,omitempty"`

	// Reverse asks for a stream back from each target, and ReverseFlowSpec is what that got.
	Reverse         *flowspec.Request `json:"reverse,omitempty"`
	ReverseFlowSpec []byte            `json:"reverse_flowspec,omitempty"`
	Groups          []Group           `json:"groups,omitempty"`
	ReverseGroups   []Group           `json:"reverse_groups,omitempty"`
	// RecordRoute is how many agents to make room for, and Route those that were passed.
	RecordRoute int          `json:"record_route,omitempty"`
	Route       []netip.Addr `json:"route,omitempty"`

	// AtOrigin says that a change after Adjust will be a CHANGE, not a CHANGE-REQUEST.
	AtOrigin bool   `json:"at_origin,omitempty"`
	HID      uint16 `json:"hid,omitempty"`

	Reason   scmp.Reason `json:"reason,omitempty"`
	Detector netip.Addr  `json:"detector,omitzero"`
	NextHop  netip.Addr  `json:"next_hop,omitzero"`

	Stream   *status.Stream    `json:"stream,omitempty"`
	Link     *status.Link      `json:"link,omitempty"`
	Neighbor *status.Neighbor  `json:"neighbor,omitempty"`
	Gateway  *status.Group     `json:"gateway,omitempty"`
	Overlay  *status.Overlay   `json:"overlay,omitempty"`
	Ping     *status.Ping      `json:"ping,omitempty"`
	Step     *status.TraceStep `json:"step,omitempty"`
}

// Target is a program on a host.
type Target struct {
	Address netip.Addr `json:"address"`
	SAP     uint16     `json:"sap"`
	// Routes matter only in Open and Add.
	Routes []Route `json:"routes,omitempty"`
}

// Group is a stream's place in one subgroup of a group.
type Group struct {
	Name     string `json:"name"`
	Subgroup uint16 `json:"subgroup"`
	Relation uint16 `json:"relation"`
}
