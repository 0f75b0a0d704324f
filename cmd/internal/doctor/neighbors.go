package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/st2-net/st2/stagent/client"
	"github.com/st2-net/st2/stagent/status"
)

const (
	// maxProbed bounds the probes, for a link can have thousands of neighbors.
	maxProbed = 64
	// redialTime outlasts the pause between an agent's calls to a UDP peer.
	redialTime = 1200 * time.Millisecond
)

// prober checks the way to the agent's neighbors.
type prober struct {
	agent *client.Client
	snapshot
	// sameNetwork is set if our own packets go the way that the agent's do.
	sameNetwork bool
}

func (p prober) all(ctx context.Context, targets []netip.Addr) (r report) {
	addrs := p.addresses(targets)
	if len(addrs) > maxProbed {
		r.add(Warning, "neighbor", "", fmt.Sprintf("only %d of %d were probed", maxProbed, len(addrs)), "name any other, as in stctl doctor "+addrs[maxProbed].String())
		addrs = addrs[:maxProbed]
	}
	if len(addrs) == 0 && slices.ContainsFunc(p.links, func(l status.Link) bool { return l.Kind == "link" }) {
		r.add(Warning, "neighbor", "", "the agent knows of none yet, so none was probed", "name one, or a target beyond it: stctl doctor ADDR")
	}
	each := make([]report, len(addrs))
	var probing sync.WaitGroup
	for i, addr := range addrs {
		probing.Go(func() { each[i] = p.check(ctx, addr) })
	}
	probing.Wait()
	// Several addresses may lie beyond one neighbor.
	for _, f := range slices.Concat(each...) {
		if !slices.ContainsFunc(r, func(old Finding) bool { return old.Level == f.Level && old.Check == f.Check && old.Place == f.Place }) {
			r = append(r, f)
		}
	}
	return r
}

// addresses lists the likeliest to be at fault first.
func (p prober) addresses(targets []netip.Addr) (addrs []netip.Addr) {
	add := func(addr netip.Addr, wanted bool) {
		if wanted && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
		}
	}
	for _, addr := range targets {
		add(addr, true)
	}
	for _, suspect := range []bool{true, false} {
		for _, l := range p.links {
			addr, err := netip.ParseAddr(l.Name)
			add(addr, err == nil && l.Kind == "peer" && (l.State != "up") == suspect)
		}
		for _, n := range p.neighbors {
			// Members of an overlay come and go, and it has a check of its own.
			add(n.Address, linkNamed(p.links, n.Link).Kind == "link" && (n.State == "silent") == suspect)
		}
	}
	return addrs
}

func linkNamed(links []status.Link, name string) status.Link {
	if at := slices.IndexFunc(links, func(l status.Link) bool { return l.Name == name }); at >= 0 {
		return links[at]
	}
	return status.Link{}
}

func (p prober) check(ctx context.Context, addr netip.Addr) (r report) {
	if l := linkNamed(p.links, addr.String()); l.Kind == "peer" && !p.connected(ctx, &r, l) {
		return r
	}
	p.ping(ctx, &r, addr)
	return r
}

// connected reports whether a peer is worth a ping.
func (p prober) connected(ctx context.Context, r *report, l status.Link) bool {
	if l.State == "waiting" {
		// Either end may have only just started.
		select {
		case <-ctx.Done():
		case <-time.After(redialTime):
		}
		if links, err := p.agent.Links(ctx); err == nil {
			l = linkNamed(links, l.Name)
		}
	}
	switch {
	case l.State == "waiting":
		a := p.waitingPeer(l)
		r.add(Fault, "neighbor", l.Name, a.what, a.cure)
	case l.State == "down":
		r.add(Fault, "neighbor", l.Name, "this host has no route to that peer, or may not send protocol 5", "see ip route get "+l.Name+", and the agent's log")
	case l.Warning != "":
		text, cure := splitCure(l.Warning, "see stctl links")
		r.add(Fault, "neighbor", l.Name, text, cure)
	default:
		return true
	}
	return false
}
