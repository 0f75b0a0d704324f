package engine

import (
	"log/slog"
	"slices"
	"time"

	"github.com/st2-net/st2/scmp"
)

// A survey finds out, before a stream is routed to a neighbor, what reaches
// it: which carrier on a link set to Auto, and how large a packet across plain
// IP. It uses HELLOs that ask for an ACK, which every agent must answer. Sizes
// are tried, not taken from ICMP, which firewalls often drop.
type survey struct {
	started time.Duration
	timer   *timer
	// answered is set once any probe has been, and rounds counts from then.
	answered bool
	rounds   int
	// The path MTU is at least fits and less than tooBig. sizes are on trial.
	fits, tooBig int
	sizes        []int
	parked       []*target
}

type probe struct {
	// It goes to a neighbor, or to a fanout's group.
	neighbor *neighbor
	fanout   *fanout
	carrier  Carrier
	size     int
	sentAt   time.Duration
	trial    *carrierTrial
}

const (
	// surveyPatience bounds the wait for a first answer. After it the CONNECT
	// goes ahead in IP, and its own timeout names the silent neighbor.
	surveyPatience = time.Second
	// udpPatience allows for a name's lookup and a handshake. Nothing goes ahead
	// after it, for only agents that answer probes speak UDP.
	udpPatience   = 3 * time.Second
	probeInterval = 200 * time.Millisecond
	minProbeWait  = 15 * time.Millisecond
	// nativeRounds is how often native ST is tried once IP is known to work.
	nativeRounds  = 2
	smallestMTU   = 128
	sizesPerRound = 8
	// pathMTULife is how long a path MTU is believed by a stream that it hinders.
	// Lost probes make it too low, and the path may have widened.
	pathMTULife = 10 * time.Second
)

// overIP is the link's carrier that IP routers pass on.
func (l *link) overIP() Carrier {
	if l.Carrier == UDP {
		return UDP
	}
	return IP
}

func (nb *neighbor) needsSurvey() bool {
	// A guess stands while it is in use, and until the neighbor shows signs of life.
	unknown := nb.carrier == Auto || nb.guessed && nb.vlinks.len() == 0 && nb.shunnedUntil == 0
	return unknown && (nb.link.Peer || nb.link.Carrier == Auto)
}

// doubtsPathMTU reports whether t is worth a new survey. A repair cannot wait for one.
func (e *Engine) doubtsPathMTU(t *target, nb *neighbor) bool {
	return !t.repairing() && e.hinderedByOldMTU(nb, t.spec.Size()+t.stream.headerLen())
}

// hinderedByOldMTU reports whether an ST packet of size exceeds a path MTU that
// is no longer believed.
func (e *Engine) hinderedByOldMTU(nb *neighbor, size int) bool {
	narrow := nb.pathMTU != 0 && nb.pathMTU < nb.link.MTU && size > nb.maxPacket()
	return narrow && e.now-nb.surveyedAt > pathMTULife
}

func (e *Engine) startSurvey(nb *neighbor) *survey {
	if nb.survey == nil {
		mtu := min(nb.link.MTU, 0xffff)
		nb.survey = &survey{started: e.now, fits: min(smallestMTU, mtu), tooBig: mtu + 1, sizes: []int{mtu}}
		if nb.vlinks.len() > 0 {
			// Streams rely on the present figure, so it may only rise.
			nb.survey.fits = max(nb.survey.fits, min(nb.pathMTU, mtu))
		}
		e.probeRound(nb)
	}
	return nb.survey
}

func (e *Engine) probeRound(nb *neighbor) {
	s := nb.survey
	// A link that has just come up loses the first probes, and a repair may be waiting.
	wait := min(max(minProbeWait, e.now-s.started), probeInterval)
	if s.answered {
		wait = max(minProbeWait, 2*nb.mean)
		s.rounds++
	} else {
		e.sendProbe(nb, nb.link.overIP(), 0)
	}
	if nb.link.Peer {
		for _, size := range s.sizes {
			// Twice, so that one loss is not taken for a limit.
			e.sendProbe(nb, nb.link.overIP(), size)
			e.sendProbe(nb, nb.link.overIP(), size)
		}
	} else {
		e.sendProbe(nb, Native, 0)
	}
	e.after(&s.timer, wait, func() { e.endProbeRound(nb) })
}

func (e *Engine) endProbeRound(nb *neighbor) {
	s := nb.survey
	switch waited := e.now - s.started; {
	case !s.answered && nb.link.Carrier == UDP && waited >= udpPatience:
		e.abandonSurvey(nb)
	case !s.answered && nb.link.Carrier != UDP && waited >= surveyPatience:
		nb.shunnedUntil = e.now + shunTime
		s.fits = 0
		e.reportSilence(nb, slices.DeleteFunc(slices.Clone(s.parked), func(t *target) bool { return t.parkedOn != s }))
		e.endSurvey(nb, nb.link.overIP())
	case !s.answered:
		e.probeRound(nb)
	case nb.link.Peer && s.narrow(), !nb.link.Peer && s.rounds < nativeRounds:
		e.probeRound(nb)
	default:
		e.endSurvey(nb, nb.link.overIP())
	}
}

// narrow chooses the next sizes to try, and reports false if none is left.
func (s *survey) narrow() bool {
	for _, size := range s.sizes {
		if size > s.fits {
			s.tooBig = min(s.tooBig, size)
		}
	}
	s.sizes = nil
	step := max(1, (s.tooBig-s.fits+sizesPerRound-1)/sizesPerRound)
	for size := s.fits + step; size < s.tooBig; size += step {
		s.sizes = append(s.sizes, size)
	}
	return len(s.sizes) > 0
}

func (e *Engine) sendProbe(nb *neighbor, carrier Carrier, size int) {
	e.transmitPacket(Packet{To: nb.Via, Carrier: carrier, PadTo: size}, e.newProbe(probe{neighbor: nb, carrier: carrier, size: size}))
	nb.lastUsed = e.now
}

func (e *Engine) newProbe(p probe) *scmp.Message {
	e.lastProbe, p.sentAt = max(1, e.lastProbe+1), e.now
	e.probes.put(e.now, e.lastProbe, p)
	m := e.hello()
	m.Reference = e.lastProbe
	return m
}

func (e *Engine) onProbeAck(in *inbound) {
	p, ok := e.probes.get(e.now, in.Reference)
	if ok && p.fanout != nil {
		e.onGroupProbeAck(p, in)
	}
	if p.neighbor == nil || p.neighbor.Link != in.from.Link {
		return
	}
	nb, s := p.neighbor, p.neighbor.survey
	e.answeredBy(nb, in)
	nb.sample(e.now - p.sentAt)
	if p.trial != nil {
		e.carrierAnswered(p, in)
		return
	}
	if s == nil {
		if nb.standbyFor > 0 && nb.needsSurvey() {
			e.startSurvey(nb)
		}
		return
	}
	if s.fits = max(s.fits, p.size); s.fits >= s.tooBig {
		// A late answer shows that the search went too low.
		s.tooBig, s.sizes = min(nb.link.MTU, 0xffff)+1, nil
	}
	switch {
	case p.carrier == Native && in.carrier == Native:
		e.endSurvey(nb, Native)
	case nb.link.Peer && s.fits+1 == s.tooBig:
		e.endSurvey(nb, nb.link.overIP())
	case !s.answered:
		s.answered = true
		e.probeRound(nb)
	}
}

func (e *Engine) endSurvey(nb *neighbor, carrier Carrier) {
	s := nb.survey
	e.stop(&s.timer)
	nb.survey, nb.carrier, nb.guessed = nil, carrier, !s.answered && carrier != Native && s.fits == 0
	if nb.link.Peer {
		nb.pathMTU, nb.surveyedAt = s.fits, e.now
	}
	if nb.everHeard && nb.shunnedUntil <= e.now {
		e.noteNeighbor(slog.LevelInfo, "neighbor answers", nb, "carrier", carrier, "max_packet", nb.maxPacket())
	}
	e.unpark(s.parked, s)
}

func (e *Engine) abandonSurvey(nb *neighbor) {
	s := nb.survey
	nb.survey, nb.shunnedUntil = nil, e.now+shunTime
	for _, t := range s.parked {
		if t.parkedOn == s {
			t.ruleOut(nb.Via, refusal{reason: scmp.RetransTimeout, nextHop: nb.Addr})
		}
	}
	e.unpark(s.parked, s)
}

// answeredBy notes that in answers something that we sent to nb.
func (e *Engine) answeredBy(nb *neighbor, in *inbound) {
	if !nb.is(in.from.Via) {
		e.setAlias(nb, in.from.Via)
		e.heard(nb)
	}
}
