package tunnel

import (
	"crypto/hmac"
	"crypto/sha256"
	"net/netip"
	"slices"
	"time"
)

const (
	rechallengeAfter = 100 * time.Millisecond
	// Two ends that send on different paths would follow each other for ever. So
	// each shuns the path that it left for a random time, and one moves first.
	minShun, shunSpread = 200 * time.Millisecond, time.Second
)

// roaming is where a peer is, and the check that it passes to be somewhere else.
type roaming struct {
	path path
	// checked is where it last showed that it receives.
	checked netip.AddrPort
	// secret makes each address's challenge, so that challenges take no memory
	// and none can push out another. It changes with each check that is passed.
	secret [32]byte

	challenged, left       path
	rechallengeAt, shunEnd time.Duration
}

// token is never 0.
func (r *roaming) token(remote netip.AddrPort) uint64 {
	mac := hmac.New(sha256.New, r.secret[:])
	mac.Write(remote.AppendTo(nil))
	return be.Uint64(mac.Sum(nil)) | 1
}

func (r *roaming) proves(from path, echo uint64) bool {
	return echo != 0 && echo == r.token(from.remote)
}

// challenge returns the token to send in return for size bytes, or 0 for none.
func (p *peer) challenge(now time.Duration, from path, size int) uint64 {
	switch {
	case from == p.path, size < p.noteSize():
		return 0
	case from == p.challenged && now < p.rechallengeAt, from == p.left && now < p.shunEnd:
		return 0
	}
	p.challenged, p.rechallengeAt = from, now+rechallengeAfter
	return p.token(from.remote)
}

// answer sends at most one note, so an address never gets more than came from it.
func (p *peer) answer(now time.Duration, from path, size int, asked note) {
	if challenge := p.challenge(now, from, size); challenge != 0 || asked.challenge != 0 {
		_ = p.sendNote(from, note{p.names(), challenge, asked.challenge})
	}
}

// move sends from now on to a path that has passed the check.
func (p *peer) move(now time.Duration, to path) {
	if to != p.path && p.up {
		p.left, p.shunEnd = p.path, now+minShun+time.Duration(randomUint64()%uint64(shunSpread))
	}
	p.path, p.secret = to, randomSecret()
	if at := slices.Index(p.candidates, to.remote); at >= 0 {
		p.turn = at
	}
	if p.checked == to.remote {
		return
	}
	if rival := p.core.peerAt(to); rival != nil && rival.checked == to.remote {
		rival.checked = netip.AddrPort{}
	}
	p.checked = to.remote
	p.core.reindex()
}
