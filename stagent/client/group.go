package client

import (
	"context"

	"github.com/st2-net/st2/stagent/internal/wire"
)

// Group relates a stream to the others that give the same three values
// (RFC 1190 section 3.7.3). They may have different origins.
type Group struct {
	// Name comes from NewGroup.
	Name     string
	Subgroup uint16
	Relation Relation
}

// Relation says how streams belong together. Agents pass on those that they do not know.
type Relation uint16

const (
	// ShareBandwidth streams take turns to send, and hold one reservation
	// wherever they go to the same next hop.
	ShareBandwidth Relation = 1
	// PreemptTogether streams are of no use alone: a link that preempts one preempts all.
	PreemptTogether Relation = 2
)

// NewGroup returns a name that no other group has. It need not be given back.
func (c *Client) NewGroup(ctx context.Context) (name string, err error) {
	reply, err := c.ask(ctx, &wire.Message{Op: wire.NewGroup})
	if err != nil {
		return "", err
	}
	return reply.Name, nil
}

func wireGroups(groups []Group) (out []wire.Group) {
	for _, g := range groups {
		out = append(out, wire.Group{Name: g.Name, Subgroup: g.Subgroup, Relation: uint16(g.Relation)})
	}
	return out
}

func groupsOf(groups []wire.Group) (out []Group) {
	for _, g := range groups {
		out = append(out, Group{g.Name, g.Subgroup, Relation(g.Relation)})
	}
	return out
}
