package tunnel

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/stagent/internal/token"
)

// maxMentioned bounds how many strangers the log mentions.
const maxMentioned = 64

// resetAllowance is 1,000 resets a second, and as many at once.
var resetAllowance = token.NewAllowance(1000*resetLen*8, 1000*resetLen, 0)

// receive takes one datagram, which it may overwrite. If that holds an ST packet
// it returns the packet and its sender. The caller does not hold c.mu.
func (c *core) receive(now time.Duration, from path, datagram []byte, scratch *nonce) (packet []byte, sender *peer) {
	switch {
	case isBare(datagram):
		return c.receiveBare(now, from, datagram)
	case isSealed(datagram):
		return c.receiveSealed(now, from, datagram, scratch)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch size := len(datagram); {
	case size == greetingLen && datagram[0] == typeGreeting:
		c.receiveGreeting(now, from, parseNote(datagram[1:]))
	case size == initiationLen && datagram[0] == typeInitiation:
		c.receiveInitiation(now, from, datagram)
	case size == responseLen && datagram[0] == typeResponse:
		c.receiveResponse(now, from, datagram)
	case size == resetLen && datagram[0] == typeReset:
		c.receiveReset(now, from, be.Uint32(datagram[1:]))
	default:
		c.count(from, dropMalformed)
	}
	return nil, nil
}

func (c *core) receiveBare(now time.Duration, from path, packet []byte) ([]byte, *peer) {
	if p := c.peerAt(from); p != nil && !p.keyed() && p.heardAsUsual(now, from) {
		return packet, p
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	p, neighbors := c.peerAt(from), c.directory.Load().plainByIP[from.remote.Addr()]
	switch {
	case p != nil && p.keyed():
		p.refuse(now, from, dropPlainText)
	case p != nil:
		p.hear(now, from, len(packet), note{})
		return packet, p
	case len(neighbors) > 0:
		// A NAT may have moved one of them to this port. The answer will say which.
		c.drops.add(dropStranger)
		for _, p := range neighbors {
			if challenge := p.challenge(now, from, len(packet)); challenge != 0 {
				_ = p.sendNote(from, note{names: names{from: p.own}, challenge: challenge})
				break
			}
		}
	default:
		c.stranger(from, netip.Addr{}, dropStranger)
	}
	return nil, nil
}

func (c *core) receiveSealed(now time.Duration, from path, datagram []byte, scratch *nonce) ([]byte, *peer) {
	index := be.Uint32(datagram[8:])
	s := c.sessions.get(index)
	if s == nil {
		c.count(from, dropUnknownSession)
		if len(c.directory.Load().byKey) > 0 && c.resets.Take(resetAllowance, now, resetLen) == 0 {
			c.mu.Lock()
			defer c.mu.Unlock()
			c.reply(from, be.AppendUint32([]byte{typeReset}, index))
		}
		return nil, nil
	}
	plaintext, ok := s.open(datagram, scratch)
	if !ok {
		return nil, nil
	}
	p, isNote := s.peer, datagram[0] == typeSealedNote
	if !isNote && s.confirmed.Load() && p.heardAsUsual(now, from) {
		return plaintext, p
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sessions.get(index) != s {
		p.drops.add(dropUnknownSession) // It ended while we waited for the lock.
		return nil, nil
	}
	if !s.confirmed.Load() {
		p.confirm(now, s, from)
	}
	if isNote {
		p.hear(now, from, len(datagram), parseNote(plaintext))
		return nil, nil
	}
	p.hear(now, from, len(datagram), note{})
	return plaintext, p
}

func (c *core) receiveGreeting(now time.Duration, from path, n note) {
	p, named := c.peerAt(from), c.peers[n.from]
	if slices.Contains(c.directory.Load().plainByIP[from.remote.Addr()], named) {
		p = named
	}
	switch {
	case p == nil && (named == nil || !named.keyed()):
		c.stranger(from, n.from, dropStranger)
	case p == nil || p.keyed():
		cmp.Or(p, named).refuse(now, from, dropPlainText)
	case n.to == p.address:
		p.refuse(now, from, dropMisdirected)
	case p == c.peerAt(from) || p.proves(from, n.echo):
		p.hear(now, from, greetingLen, n)
	default:
		// Until it passes the check, the sender is not the peer.
		p.answer(now, from, greetingLen, n)
	}
}

// receiveReset believes no more than that a new handshake is worth trying.
func (c *core) receiveReset(now time.Duration, from path, theirIndex uint32) {
	if p := c.peerAt(from); p != nil && p.session() != nil && p.session().theirIndex == theirIndex {
		p.forgotten = true
		p.advance(now)
	} else if p == nil {
		c.drops.add(dropUnknownSession)
	}
}

func (c *core) peerAt(from path) *peer { return c.directory.Load().byRemote[from.remote] }

// count charges a drop to the peer at that address, if there is one.
func (c *core) count(from path, why drop) {
	if p := c.peerAt(from); p != nil {
		p.drops.add(why)
	} else {
		c.drops.add(why)
	}
}

// stranger counts a datagram from an agent that is not a peer. name is the ST
// address that it gave, if any.
func (c *core) stranger(from path, name netip.Addr, why drop) {
	c.drops.add(why)
	if c.mentioned[from.remote.Addr()] || len(c.mentioned) == maxMentioned {
		return
	}
	c.mentioned[from.remote.Addr()] = true
	address, way := "ADDRESS", "endpoint="+from.remote.String()
	if name.IsValid() {
		address = name.String()
	}
	if why == dropWrongKey {
		way = "key-file=FILE, with a copy of its key"
	}
	c.log.Warn("ignoring UDP from an agent that is not a peer: to let it in, it needs --peer "+address+","+way, "from", from.remote)
}
