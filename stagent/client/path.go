package client

import (
	"cmp"
	"context"
	"net/netip"

	"github.com/st2-net/st2/stagent/internal/wire"
	"github.com/st2-net/st2/stagent/status"
)

// Ping tries once to reach the agent that has addr, by the way that a stream would
// take, and probes the first hop on each carrier. An obstacle is no error: the
// result names it. It reserves nothing, and may take seven seconds.
func (c *Client) Ping(ctx context.Context, addr netip.Addr) (status.Ping, error) {
	reply, err := c.ask(ctx, &wire.Message{Op: wire.Ping, Targets: []wire.Target{{Address: addr}}})
	if err != nil || reply.Ping == nil {
		return status.Ping{}, cmp.Or(err, ErrAgentGone)
	}
	return *reply.Ping, nil
}

// Trace asks the agents of the named stream for their state: those from the origin
// to this one, and all beyond it. It takes a second, to see where packets flow.
func (c *Client) Trace(ctx context.Context, name string) ([]status.TraceStep, error) {
	return query(ctx, c, &wire.Message{Op: wire.Trace, Name: name}, func(m *wire.Message) *status.TraceStep { return m.Step })
}
