package engine

import (
	"time"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/status"
)

// Streams visits every stream, oldest first. Packet counts are left for the
// caller to fill in.
func (e *Engine) Streams(visit func(StreamID, status.Stream)) {
	for s := range e.streams.all() {
		visit(s.id, s.status())
	}
}

// Named lists the passages of a stream through this agent.
func (e *Engine) Named(name scmp.Name) (ids []StreamID) {
	for _, s := range e.byName[name] {
		ids = append(ids, s.id)
	}
	return ids
}

// Stream describes one stream, if it still exists.
func (e *Engine) Stream(id StreamID) (status.Stream, bool) {
	if s := e.streams.get(id); s != nil {
		return s.status(), true
	}
	return status.Stream{}, false
}

func (s *stream) status() status.Stream {
	out := status.Stream{
		Name: s.name.String(), Origin: s.origin.Addr, Role: s.role(), State: "open",
		NextHops: []status.Hop{}, Targets: []status.Target{},
	}
	if s.ended {
		out.State = "draining"
	}
	if s.up != nil {
		previous := s.up.status()
		if len(s.hids) > 0 {
			previous.HID = s.hids[len(s.hids)-1]
		}
		out.PreviousHop = &previous
	}
	for h := range s.hops.all() {
		next := h.status()
		next.HID, next.Reserved, next.Shared = h.hid(), h.claim.rate, h.claim.shares.len() > 1
		if h.multicast() {
			next.Group = h.fanout.to.Addr
		}
		out.NextHops = append(out.NextHops, next)
	}
	for t := range s.targets.all() {
		if t.spec.Rate() > out.Rate {
			out.Rate, out.Size, out.Precedence = t.spec.Rate(), t.spec.Size(), t.spec.Precedence
		}
		out.Targets = append(out.Targets, t.status())
	}
	return out
}

func (v *vlink) status() status.Hop {
	nb := v.neighbor
	out := status.Hop{Address: nb.Addr, Link: nb.link.Name, Carrier: nb.sendsOn().String(), Unreserved: nb.link.unreserved()}
	if !v.closed {
		out.VLId = v.local
	}
	return out
}

func (t *target) status() status.Target {
	out := status.Target{Address: t.addr, SAP: SAPNumber(t.sap), State: "pending"}
	if t.reverse != nil {
		out.ReverseRate = t.reverse.spec.Rate()
	}
	if t.hop != nil {
		out.NextHop = t.hop.neighbor.Addr
	}
	switch {
	case t.acceptance != nil && (t.hop == nil || t.hop.forwarding()):
		out.State, out.Rate, out.Size = "accepted", t.acceptance.spec.Rate(), t.acceptance.spec.Size()
	case t.repairing():
		out.State = "repairing"
	}
	return out
}

// SAPNumber reads a SAP as our programs write it. Of a longer one, which agents
// carry whole, it gives the last two bytes.
func SAPNumber(sap string) (number uint16) {
	for _, b := range []byte(sap) {
		number = number<<8 | uint16(b)
	}
	return number
}

func (l *link) unreserved() bool { return l.crossesIP() || l.Rate == 0 || l.Unguarded }

// LinkStatus describes a link as far as the engine knows it.
func (e *Engine) LinkStatus(id LinkID) status.Link {
	l := e.links.get(id)
	out := status.Link{
		Name: l.Name, Kind: "link", State: "down", Rate: l.Rate, Reservable: l.Rate, Reserved: l.ledger.Reserved(),
		Unreserved: l.unreserved(), MTU: l.MTU, Encap: l.Carrier.String(), Drops: map[string]uint64{},
	}
	if l.Peer {
		out.Kind = "peer"
	} else if l.Carrier == Overlay {
		out.Kind = "overlay"
	}
	if l.Up {
		out.State = "up"
	}
	for reason, count := range l.malformed {
		out.Drops[reason.String()] = count
	}
	return out
}

// Neighbors describes the agents that have lately been heard from or spoken to.
func (e *Engine) Neighbors(now time.Duration) []status.Neighbor {
	out := []status.Neighbor{}
	for nb := range e.neighbors.all() {
		out = append(out, status.Neighbor{
			Address: nb.Addr, Link: nb.link.Name, State: nb.state(now), Carrier: nb.sendsOn().String(),
			MaxPacket: nb.maxPacket(), Streams: nb.vlinks.len(), RoundTrip: float64(nb.mean.Microseconds()) / 1000,
		})
	}
	return out
}

// Knows reports whether via is among the Neighbors.
func (e *Engine) Knows(via Via) bool { return e.neighbors.get(via) != nil }

func (nb *neighbor) state(now time.Duration) string {
	switch {
	case nb.restartedUntil > now:
		return "restarted"
	case nb.survey != nil:
		return "probing"
	case nb.shunnedUntil != 0 || !nb.everHeard || !nb.link.Up:
		return "silent"
	case nb.vlinks.len() > 0:
		return "up"
	}
	return "idle"
}

// Holdings counts what an agent holds for streams. All are 0 when it has none.
type Holdings struct {
	Streams, Names, HIDs, VLIds, Deliveries int
	Reserved                                uint64
}

// Holdings leaves out HIDs that are only resting.
func (e *Engine) Holdings() Holdings {
	h := Holdings{Streams: e.streams.len(), Names: len(e.byName) + e.nameIDs.Len() + e.groupIDs.Len() + len(e.together), HIDs: len(e.byHID) + e.reverseHIDs, VLIds: e.vlids.Len(), Deliveries: len(e.deliveries)}
	for l := range e.links.all() {
		h.Reserved += uint64(l.ledger.Reserved())
	}
	return h
}
