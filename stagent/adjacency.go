package stagent

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/shape"
	"github.com/st2-net/st2/route"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/token"
)

const (
	// maxUnsent bounds the control packets that wait for one neighbor's ARP
	// reply, and unsentLife how long they are worth sending.
	maxUnsent  = 128
	unsentLife = time.Second

	ipHeaderLen = 20
)

// adjacency is how to address one neighbor.
type adjacency struct {
	// source is our address as it knows us. A peer decides that by writing to
	// one, which is then kept in called.
	source, called netip.Addr
	// mac is the latest news of its Ethernet address, from the kernel's ARP
	// table (last read as arp) or from its own native packets.
	mac, arp encap.MAC
	// inUse is set once a forwarding entry depends on it.
	inUse   bool
	replies token.Bucket

	unsent    []engine.Packet
	resolving time.Time
}

func (h *host) adjacency(via engine.Via) *adjacency {
	a := h.adjacent[via]
	if a == nil {
		a = &adjacency{}
		h.adjacent[via] = a
		h.refreshNeighbor(via, a)
	}
	return a
}

func (h *host) refreshNeighbors() {
	for via, a := range h.adjacent {
		h.refreshNeighbor(via, a)
	}
}

func (h *host) refreshNeighbor(via engine.Via, a *adjacency) {
	l, mac := h.links[via.Link], a.mac
	if found, ok := h.routes.HardwareAddr(l.iface.Index, via.Addr); ok && len(found) == len(mac) && encap.MAC(found) != a.arp {
		a.arp, mac = encap.MAC(found), encap.MAC(found)
	}
	h.update(a, cmp.Or(h.sourceFor(l, via.Addr, a.called), a.source, netip.IPv4Unspecified()), mac)
}

func (h *host) update(a *adjacency, source netip.Addr, mac encap.MAC) {
	if a.source == source && a.mac == mac {
		return
	}
	a.source, a.mac, h.pathsChanged = source, mac, h.pathsChanged || a.inUse
	if unsent := a.unsent; time.Since(a.resolving) < unsentLife {
		a.unsent = nil
		h.send(unsent)
	}
}

func (h *host) sourceFor(l *link, neighbor, called netip.Addr) netip.Addr {
	switch {
	case l.Carrier == engine.UDP && h.IsLocal(called) && called.IsValid():
		return called
	case l.Carrier == engine.UDP, l.Carrier == engine.Overlay:
		return l.ownName
	case l.Peer && h.routes.IsLocal(called):
		return called
	case l.Peer && h.onNetwork(h.config.Address):
		return h.config.Address
	}
	ways := h.routes.NextHops(neighbor)
	if at := slices.IndexFunc(ways, func(next route.NextHop) bool { return l.Peer || next.Index == l.iface.Index }); at >= 0 {
		return ways[at].Source
	}
	if len(l.iface.Addrs) > 0 {
		return l.iface.Addrs[0].Addr()
	}
	return h.config.Address
}

// onNetwork reports whether an interface has addr, other than the TUN device,
// whose having it does not mean that answers would find it.
func (h *host) onNetwork(addr netip.Addr) bool {
	return h.routes.IsLocal(addr) && slices.ContainsFunc(h.routes.Interfaces(), func(i route.Interface) bool {
		return !h.isDevice(i.Index) && slices.ContainsFunc(i.Addrs, func(p netip.Prefix) bool { return p.Addr() == addr })
	})
}

// calledAs notes which of our addresses a peer writes to.
func (h *host) calledAs(via engine.Via, addr netip.Addr) {
	if a := h.adjacency(via); a.called != addr {
		a.called = addr
		h.refreshNeighbor(via, a)
	}
}

// seenAt learns a neighbor's Ethernet address from one of its packets, if that
// is intact enough to be answered.
func (h *host) seenAt(via engine.Via, packet []byte, mac encap.MAC) {
	if a := h.adjacent[via]; a != nil && a.mac == mac {
		return
	}
	if _, err := scmp.Decode(packet); err == nil || err.(*scmp.Error).Partial != nil {
		a := h.adjacency(via)
		h.update(a, a.source, mac)
	}
}

func (h *host) forgetNeighbors(known func(engine.Via) bool) {
	for via := range h.adjacent {
		if !known(via) {
			delete(h.adjacent, via)
		}
	}
}

// reaches reports whether a native packet can be addressed to the neighbor.
func (l *link) reaches(a *adjacency) bool { return a.mac != encap.MAC{} || l.iface.HardwareAddr == nil }

// send transmits control packets. Those in IP go by the kernel's routing, which
// keeps its ARP entry for the neighbor fresh.
func (h *host) send(packets []engine.Packet) {
	for _, p := range packets {
		l := h.links[p.To.Link]
		op, port := scmp.Op(p.Bytes[scmp.HeaderLen]), l.control
		if l.tunnel != nil {
			h.tunnels.Add(l.tunnel, tunnelClass(p, op == scmp.Hello), nil, padded(p, l.UDPWrapping), &l.sendFailures)
		}
		if l.carrier() != nil {
			h.sendOverOverlay(l, p)
		}
		if port == nil || !l.Up {
			continue
		}
		if op == scmp.Hello {
			port = l.hello
		}
		if p.To.Addr.IsMulticast() {
			h.writer.Add(groupPath(port, p.Carrier, p.From, p.To.Addr), nil, p.Bytes, &l.sendFailures)
			continue
		}
		switch a := h.adjacency(p.To); {
		case !h.canFollow(p.Route), isReply(op) && !h.mayReply(l, a, len(p.Bytes)):
			l.sendFailures.Add(1)
		case p.Carrier == engine.IP:
			path := port.Routed(encap.IP{From: p.From, To: p.To.Addr, DontFragment: p.PadTo != 0, Through: p.Route.Hops, Strict: p.Route.Strict})
			h.writer.Add(path, nil, padded(p, ipHeaderLen), &l.sendFailures)
		case l.reaches(a):
			h.writer.Add(port.Native(a.mac), nil, p.Bytes, &l.sendFailures)
		default:
			h.resolve(l, a, p)
		}
	}
	h.writer.Flush()
	h.tunnels.Flush()
}

func padded(p engine.Packet, wrapping int) []byte {
	return append(p.Bytes, make([]byte, max(0, p.PadTo-wrapping-len(p.Bytes)))...)
}

func isReply(op scmp.Op) bool {
	return slices.Contains([]scmp.Op{scmp.Ack, scmp.HIDApprove, scmp.HIDReject, scmp.StatusResponse, scmp.ErrorInRequest, scmp.ErrorInResponse}, op)
}

// mayReply keeps one neighbor's requests from filling SCMP's share of a link with
// our answers. Our own requests are few at a time.
func (h *host) mayReply(l *link, a *adjacency, size int) bool {
	const burst = 64 << 10
	allowed := token.NewAllowance(shape.ReplyRate(l.capacity), burst, 0)
	return l.Peer || l.capacity == 0 || a.replies.Take(allowed, time.Since(h.start), etherHeaderLen+ipHeaderLen+size) == 0
}

// resolve holds p back while the kernel asks for the neighbor's Ethernet address.
func (h *host) resolve(l *link, a *adjacency, p engine.Packet) {
	if time.Since(a.resolving) >= unsentLife {
		a.resolving, a.unsent = time.Now(), nil
		if h.routes.Resolve(l.iface.Index, p.To.Addr) != nil {
			// Without CAP_NET_ADMIN, sending it any IP packet does as well.
			h.writer.Add(l.control.Routed(encap.IP{From: p.From, To: p.To.Addr}), nil, p.Bytes, &l.sendFailures)
		}
	}
	if len(a.unsent) < maxUnsent {
		a.unsent = append(a.unsent, p)
	}
}
