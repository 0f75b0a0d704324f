package yoid

import (
	"slices"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// The two anycasts (YDP 4, YTMP 9.9.4): random walks that end at some one member.

func (n *node) relayAnycast(in *arrival, from *link) {
	step := n.stepTree
	if in.Delivery == wire.MeshAnycast {
		step = n.stepMesh
		in.DestCode -= min(in.DestCode&0xff00, 1<<8)
	}
	if !step(&in.frame, from) && in.source.ID != n.self.ID {
		n.consume(in, from)
	}
}

func (n *node) anycastBudget() uint16 { return uint16(min(n.anycastHops, int(n.hops)-1)) << 8 }

// ways lists the neighbors that an anycast may go to. All the feet together are one.
func (n *node) ways(f *frame, from *link) (up *link, others []*link) {
	var feet []*link
	for _, l := range n.links {
		switch {
		case l == from:
		case l.kind == toParent || l.kind == toHead && up == nil && (n.isAdmitted() || f.source.ID == n.self.ID):
			up = l
		case l.kind == toChild && reaches(f.DestCode, l.flags), l.kind == toMesh && f.Delivery == wire.MeshAnycast:
			others = append(others, l)
		case l.kind == toFoot && !from.is(toFoot) && n.footTakes(l, f):
			feet = append(feet, l)
		}
	}
	if len(feet) > 0 {
		others = append(others, feet[n.env.Rand.IntN(len(feet))])
	}
	return up, others
}

// footTakes lets a mesh anycast for transit members go to a foot that can take it further.
func (n *node) footTakes(foot *link, f *frame) bool {
	return reaches(f.DestCode, foot.flags|wire.Foot) ||
		f.Delivery == wire.MeshAnycast && slices.ContainsFunc(n.pairs, func(p pair) bool { return p.near.ID == foot.ID })
}

// stepTree reports false if the frame stays here, which one of our own does only at a dead end.
func (n *node) stepTree(f *frame, from *link) bool {
	up, others := n.ways(f, from)
	choices := len(others)
	if f.source.ID != n.self.ID && reaches(f.DestCode, n.flags()) {
		choices++
	}
	next := up
	if up == nil || choices > 0 && n.env.Rand.IntN(2) == 0 {
		next = append(others, nil)[n.env.Rand.IntN(max(choices, 1))]
	}
	if next != nil {
		n.send(next, f, n.keep(f))
	}
	return next != nil
}

// stepMesh reports false if the frame has used up its hops, or has nowhere to go.
func (n *node) stepMesh(f *frame, from *link) bool {
	up, others := n.ways(f, from)
	if up != nil {
		others = append(others, up)
	}
	// A walk that comes home goes further, if only back.
	home := f.source.ID == n.self.ID
	if home && len(others) == 0 && from != nil {
		others = append(others, from)
	}
	if len(others) == 0 || f.DestCode>>8 == 0 && !home {
		return false
	}
	n.transmit(others[n.env.Rand.IntN(len(others))], f)
	return true
}
