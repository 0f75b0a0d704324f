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

	Streams   = "streams"
	Links     = "links"
	Neighbors = "neighbors"
)

// What the agent sends. Items come before the Reply to a query.
const (
	Reply = "reply"
	Item  = "item"

	Accepted        = "accepted"
	Refused         = "refused"
	Notified        = "notified"
	ChangeRequested = "change_requested"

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
	// Options are the option bits of the CONNECT or ACCEPT.
	Options uint8 `json:"options,omitempty"`
	// FlowSpec is the parameter's contents, from its Version on.
	FlowSpec []byte `json:"flowspec,omitempty"`

	Reason   scmp.Reason `json:"reason,omitempty"`
	Detector netip.Addr  `json:"detector,omitzero"`
	NextHop  netip.Addr  `json:"next_hop,omitzero"`

	Stream   *status.Stream   `json:"stream,omitempty"`
	Link     *status.Link     `json:"link,omitempty"`
	Neighbor *status.Neighbor `json:"neighbor,omitempty"`
}

// Target is a program on a host.
type Target struct {
	Address netip.Addr `json:"address"`
	SAP     uint16     `json:"sap"`
}
