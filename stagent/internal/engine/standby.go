package engine

import "time"

// The gateways of alternative routes are resolved and probed before they are
// needed, so that a repair starts with its CONNECT (R22).

const (
	maxStandbys = 2
	// A standby that does not answer is asked more often than one that does.
	silentStandbyInterval = 2 * time.Second
	standbyInterval       = 20 * time.Second
)

// findStandbys notes the neighbors that would take over t from its new hop.
func (e *Engine) findStandbys(h *hop, t *target) {
	if t.stream.over() != "" {
		return
	}
	for _, via := range e.Network.NextHops(t.toward()) {
		if via == h.neighbor.Via || t.stream.comesFrom(via) || e.links.get(via.Link) == nil || len(h.standbys) == maxStandbys {
			continue
		}
		nb := e.neighbor(via)
		if h.standbys, nb.standbyFor = append(h.standbys, nb), nb.standbyFor+1; !nb.standbyTimer.Running() {
			e.keepReady(nb)
		}
	}
}

func (e *Engine) dismissStandbys(h *hop) {
	for _, nb := range h.standbys {
		nb.standbyFor--
	}
	h.standbys = nil
}

func (e *Engine) keepReady(nb *neighbor) {
	if nb.standbyFor == 0 {
		return
	}
	wait := standbyInterval
	if !nb.everHeard || nb.shunnedUntil != 0 || nb.needsSurvey() || e.now-nb.lastHeard > standbyInterval {
		wait = silentStandbyInterval
	}
	if nb.lastUsed = e.now; nb.link.Up && nb.vlinks.len() == 0 && nb.survey == nil {
		e.sendProbe(nb, nb.sendsOn(), 0)
	}
	e.after(&nb.standbyTimer, wait, func() { e.keepReady(nb) })
}
