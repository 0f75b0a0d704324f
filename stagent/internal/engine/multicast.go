package engine

import (
	"log/slog"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/scmp"
)

// Multicast to several next hops on one link (sections 3.1.3 and 3.7.5.1).
//
// Switches and firewalls drop multicast without a word, so it is used only for
// next hops that answer HELLOs sent to the stream's group, and only while they do.
// An overlay needs no such proof: the next hop has just answered a multicast inquiry,
// and any later gap is for the overlay to repair.

const (
	// deafTime is how long a next hop may miss the probes, and joinTime how long
	// a new one may take to get that far.
	deafTime = 300 * time.Millisecond
	joinTime = time.Second
	// deafMemory is how long a neighbor that missed them gets copies.
	deafMemory         = time.Minute
	groupProbeInterval = 20 * time.Millisecond
	groupCheckInterval = time.Second
)

// fanout is a stream's multicast on one link.
type fanout struct {
	stream *stream
	// to is the link and the group.
	to      Via
	source  netip.Addr
	carrier Carrier
	// members include those that are draining. They have one claim and one HID.
	members     ordered[*hop, *hop]
	negotiation *negotiation
	// founder was the only next hop before, and gets a copy until the fanout is active.
	founder *hop
	active  bool
	timer   *timer
}

// membership is a next hop's part in a fanout.
type membership struct {
	fanout *fanout
	// solo hops have left one, and stay out.
	solo     bool
	joinedAt time.Duration
	// telling carries the MulticastAddress; only probes sent after its
	// acknowledgment show that data would get through.
	telling *request
	told    bool
	toldAt  time.Duration
	// unanswered is set from a probe, sent at askedAt, until any is answered.
	unanswered, verified bool
	askedAt              time.Duration
}

// Group is a multicast address. IP is unset for one that only the link knows.
type Group struct {
	IP  netip.Addr
	MAC [6]byte
}

// GroupOf maps an IP group to Ethernet (section 4.3).
func GroupOf(ip netip.Addr) Group {
	b := ip.As4()
	return Group{ip, [6]byte{0x01, 0x00, 0x5e, b[1] & 0x7f, b[2], b[3]}}
}

func (f *fanout) param() scmp.Param {
	group := GroupOf(f.to.Addr)
	return scmp.MulticastAddress{IP: group.IP, Local: group.MAC[:]}
}

// noteGroup is the next hop's side: it listens where the previous hop says.
func (e *Engine) noteGroup(s *stream, in *inbound) {
	p, ok := scmp.Find[scmp.MulticastAddress](in.Message)
	if !ok || !s.up.neighbor.link.Multicast || s.groupRef.supersedes(in.Reference, e.now) {
		return
	}
	switch s.groupRef = (stamp{in.Reference, e.now}); {
	case p.IP.IsMulticast():
		s.group = GroupOf(p.IP)
	case len(p.Local) == len(s.group.MAC) && p.Local[0]&1 != 0:
		s.group = Group{MAC: [6]byte(p.Local)}
	}
	e.changed(s)
}

func mayMulticast(s *stream, nb *neighbor, now time.Duration) bool {
	return nb.link.Multicast && nb.deafUntil <= now && s.options&scmp.OptPTP == 0 && poolFor(s.groups, nb) == (poolKey{})
}

// partner is a hop with which a new one to nb could share a multicast, or nil.
func (e *Engine) partner(s *stream, nb *neighbor) *hop {
	suits := func(other *neighbor) bool {
		return other.link == nb.link && other.deafUntil <= e.now && other.sendsOn() == nb.sendsOn() &&
			e.Network.Source(other.Via) == e.Network.Source(nb.Via)
	}
	if !mayMulticast(s, nb, e.now) {
		return nil
	}
	var found *hop
	for h := range s.hops.all() {
		switch {
		case h.neighbor.link != nb.link:
		case h.closed && nb.link.Carrier == Overlay:
			// A next hop that comes back while it drains rejects the old HID, and all move to
			// a new one. That beats a second copy through every member.
		case h.neighbor == nb || h.neighbor.alias == nb.Via || nb.alias == h.neighbor.Via || nb.alias == h.neighbor.alias && nb.alias != Via{}:
			// One agent cannot have one HID for two passages of the stream.
			return nil
		case h.fanout == nil && nb.link.Carrier == Overlay:
			// It was never told of a group.
		case !h.closed && !h.solo && suits(h.neighbor) && (found == nil || found.fanout == nil && h.fanout != nil):
			found = h
		}
	}
	if found != nil && found.fanout == nil && e.groupIDs.Len() >= maxFanouts {
		return nil
	}
	return found
}

const maxFanouts = 60_000

// joinFanout puts the new hop h in partner's fanout, founding it if need be.
func (e *Engine) joinFanout(h, partner *hop) {
	if partner.fanout == nil {
		e.foundFanout(partner)
	}
	e.enlist(h, partner.fanout)
	e.negotiateIn(h, partner.negotiation)
}

func (e *Engine) foundFanout(founder *hop) {
	s, nb := founder.stream, founder.neighbor
	id, _ := e.groupIDs.next()
	f := &fanout{
		stream: s, to: Via{nb.Link, netip.AddrFrom4([4]byte{224, 1, byte(id >> 8), byte(id)})},
		source: e.Network.Source(nb.Via), carrier: nb.sendsOn(), negotiation: founder.negotiation, founder: founder,
		active: nb.link.Carrier == Overlay,
	}
	s.fanouts = append(s.fanouts, f)
	e.enlist(founder, f)
}

func (e *Engine) enlist(h *hop, f *fanout) {
	h.membership = membership{fanout: f, joinedAt: e.now, verified: f.carrier == Overlay}
	if f.members.put(h, h); f.carrier != Overlay {
		e.probeSoon(f)
	}
}

func (e *Engine) probeSoon(f *fanout) { e.after(&f.timer, 0, func() { e.probeGroup(f, true) }) }

func (e *Engine) leaveFanout(h *hop) {
	f, s := h.fanout, h.stream
	if f == nil {
		return
	}
	h.fanout = nil
	f.members.remove(h)
	e.changed(s)
	switch {
	case f.members.len() == 0:
		e.stop(&f.timer)
		b := f.to.Addr.As4()
		e.groupIDs.Release(uint16(b[2])<<8 | uint16(b[3]))
		s.fanouts = slices.DeleteFunc(s.fanouts, func(other *fanout) bool { return other == f })
	case !f.active && f.members.len() == 1 && f.founder.fanout == f:
		e.leaveFanout(f.founder)
	}
}

// groupTold notes the acknowledgment of r, if that carried the MulticastAddress.
func (e *Engine) groupTold(h *hop, r *request) {
	if h.fanout != nil && h.telling == r && h.fanout.carrier != Overlay {
		h.told, h.toldAt = true, e.now
		e.probeSoon(h.fanout)
	}
}

// probeGroup probes fast while any member has not answered, and slowly otherwise.
func (e *Engine) probeGroup(f *fanout, due bool) {
	wait, doubt := groupProbeInterval, false
	for _, h := range f.members.values() {
		if h.fanout == f && !h.closed && !e.dropIfDeaf(h) {
			e.tellGroup(h)
			wait, doubt = max(wait, 2*h.neighbor.mean), doubt || h.unanswered || !h.verified
		}
	}
	if f.members.len() == 0 {
		return
	}
	e.activate(f)
	if !due && !doubt {
		e.after(&f.timer, groupCheckInterval, func() { e.probeGroup(f, true) })
		return
	}
	for h := range f.members.all() {
		if h.told && !h.unanswered {
			h.unanswered, h.askedAt = true, e.now
		}
	}
	e.transmitPacket(Packet{To: f.to, From: f.source, Carrier: f.carrier}, e.newProbe(probe{fanout: f}))
	e.after(&f.timer, wait, func() { e.probeGroup(f, false) })
}

// tellGroup informs a founder, whose CONNECT had no MulticastAddress. SCMP has
// no message for that, so a NOTIFY serves; a foreign agent ignores it, misses the
// probes, and keeps its copy.
func (e *Engine) tellGroup(h *hop) {
	if h.telling == nil && h.remote != 0 {
		var r *request
		r = e.request(h.vlink, &scmp.Message{Op: scmp.Notify, Params: []scmp.Param{h.fanout.param()}}, func(reply *scmp.Message) {
			if reply != nil {
				e.groupTold(h, r)
			}
		})
		h.telling = r
	}
}

func (e *Engine) dropIfDeaf(h *hop) bool {
	nb := h.neighbor
	// A member that is not heard at all is a matter for failure detection.
	deaf := h.unanswered && e.now-h.askedAt > max(deafTime, 4*nb.mean) && (!h.verified || nb.lastHeard > h.askedAt+deafTime/2)
	if deaf {
		nb.deafUntil = e.now + deafMemory
		e.noteNeighbor(slog.LevelInfo, "multicast does not reach a neighbor: it gets copies", nb)
	} else if h.verified || e.now-h.joinedAt < joinTime {
		return false
	}
	e.copyInstead(h)
	return true
}

func (e *Engine) onGroupProbeAck(p probe, in *inbound) {
	for _, h := range p.fanout.members.values() {
		if h.neighbor.is(in.from.Via) && h.told && p.sentAt >= h.toldAt && !h.closed {
			first := !h.verified
			if h.unanswered, h.verified = false, true; first {
				e.reportAll(h)
				e.activate(p.fanout)
			}
		}
	}
}

// activate switches to multicast once all members hear it and share a HID.
func (e *Engine) activate(f *fanout) {
	if f.active || slices.ContainsFunc(f.negotiation.members.values(), func(h *hop) bool { return !h.verified || h.hid() == 0 }) {
		return
	}
	f.active = true
	e.changed(f.stream)
	for _, h := range f.members.values() {
		e.reportAll(h)
	}
}

func (f *fanout) branch() (Branch, bool) {
	for h := range f.members.all() {
		if f.active && h.forwarding() {
			b := h.branch()
			b.To, b.From, b.Carrier, b.Rate = f.to, f.source, f.carrier, h.claim.charged
			return b, true
		}
	}
	return Branch{}, false
}
