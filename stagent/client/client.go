// Package client opens and receives ST-II streams through a running agent.
//
// An origin calls [Client.Open], waits for its targets' answers and sends.
// A target calls [Client.Listen], accepts an offer and receives. Whatever a
// program holds ends with it: its streams are then closed with ApplAbort.
package client

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"os"
	"strconv"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/wire"
	"github.com/st2-net/st2/stagent/status"
)

// defaultProtocol is the NextPcol of st-origin and st-target: a number set
// aside for experiments.
const defaultProtocol = 253

// Client names an agent. It holds no connection, and is safe for concurrent use.
type Client struct{ socket string }

// New returns a client for the agent at socket. An empty path means $ST_SOCKET,
// or else /run/st-agent/control.sock.
func New(socket string) *Client {
	return &Client{cmp.Or(socket, os.Getenv("ST_SOCKET"), wire.DefaultSocket)}
}

// Target is a program on a host: an IPv4 address and a service access point.
type Target struct {
	Address netip.Addr
	SAP     uint16
}

// ParseTarget reads ADDR:SAP.
func ParseTarget(s string) (Target, error) {
	both, err := netip.ParseAddrPort(s)
	if addr := both.Addr(); err == nil && addr.Is4() {
		if !addr.IsGlobalUnicast() && !addr.IsLinkLocalUnicast() && !addr.IsLoopback() {
			return Target{}, fmt.Errorf("%v is not the address of one host: name each target by its own", addr)
		}
		return Target{addr, both.Port()}, nil
	}
	if addr, err := netip.ParseAddr(s); err == nil && addr.Is4() {
		return Target{}, fmt.Errorf("%q has no SAP: add the number that st-target listens on, as in %s:5004", s, s)
	}
	return Target{}, fmt.Errorf("%q is not a target: write an IPv4 address and a SAP from 0 to 65535, as in 192.0.2.7:5004", s)
}

// String is the form that ParseTarget reads.
func (t Target) String() string { return t.Address.String() + ":" + strconv.Itoa(int(t.SAP)) }

func targetOf(t wire.Target) Target { return Target{t.Address, t.SAP} }

func wireTargets(targets []Target, routes map[Target][]scmp.SrcRoute) []wire.Target {
	out := make([]wire.Target, len(targets))
	for i, t := range targets {
		out[i] = wire.Target{Address: t.Address, SAP: t.SAP}
		for _, route := range routes[t] {
			out[i].Routes = append(out[i].Routes, wire.Route(route))
		}
	}
	return out
}

// ask makes a request that needs no more than its reply.
func (c *Client) ask(ctx context.Context, m *wire.Message) (*wire.Message, error) {
	conn, reply, err := c.connect(ctx, m, handler{message: func(*wire.Message) {}})
	if err == nil {
		conn.close()
	}
	return reply, err
}

// Streams describes the streams that pass through the agent, oldest first.
func (c *Client) Streams(ctx context.Context) ([]status.Stream, error) {
	return query(ctx, c, &wire.Message{Op: wire.Streams}, func(m *wire.Message) *status.Stream { return m.Stream })
}

// Links describes the agent's links and peers.
func (c *Client) Links(ctx context.Context) ([]status.Link, error) {
	return query(ctx, c, &wire.Message{Op: wire.Links}, func(m *wire.Message) *status.Link { return m.Link })
}

// Neighbors describes the agents that it has lately had to do with.
func (c *Client) Neighbors(ctx context.Context) ([]status.Neighbor, error) {
	return query(ctx, c, &wire.Message{Op: wire.Neighbors}, func(m *wire.Message) *status.Neighbor { return m.Neighbor })
}

// Gateway describes the multicast groups that it exports and imports.
func (c *Client) Gateway(ctx context.Context) ([]status.Group, error) {
	return query(ctx, c, &wire.Message{Op: wire.Gateway}, func(m *wire.Message) *status.Group { return m.Gateway })
}

// Overlays describes those that it is a member of, or serves.
func (c *Client) Overlays(ctx context.Context) ([]status.Overlay, error) {
	return query(ctx, c, &wire.Message{Op: wire.Overlays}, func(m *wire.Message) *status.Overlay { return m.Overlay })
}

func query[Item any](ctx context.Context, c *Client, question *wire.Message, pick func(*wire.Message) *Item) ([]Item, error) {
	items := []Item{}
	s, _, err := c.connect(ctx, question, handler{message: func(m *wire.Message) {
		if item := pick(m); item != nil {
			items = append(items, *item)
		}
	}})
	if err != nil {
		return nil, err
	}
	s.close()
	return items, nil
}
