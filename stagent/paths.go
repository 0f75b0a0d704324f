package stagent

import (
	"net/netip"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/tunnel"
)

// rules puts a forwarding entry in terms of sockets and link addresses.
func (h *host) rules(flow engine.Flow) forward.Rules {
	rules := forward.Rules{
		HIDs: flow.HIDs, Origin: flow.Origin, Paced: flow.Paced, Repairing: flow.Repairing,
		Rate: flow.Rate, Overhead: flow.Overhead, Burst: flow.Burst,
	}
	if from := flow.From; from.Addr.IsValid() {
		a := h.adjacency(from)
		a.inUse = true
		rules.From = forward.Source{Addr: from.Addr, Index: h.links[from.Link].packetIndex(), MAC: a.mac, Group: groupIn(flow)}
		if h.links[from.Link].fastPath != nil {
			rules.From.To = a.source
		}
		if h.links[from.Link].Carrier == engine.UDP {
			rules.From.Index = tunnel.Index
		}
	}
	for _, b := range flow.Branches {
		rules.Branches = append(rules.Branches, forward.Branch{
			To: b.To.Addr, Path: h.dataPath(b), Peer: h.links[b.To.Link].tunnel,
			HID: b.HID, MaxPacket: b.MaxPacket, Rate: b.Rate, Pool: b.Pool, PoolRate: b.PoolRate,
		})
	}
	return rules
}

// dataPath returns nil if the branch cannot be sent on yet, or goes by UDP.
func (h *host) dataPath(b engine.Branch) *encap.Path {
	l := h.links[b.To.Link]
	if carrier := l.carrier(); carrier != nil {
		return carrier.Path(b.To.Addr)
	}
	if l.data == nil {
		return nil
	}
	if b.To.Addr.IsMulticast() {
		return groupPath(l.data, b.Carrier, b.From, b.To.Addr)
	}
	a := h.adjacency(b.To)
	a.inUse = true
	ip := encap.IP{From: a.source, To: b.To.Addr, Through: b.Route.Hops, Strict: b.Route.Strict}
	switch {
	case b.Carrier == engine.Native && l.reaches(a):
		return l.data.Native(a.mac)
	case b.Carrier == engine.Native:
		return nil
	case a.mac != encap.MAC{}:
		return l.data.Direct(a.mac, ip)
	}
	return l.data.Routed(ip)
}

// groupPath serves probes and data alike, or the one would prove nothing of the other.
func groupPath(port *encap.Port, carrier engine.Carrier, from, group netip.Addr) *encap.Path {
	mac := engine.GroupOf(group).MAC
	if carrier == engine.Native {
		return port.Native(mac)
	}
	return port.Direct(mac, encap.IP{From: from, To: group})
}

// canFollow does the sender's part of a strict IP source route, which the kernel
// leaves to us: the first router must be one hop away.
func (h *host) canFollow(route scmp.SrcRoute) bool {
	if !route.Strict || len(route.Hops) == 0 {
		return true
	}
	ways := h.routes.NextHops(route.Hops[0])
	return len(ways) > 0 && ways[0].Addr == route.Hops[0]
}

func groupIn(flow engine.Flow) encap.Group {
	return encap.Group{IP: flow.Group.IP, MAC: flow.Group.MAC}
}

// regroup keeps the host in the group that a stream's previous hop has named.
// If joining fails, that hop's probes go unanswered and it sends copies.
func (h *host) regroup(was, now engine.Flow) {
	if was.Group == now.Group && was.From.Link == now.From.Link {
		return
	}
	if was.Group != (engine.Group{}) && h.links[was.From.Link].groups != nil {
		h.links[was.From.Link].groups.Leave(groupIn(was))
	}
	if now.Group != (engine.Group{}) && h.links[now.From.Link].groups != nil {
		l := h.links[now.From.Link]
		if err := l.groups.Join(groupIn(now)); err != nil {
			h.log.Warn("a stream will come as a copy", "link", l.Name, "cause", err)
		}
	}
}
