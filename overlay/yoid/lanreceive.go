package yoid

import (
	"bytes"
	"cmp"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// A cluster's reliable multicast, as a receiver.

const (
	// maxNack is the most pieces that one NACK asks for, and nacksAtOnce how many runs of them are asked for together.
	maxNack, nacksAtOnce = 256, 8
	// maxEarly bounds the pieces, of all senders, that wait for an earlier one.
	maxEarly = 8192
	// longestFrame has the longest header too.
	longestFrame = wire.MaxData + 4*255

	lostOnLAN core.Reason = "not repaired on the LAN"
)

// lanSender is what we have had from one member.
type lanSender struct {
	wire.Member
	heard time.Duration
	// next is the first piece that we lack, and last the highest that we know was sent.
	next, last uint32
	early      map[uint32]wire.Packet
	// partial is the frame so far, and nil until a first piece has come.
	partial []byte
	tries   int
	timer   *timer
}

type lanReceiver struct {
	senders    []*lanSender
	earlyCount int
}

// ahead compares piece numbers, which wrap.
func ahead(a, b uint32) int32 { return int32(a - b) }

func (n *node) receivePacket(from wire.Member, p wire.Packet) {
	if !n.config.lanGroup.IsValid() {
		return
	}
	if p.Kind == wire.Nack {
		n.onNack(p)
		return
	}
	s := n.senderOf(from, p)
	if s.heard = n.now; ahead(p.Number, s.last) > 0 {
		s.last = p.Number
	}
	if ahead(p.Oldest, s.next) > 0 && ahead(s.last+1, p.Oldest) >= 0 {
		n.giveUpUntil(s, p.Oldest)
	}
	if _, have := s.early[p.Number]; p.Kind == wire.Piece && p.Number == s.next {
		n.takePiece(s, p)
	} else if p.Kind == wire.Piece && ahead(p.Number, s.next) > 0 && !have && n.earlyCount < maxEarly {
		p.Data = bytes.Clone(p.Data)
		s.early[p.Number], n.earlyCount = p, n.earlyCount+1
	}
	n.takeEarly(s)
}

// senderOf starts a newcomer at the present. But senders never fall silent, so one that
// is new to a member who has been listening is new altogether, and is taken from its start.
func (n *node) senderOf(from wire.Member, p wire.Packet) *lanSender {
	if i := slices.IndexFunc(n.senders, func(s *lanSender) bool { return s.ID == from.ID }); i >= 0 {
		return n.senders[i]
	}
	if len(n.senders) >= maxNoted {
		idle := slices.MinFunc(n.senders, func(a, b *lanSender) int { return cmp.Compare(a.heard, b.heard) })
		n.stop(&idle.timer)
		n.senders, n.earlyCount = slices.DeleteFunc(n.senders, func(s *lanSender) bool { return s == idle }), n.earlyCount-len(idle.early)
	}
	s := &lanSender{Member: from, next: p.Number, last: p.Number, early: map[uint32]wire.Packet{}}
	if n.now-n.listeningSince > 2*n.lastBeat && p.Oldest == 1 && p.Number <= maxNack {
		s.next = 1
	} else if p.Kind == wire.Heartbeat {
		s.next++
	}
	n.senders = append(n.senders, s)
	return s
}

func (n *node) takePiece(s *lanSender, p wire.Packet) {
	s.next, s.tries = s.next+1, 0
	switch {
	case p.First:
		s.partial = append(make([]byte, 0, len(p.Data)), p.Data...)
	case s.partial != nil && len(s.partial) < longestFrame:
		s.partial = append(s.partial, p.Data...)
	}
	if whole := s.partial; p.Last && whole != nil {
		s.partial = nil
		n.takeFrame(s.Member, nil, true, whole)
	}
}

// takeEarly goes on as far as it can, and then sees to whatever is missing.
func (n *node) takeEarly(s *lanSender) {
	for p, ok := s.early[s.next]; ok; p, ok = s.early[s.next] {
		delete(s.early, s.next)
		n.earlyCount--
		n.takePiece(s, p)
	}
	if ahead(s.last, s.next) < 0 {
		n.stop(&s.timer)
	} else if !s.timer.Running() {
		// Another receiver may ask first, and the repair serves all.
		n.after(&s.timer, n.between(n.nackDelay, 5*n.nackDelay), func() { n.nack(s) })
	}
}

func (n *node) nack(s *lanSender) {
	if s.tries++; s.tries > n.nackTries {
		n.giveUpUntil(s, s.next+s.runFrom(s.next, n.packetsHeld))
		n.takeEarly(s)
		return
	}
	end := s.next + uint32(min(int(ahead(s.last, s.next))+1, n.packetsHeld))
	for at, asked := s.next, 0; ahead(end, at) > 0 && asked < nacksAtOnce; at++ {
		if count := s.runFrom(at, maxNack); count > 0 {
			n.scratch = wire.Packet{Kind: wire.Nack, Number: at, Missing: uint16(count)}.Append(n.appendHop(wire.NextCluster, s.IDP))
			n.env.Out.Send(n.endpoint(s.Name, s.UDP), n.scratch)
			at, asked, n.tally.Control = at+count-1, asked+1, n.tally.Control+1
		}
	}
	n.after(&s.timer, n.nackRetry, func() { n.nack(s) })
}

// runFrom counts the missing pieces in a row.
func (s *lanSender) runFrom(first uint32, most int) (count uint32) {
	for ; count < uint32(most) && ahead(s.last, first+count) >= 0; count++ {
		if _, have := s.early[first+count]; have {
			break
		}
	}
	return count
}

// giveUpUntil skips the pieces before resume that will not come, and has their frames
// replayed by the link between foot and head.
func (n *node) giveUpUntil(s *lanSender, resume uint32) {
	n.tally.Drop(lostOnLAN)
	s.next, s.partial, s.tries = resume, nil, 0
	for number := range s.early {
		if ahead(number, resume) < 0 {
			delete(s.early, number)
			n.earlyCount--
		}
	}
	if l := n.first(toHead); l != nil {
		n.startSync(l)
	} else if l := n.link(s.ID); l.is(toFoot) {
		n.startSync(l)
	}
}
