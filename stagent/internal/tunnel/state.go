package tunnel

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/internal/keyfile"
)

const (
	keepaliveEvery = time.Second
	// silenceLimit forgives one lost keepalive.
	silenceLimit = 2500 * time.Millisecond

	rekeyAfter = 2 * time.Minute
	// rekeyGrace is how much longer a responder waits, so that only one side dials.
	rekeyGrace  = 15 * time.Second
	sessionLife = 3 * time.Minute
)

// shell does a peer's I/O. It is called with core.mu held, and never blocks.
type shell interface {
	transmit(to path, datagram []byte) error
	// wake asks for one call of peer.advance, in place of any asked for before.
	wake(after time.Duration)
	// lookUp asks for one call of peer.resolved.
	lookUp()
}

// peer is the protocol's state for one peer.
type peer struct {
	core    *core
	shell   shell
	address netip.Addr
	key     *keyfile.Key
	keyID   keyID

	link  atomic.Pointer[link]
	heard atomic.Int64
	drops drops

	// core.mu guards the rest.
	own, calledAs netip.Addr
	up, retired   bool
	downSince     time.Duration
	tickAt        time.Duration

	// live are the confirmed sessions, oldest first. The older ones still receive.
	live, pending []*session
	dials         []*dial
	runs          []run
	// forgotten is set if the peer says that it no longer has our session.
	forgotten bool

	dialing
	roaming
	reporting
}

// link is what the packet path needs to know of a peer. It never changes.
type link struct {
	// path has no remote address while nothing can be sent.
	path     path
	session  *session
	up       bool
	calledAs netip.Addr
}

func newPeer(c *core, sh shell, config Config, own netip.Addr) *peer {
	p := &peer{core: c, shell: sh, address: config.Address, own: own}
	p.endpoint, p.secret = config.Endpoint, randomSecret()
	if config.Key != nil {
		p.key, p.keyID = new(*config.Key), identify(config.Key)
	}
	p.link.Store(&link{})
	return p
}

func (p *peer) keyed() bool { return p.key != nil }

func (p *peer) names() names { return names{p.own, p.address} }

// heardAsUsual notes a packet that changes nothing else. It needs no lock.
func (p *peer) heardAsUsual(now time.Duration, from path) bool {
	if l := p.link.Load(); !l.up || l.path != from {
		return false
	}
	p.heard.Store(int64(now))
	return true
}

// hear notes a fresh datagram from the peer, and the note that it held, if any.
func (p *peer) hear(now time.Duration, from path, size int, n note) {
	if p.proves(from, n.echo) || from.remote == p.path.remote && !p.path.local.IsValid() {
		p.move(now, from)
	}
	if n.to.IsValid() {
		p.calledAs = n.to
	}
	p.heard.Store(int64(now))
	p.up = p.path.remote.IsValid()
	p.answer(now, from, size, n)
	p.advance(now)
}

// advance does whatever is due, publishes the result and sets the next wake-up.
// Every event ends with it.
func (p *peer) advance(now time.Duration) {
	if p.retired {
		return
	}
	p.expire(now)
	silentAt := time.Duration(p.heard.Load()) + silenceLimit
	if p.up && (now >= silentAt || p.keyed() && p.session() == nil) {
		p.lose(now)
	}
	if now >= p.tickAt {
		// It goes even beside other traffic, which spares each packet a clock reading.
		if p.tickAt = now + keepaliveEvery; p.up {
			_ = p.sendNote(p.path, note{names: p.names()})
		}
	}
	next := min(p.tickAt, p.dialIfDue(now))
	if p.up {
		next = min(next, silentAt)
	}
	p.publish()
	p.report(now)
	p.shell.wake(next - now)
}

func (p *peer) expire(now time.Duration) {
	p.dropDials(func(d *dial) bool { return now-d.born >= handshakeLife })
	p.dropSessions(func(s *session) bool {
		return now-s.born >= sessionLife || now-s.born >= handshakeLife && !s.confirmed.Load()
	})
}

func (p *peer) lose(now time.Duration) {
	p.up, p.downSince = false, now
	if !p.keyed() {
		// A NAT may give its port to someone else.
		p.checked = netip.AddrPort{}
		p.core.reindex()
	}
}

func (p *peer) needsRekey(now time.Duration) bool {
	s := p.session()
	if s == nil {
		return false
	}
	due := s.born + rekeyAfter
	if s.run != 0 {
		due += rekeyGrace
	}
	return p.forgotten || now >= due
}

// publish shows the packet path the present state. A peer that dialed in and
// fell silent is sent nothing: its address may be someone else's by now, and if
// it still hears us, silence is what makes it dial again.
func (p *peer) publish() {
	l := link{session: p.session(), up: p.up, calledAs: p.calledAs}
	if p.up || p.endpoint != "" {
		l.path = p.path
	}
	if l != *p.link.Load() {
		p.link.Store(new(l))
	}
}

func (p *peer) noteSize() int {
	if p.keyed() {
		return sealedOverhead + noteLen
	}
	return greetingLen
}

// sendNote needs a session if the peer is keyed.
func (p *peer) sendNote(to path, n note) error {
	if !p.keyed() {
		return p.shell.transmit(to, n.append([]byte{typeGreeting}))
	}
	datagram := make([]byte, p.noteSize())
	n.append(datagram[:sealedHeaderLen])
	p.session().seal(typeSealedNote, datagram, &p.core.scratch)
	return p.shell.transmit(to, datagram)
}
