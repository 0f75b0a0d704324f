package engine

import (
	"time"

	"github.com/st2-net/st2/scmp"
)

// vlink is our end of one stream's hop, upstream or downstream (section 3).
type vlink struct {
	stream   *stream
	neighbor *neighbor
	// hop is nil on the link to the previous hop.
	hop *hop
	// remote is 0 until the neighbor has answered.
	local, remote uint16
	closed        bool
	// route is the IP source route to a next hop, if it has hops.
	route scmp.SrcRoute

	class    *recoveryClass
	requests ordered[uint16, *request]
	check    *request
	relayed  []relayed
}

// optionsLen is what an IP source route adds to each packet.
func optionsLen(route scmp.SrcRoute) int {
	if len(route.Hops) == 0 {
		return 0
	}
	return 4 + 4*len(route.Hops)
}

func (v *vlink) maxPacket() int { return v.neighbor.maxPacket() - optionsLen(v.route) }

// uplinkKey finds a link by the previous hop's VLId, for messages that it sent
// before it knew ours.
type uplinkKey struct {
	from   Via
	remote uint16
}

// openLink reports false if all VLIds are in use.
func (e *Engine) openLink(s *stream, nb *neighbor, remote uint16, recovery time.Duration) (*vlink, bool) {
	local, ok := e.vlids.next()
	if !ok {
		return nil, false
	}
	v := &vlink{stream: s, neighbor: nb, local: local, remote: remote}
	e.vlinks[local] = v
	if remote != 0 {
		e.uplinks[uplinkKey{nb.Via, remote}] = v
	}
	nb.vlinks.put(local, v)
	e.watch(v, recovery)
	return v, true
}

// closeLink frees v. Its DISCONNECTs and REFUSEs go on until they are
// acknowledged, which is safe because a VLId rests long before it is reused.
func (e *Engine) closeLink(v *vlink) {
	if v.closed {
		return
	}
	v.closed = true
	for _, r := range v.requests.values() {
		if !r.mustArrive() {
			e.finish(r)
		}
	}
	delete(e.vlinks, v.local)
	if v.hop == nil {
		delete(e.uplinks, uplinkKey{v.neighbor.Via, v.remote})
	}
	e.vlids.Release(v.local)
	v.neighbor.vlinks.remove(v.local)
	e.unwatch(v)
}

// findLink returns the open link that a request arrived on, or nil.
func (e *Engine) findLink(in *inbound) *vlink {
	v := e.vlinks[in.RVLId]
	if in.RVLId == 0 {
		v = e.uplinks[uplinkKey{in.from.Via, in.SVLId}]
	}
	if v == nil || in.name != v.stream.name && in.name != (scmp.Name{}) || !e.cameOver(v, in) {
		return nil
	}
	return v
}

// cameOver reports whether in is from the far end of v. The first message from
// a next hop, whichever it is, tells us its VLId.
func (e *Engine) cameOver(v *vlink, in *inbound) bool {
	nb := v.neighbor
	if v.remote != 0 {
		return nb.is(in.from.Via) && (in.SVLId == v.remote || in.SVLId == 0)
	}
	if !nb.is(in.from.Via) && (nb.Link != in.from.Link || in.name != v.stream.name) {
		return false
	}
	e.answeredBy(nb, in)
	if in.SVLId != 0 && in.Op != scmp.ErrorInRequest && !v.closed {
		v.remote = in.SVLId
		e.expectHellos(v)
		e.hopEstablished(v.hop)
	}
	return true
}

// older compares References, which wrap (section 4.2).
func older(a, b uint16) bool { return int16(a-b) < 0 }

// stamp is a Reference and when it was seen.
type stamp struct {
	ref uint16
	at  time.Duration
}

// supersedes reports whether a message with ref was sent before the stamped
// one. After a while the two cannot be compared, and need not be.
func (s stamp) supersedes(ref uint16, now time.Duration) bool {
	return s.ref != 0 && now-s.at < memory && older(ref, s.ref)
}
