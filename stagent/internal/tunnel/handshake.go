package tunnel

import (
	"bytes"
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"net/netip"
	"slices"
	"time"

	"github.com/flynn/noise"

	"github.com/st2-net/st2/internal/keyfile"
)

const (
	prologue = "st2 udp 1"

	// handshakeLife is how long each side waits for the other's next message.
	handshakeLife = 5 * time.Second
	// maxOverlap is how many handshakes one dialer may have under way. A round
	// trip can outlast several retries.
	maxOverlap = 8
	// maxForgeries bounds the Diffie-Hellman work that one initiation can cost us.
	maxForgeries = 16
	// maxSessions leaves room for a rekey in which both sides dial.
	maxSessions = 4
)

var suite = noise.NewCipherSuite(noise.DH25519, noise.CipherAESGCM, noise.HashSHA256)

// keyID names a key without revealing it, like a PSK identity in TLS. With it an
// initiation costs one trial, however many keys there are.
type keyID [8]byte

func identify(key *keyfile.Key) keyID {
	mac := hmac.New(sha256.New, key[:])
	mac.Write([]byte(prologue + " key id"))
	return keyID(mac.Sum(nil))
}

// newHandshake starts Noise_NNpsk0_25519_AESGCM_SHA256.
func newHandshake(key *keyfile.Key, header []byte, ephemeral [32]byte, initiator bool) *noise.HandshakeState {
	// It fails only for a key of the wrong length.
	state, _ := noise.NewHandshakeState(noise.Config{
		CipherSuite:  suite,
		Pattern:      noise.HandshakeNN,
		Initiator:    initiator,
		Prologue:     append([]byte(prologue), header...),
		PresharedKey: key[:],
		Random:       bytes.NewReader(ephemeral[:]),
	})
	return state
}

// dial is an initiation that we sent.
type dial struct {
	peer      *peer
	header    initiationHeader
	serial    uint64
	ephemeral [32]byte
	path      path
	born      time.Duration
	forgeries int
	// overtaken is set, and the ephemeral key erased, once another has succeeded.
	overtaken bool
}

// start gives the same result each time. A forged response can spoil a Noise
// state, so each response gets a new one.
func (d *dial) start() (*noise.HandshakeState, []byte) {
	header := d.header.bytes()
	state := newHandshake(d.peer.key, header, d.ephemeral, true)
	// A first message has no input that could make it fail.
	initiation, _, _, _ := state.WriteMessage(header, be.AppendUint64(be.AppendUint64(nil, d.peer.core.run), d.serial))
	return state, initiation
}

func (p *peer) initiate(now time.Duration, to path) error {
	c := p.core
	if len(p.dials) == maxOverlap {
		oldest := p.dials[0]
		p.dropDials(func(d *dial) bool { return d == oldest })
	}
	c.dialed++
	d := &dial{peer: p, header: initiationHeader{c.freeIndex(), p.names(), p.keyID}, serial: c.dialed, ephemeral: randomSecret(), path: to, born: now}
	p.dials, c.dials[d.header.index] = append(p.dials, d), d
	_, initiation := d.start()
	return p.shell.transmit(to, initiation)
}

// receiveInitiation answers, but changes nothing that a live session depends on:
// only the dialer's next packet shows that this is no replay.
func (c *core) receiveInitiation(now time.Duration, from path, datagram []byte) {
	header := parseInitiationHeader(datagram)
	p := c.dialer(now, from, header)
	if p == nil {
		return
	}
	state := newHandshake(p.key, datagram[:initiationHeaderLen], randomSecret(), false)
	payload, _, _, err := state.ReadMessage(nil, datagram[initiationHeaderLen:])
	if err != nil {
		p.drops.add(dropAltered)
		return
	}
	run, serial := be.Uint64(payload), be.Uint64(payload[8:])
	// What is addressed to one of our peers is our own, or was diverted from that peer.
	if c.peers[header.to] != nil {
		p.refuse(now, from, dropMisdirected)
		return
	}
	if p.isOtherThan(header.from, run) {
		c.stranger(from, header.from, dropWrongKey)
		return
	}
	if !p.admitInitiation(now, run, serial) {
		return
	}
	index := c.freeIndex()
	response, theirs, ours, err := state.WriteMessage(be.AppendUint32([]byte{typeResponse}, header.index), p.names().append(be.AppendUint32(nil, index)))
	if err != nil {
		p.drops.add(dropMalformed)
		return
	}
	s := &session{
		peer: p, index: index, theirIndex: header.index, sealer: transportCipher(ours), opener: transportCipher(theirs),
		born: now, path: from, names: header.names, run: run,
	}
	p.pending = append(p.pending, s)
	c.sessions.add(s)
	_ = p.shell.transmit(from, response)
}

// dialer finds the peer whose key an initiation claims, or counts it as dropped.
func (c *core) dialer(now time.Duration, from path, header initiationHeader) *peer {
	holders, named := c.directory.Load().byKey[header.key], c.peers[header.from]
	switch suspect := cmp.Or(named, c.peerAt(from)); {
	case named != nil && named.keyed() && named.keyID == header.key:
		return named
	case len(holders) == 1:
		return holders[0]
	case suspect == nil, named == nil && len(holders) > 1:
		c.stranger(from, header.from, dropWrongKey)
	case suspect.keyed():
		suspect.refuse(now, from, dropWrongKey)
	default:
		suspect.refuse(now, from, dropUnexpectedKey)
	}
	return nil
}

// isOtherThan reports whether p is connected under its own name, while a dialer
// with its key is some other agent. The two would take the link from each other.
func (p *peer) isOtherThan(name netip.Addr, run uint64) bool {
	s := p.session()
	return p.up && s != nil && s.names.from == p.address && name != p.address && run != s.run
}

func (c *core) receiveResponse(now time.Duration, from path, datagram []byte) {
	index := be.Uint32(datagram[1:])
	switch d, s := c.dials[index], c.sessions.get(index); {
	case s != nil:
		s.peer.drops.add(dropReplayed)
	case d == nil:
		c.count(from, dropUnknownSession)
	case d.overtaken:
		// This is the ordinary end of a retry on a slow path.
	case d.forgeries == maxForgeries:
		d.peer.drops.add(dropBusy)
	default:
		d.peer.finish(now, from, d, datagram[responseHeaderLen:])
	}
}

func (p *peer) finish(now time.Duration, from path, d *dial, message []byte) {
	state, _ := d.start()
	payload, ours, theirs, err := state.ReadMessage(nil, message)
	if err != nil {
		d.forgeries++
		p.drops.add(dropAltered)
		return
	}
	// Where a key is shared, some other holder of it may have answered.
	named := parseNames(payload[4:])
	if other := p.core.peers[named.from]; p.core.peers[named.to] != nil || other != nil && other != p && other.keyID == p.keyID {
		d.forgeries++
		p.refuse(now, from, dropMisdirected)
		return
	}
	s := &session{
		peer: p, index: d.header.index, theirIndex: be.Uint32(payload), sealer: transportCipher(ours), opener: transportCipher(theirs),
		born: now, path: d.path, names: named,
	}
	for _, d := range p.dials {
		d.overtaken, d.ephemeral = true, [32]byte{}
	}
	p.dropDials(func(other *dial) bool { return other == d })
	p.core.sessions.add(s)
	p.confirm(now, s, from)
	// The responder waits for a packet, so the keepalive is due at once.
	p.tickAt = now
	p.heard.Store(int64(now))
	p.up = true
	p.advance(now)
}

// confirm makes s the session that we send on. from is where the proof came from.
func (p *peer) confirm(now time.Duration, s *session, from path) {
	p.pending = slices.DeleteFunc(p.pending, func(other *session) bool { return other == s })
	if len(p.live) == maxSessions {
		oldest := p.live[0]
		p.dropSessions(func(s *session) bool { return s == oldest })
	}
	p.live, p.calledAs, p.forgotten = append(p.live, s), s.names.to, false
	s.confirmed.Store(true)
	switch {
	case from.remote == s.path.remote:
		p.move(now, from)
	case s.run == 0:
		p.move(now, s.path)
	}
}

// session is the one to send on, or nil.
func (p *peer) session() *session {
	if len(p.live) == 0 {
		return nil
	}
	return p.live[len(p.live)-1]
}

func (p *peer) dropSessions(ended func(*session) bool) {
	remove := func(s *session) bool {
		if !ended(s) {
			return false
		}
		p.core.sessions.remove(s)
		return true
	}
	p.live, p.pending = slices.DeleteFunc(p.live, remove), slices.DeleteFunc(p.pending, remove)
}

func (p *peer) dropDials(ended func(*dial) bool) {
	p.dials = slices.DeleteFunc(p.dials, func(d *dial) bool {
		if !ended(d) {
			return false
		}
		d.ephemeral = [32]byte{}
		delete(p.core.dials, d.header.index)
		return true
	})
}
