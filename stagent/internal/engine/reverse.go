package engine

import (
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// The FDx option (section 3.6.3): a second stream from each target back to the
// origin, along the same path. Each agent picks the HID on which it will receive
// that stream and sends it in RHID, so it needs no negotiation. Each target gets
// a CONNECT of its own, to keep what the targets send apart.

// reverse is one target's stream back.
type reverse struct {
	id     StreamID
	target *target
	// spec is the RFlowSpec after the hop back to the previous agent.
	spec flowspec.Spec
	// in is the HID that the next hop sends with, and out the one that we do.
	in, out uint16
	// carrier is the one that the reservation was counted for. The neighbor's may
	// change: a previous hop is not surveyed until some stream is routed to it.
	carrier Carrier
	share
}

func (e *Engine) reverseChanged(r *reverse) {
	if r != nil {
		e.agenda.reversed.put(r.id, r)
	}
}

// openReverse reserves toward the previous hop if the CONNECT asks for FDx.
func (e *Engine) openReverse(t *target, in *inbound) (refusal, bool) {
	asked, wanted := scmp.Find[scmp.RFlowSpec](in.Message)
	out, hasHID := scmp.Find[scmp.RHID](in.Message)
	if !wanted || !hasHID {
		return refusal{}, true
	}
	s, nb := t.stream, t.stream.up.neighbor
	spec, err := asked.Understand()
	switch {
	case err != nil:
		return refusal{reason: scmp.FlowVerBad}, false
	case out < 4:
		return refusal{reason: scmp.InvalidHID}, false
	case spec.Precedence > nb.link.MaxPrecedence:
		return tooHigh(nb.link), false
	}
	if e.hinderedByOldMTU(nb, spec.Size()+s.headerLen()) {
		// This CONNECT is judged by the old figure, and the next by the new.
		e.startSurvey(nb)
	}
	pool := poolFor(groupsIn[scmp.RGroup](in.Params), nb)
	b := s.bidFor(spec, nb, 0, func() *claim { return nb.link.pools[pool] })
	spec, ok := e.makeRoom(b)
	if !ok {
		return refusal{reason: scmp.CantGetResrc, nextHop: nb.Addr}.saying("no room for the reverse stream, only for %v", spec.Rate()), false
	}
	r := &reverse{id: StreamID(e.newID()), target: t, spec: spec, out: uint16(out), carrier: nb.sendsOn()}
	t.reverse, r.reverse, r.need = r, r, s.needFor(spec, b.offer.Overhead)
	e.enter(&r.share, b.claim(), nb.link, pool)
	e.reverseChanged(r)
	return refusal{}, true
}

func (e *Engine) closeReverse(t *target) {
	if r := t.reverse; r != nil {
		e.vacate(&r.share)
		e.reverseChanged(r)
	}
}

// takeReverseHID readies t's reverse stream for a next hop, if it has one.
func (e *Engine) takeReverseHID(t *target) (ok bool) {
	if r := t.reverse; r != nil {
		if r.in, ok = e.hids.TakeFrom(e.random16()); !ok {
			return false
		}
		e.reverseHIDs++
		e.reverseChanged(r)
	}
	return true
}

func (e *Engine) releaseReverseHID(t *target) {
	if r := t.reverse; r != nil && r.in != 0 {
		e.restHID(r.in, t.hop.vlink, max(minHIDRest, 2*t.spec.Recovery()))
		r.in = 0
		e.reverseHIDs--
		e.reverseChanged(r)
	}
}

func (r *reverse) connectParams() []scmp.Param {
	if r == nil {
		return nil
	}
	return []scmp.Param{scmp.RFlowSpec{Spec: r.spec}, scmp.RHID(r.in)}
}

// reverseAcceptParams name the reverse stream, which keeps its name through repairs.
func (e *Engine) reverseAcceptParams(d *delivery) []scmp.Param {
	r := d.target.reverse
	if r == nil {
		return nil
	}
	if d.reverseName == (scmp.Name{}) {
		d.reverseName, _ = e.NewGroupName(e.now, d.key.addr)
	}
	e.reverseChanged(r)
	return []scmp.Param{scmp.RFlowSpec{Spec: r.spec}, scmp.RName(d.reverseName)}
}

func (r *reverse) flow() Flow {
	t, s := r.target, r.target.stream
	f := Flow{Stream: r.id, ReverseOf: s.id, Gone: t.gone, Overhead: s.chargedOverhead(), Burst: r.spec.Burst()}
	if f.Rate = r.spec.RateWith(f.Overhead); t.gone {
		return f
	}
	if t.hop != nil {
		f.From, f.HIDs = t.hop.neighbor.Via, []uint16{r.in}
	} else if d := t.delivery; d != nil && d.accepted {
		f.Origin, f.Feeder, f.Paced = true, d.handle, d.answer.Paced
	}
	if s.up == nil {
		f.Return = &Return{s.id, t.name()}
		return f
	}
	nb := s.up.neighbor
	f.Branches = []Branch{{To: nb.Via, Carrier: r.carrier, HID: r.out, MaxPacket: nb.maxPacketOn(r.carrier), Rate: f.Rate}}
	r.claim.shareOut(&f.Branches[0])
	return f
}

// withoutReverse leaves out what each agent writes anew in a CONNECT.
func withoutReverse(params []scmp.Param) []scmp.Param {
	return slices.DeleteFunc(params, func(p scmp.Param) bool {
		_, is := p.(scmp.RFlowSpec)
		return is
	})
}
