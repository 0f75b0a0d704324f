package tunnel

import (
	"fmt"
	"net/netip"
	"time"
)

// Status is the state of the link to a peer.
type Status struct {
	// Remote is where packets are sent now, and unset if there is no such place.
	Remote netip.AddrPort
	// Connected is set while the peer is heard from, and can be sent to.
	Connected bool
	// Cause says why it is not connected, and what to do about it.
	Cause string
	// CalledAs is the ST address by which the peer knows us, once it has said.
	CalledAs netip.Addr
	// Overhead is the bytes that IP, UDP and the carrier add to each ST packet.
	// Without a Remote it is the figure for IPv6.
	Overhead int
	// Drops counts the datagrams that were not taken, by reason.
	Drops map[string]uint64
}

const (
	udpOverIPv4, udpOverIPv6 = 20 + 8, 40 + 8

	// clueLife outlasts the gaps between a peer's retries.
	clueLife = 5 * time.Second
)

// trouble is a kind of Cause.
type trouble uint8

const (
	troubleNone trouble = iota
	troubleSilence
	troubleLookup
	troubleSend
	// troubleClue has the clue's drop added to it.
	troubleClue
)

// reporting is what has been said about a peer.
type reporting struct {
	shown link
	cause string
	// logged has a bit for each trouble mentioned since the link was last up.
	logged uint32

	// clue is a datagram that hints at why the link is down. Anyone can forge
	// one, so it decides nothing but the wording.
	clue     drop
	clueFrom netip.Addr
	clueEnd  time.Duration
}

// refuse counts a datagram that suggests a fault in the configuration.
func (p *peer) refuse(now time.Duration, from path, why drop) {
	p.drops.add(why)
	switch {
	case p.up:
	case now >= p.clueEnd:
		p.clue, p.clueFrom, p.clueEnd = why, from.remote.Addr(), now+clueLife
		p.advance(now)
	case why == p.clue:
		p.clueEnd = now + clueLife
	}
}

var clueCauses = map[drop]string{
	dropWrongKey:      "its handshakes from %v fail: wrong key; copy the same key file to both ends",
	dropPlainText:     "it sends plain text from %v, but has a key here: give it the same key-file",
	dropUnexpectedKey: "it dials with a key from %v, but has none here: add key-file, with a copy of its key",
	dropMisdirected:   "what comes from %v is our own, or meant for another agent: check the peer's address and endpoint at both ends",
}

func (p *peer) diagnose(now time.Duration) (trouble, string) {
	switch {
	case p.up:
		return troubleNone, ""
	case now < p.clueEnd:
		return troubleClue + trouble(p.clue), fmt.Sprintf(clueCauses[p.clue], p.clueFrom)
	case p.endpoint == "":
		return troubleNone, "waiting for it to dial in: it needs this agent's UDP address as its endpoint, and the same key"
	case p.lookupErr != nil:
		return troubleLookup, p.lookupErr.Error()
	case len(p.candidates) == 0:
		return troubleNone, "looking up " + p.endpoint
	case p.unsent >= len(p.candidates):
		return troubleSend, fmt.Sprintf("cannot send to %s (%v): check this host's routes and firewall", p.endpoint, p.sendErr)
	}
	kind, knowsUs := troubleSilence, "with an endpoint at our public IP address"
	if now-p.downSince < silenceLimit {
		kind = troubleNone
	}
	if p.keyed() {
		knowsUs = "with the same key"
	}
	return kind, fmt.Sprintf("no answer from %s: check that an agent listens there, that UDP gets through, and that it has us as a peer %s", p.endpoint, knowsUs)
}

// report tells the log and the agent what has changed.
func (p *peer) report(now time.Duration) {
	was, is := p.shown, *p.link.Load()
	is.session, is.path.local = nil, netip.Addr{}
	kind, cause := p.diagnose(now)
	switch log := p.core.log; {
	case is.up && !was.up:
		p.logged, p.clueEnd = 0, 0
		log.Info("UDP peer connected", "peer", p.address, "remote", is.path.remote, "encrypted", p.keyed())
	case is.up && is.path != was.path:
		log.Info("UDP peer moved", "peer", p.address, "remote", is.path.remote, "from", was.path.remote)
	case was.up && !is.up:
		p.logged = 1<<kind | 1<<troubleSilence
		log.Warn("UDP peer lost", "peer", p.address, "cause", cause)
	case kind != troubleNone && p.logged&(1<<kind) == 0:
		p.logged |= 1 << kind
		log.Warn("UDP peer not connected", "peer", p.address, "cause", cause)
	}
	if is != was || cause != p.cause {
		p.shown, p.cause = is, cause
		select {
		case p.core.changed <- struct{}{}:
		default:
		}
	}
}

func (p *peer) status() Status {
	s := Status{Remote: p.shown.path.remote, Connected: p.shown.up, Cause: p.cause, CalledAs: p.shown.calledAs, Overhead: udpOverIPv6, Drops: p.drops.byName()}
	if s.Remote.Addr().Is4() {
		s.Overhead = udpOverIPv4
	}
	if p.keyed() {
		s.Overhead += sealedOverhead
	}
	return s
}
