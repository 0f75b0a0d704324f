package engine

import (
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/stagent/status"
)

const (
	carrierTrials = 4
	// lastCarrierWait follows the last trial, if no carrier at all has answered.
	lastCarrierWait = time.Second
)

// TryCarriers probes the first hop toward dest on each carrier that its link allows,
// and calls done with the outcome: nil if no link or peer leads that way. done must
// not call the engine.
func (e *Engine) TryCarriers(now time.Duration, dest netip.Addr, done func(*status.FirstHop)) {
	e.now = now
	routes := e.Network.NextHops(dest)
	i := slices.IndexFunc(routes, func(via Via) bool { l := e.links.get(via.Link); return l != nil && l.Up })
	if i < 0 || e.Network.IsLocal(dest) {
		done(nil)
		return
	}
	nb := e.neighbor(routes[i])
	trial := &carrierTrial{neighbor: nb, carriers: []Carrier{nb.link.Carrier}, roundTrips: map[Carrier]time.Duration{}, done: done}
	if nb.link.Carrier == Auto {
		if trial.carriers = []Carrier{Native, IP}; nb.link.Peer {
			trial.carriers = []Carrier{IP}
		}
	}
	e.tryCarriers(trial)
}

type carrierTrial struct {
	neighbor   *neighbor
	carriers   []Carrier
	roundTrips map[Carrier]time.Duration
	rounds     int
	timer      *timer
	done       func(*status.FirstHop)
}

func (e *Engine) tryCarriers(t *carrierTrial) {
	nb, wait := t.neighbor, max(probeInterval/2, 2*t.neighbor.mean)
	switch t.rounds++; {
	case t.rounds <= carrierTrials:
		for _, carrier := range t.carriers {
			e.transmitPacket(Packet{To: nb.Via, Carrier: carrier}, e.newProbe(probe{neighbor: nb, carrier: carrier, trial: t}))
		}
		nb.lastUsed = e.now
	case t.rounds == carrierTrials+1 && len(t.roundTrips) == 0:
		wait = lastCarrierWait
	default:
		e.endTrial(t)
		return
	}
	e.after(&t.timer, wait, func() { e.tryCarriers(t) })
}

func (e *Engine) carrierAnswered(p probe, in *inbound) {
	t := p.trial
	if _, known := t.roundTrips[p.carrier]; known || t.done == nil || in.carrier != p.carrier {
		return
	}
	if t.roundTrips[p.carrier] = e.now - p.sentAt; len(t.roundTrips) == len(t.carriers) {
		e.endTrial(t)
	}
}

func (e *Engine) endTrial(t *carrierTrial) {
	e.stop(&t.timer)
	nb := t.neighbor
	hop := &status.FirstHop{Address: nb.Addr, Link: nb.link.Name, MaxPacket: nb.maxPacket()}
	for _, carrier := range t.carriers {
		roundTrip, answered := t.roundTrips[carrier]
		hop.Carriers = append(hop.Carriers, status.Carrier{Name: carrier.String(), Answered: answered, RoundTrip: roundTrip.Seconds() * 1000})
	}
	t.done(hop)
	t.done = nil
}
