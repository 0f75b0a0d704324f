package yoid

import (
	"bytes"
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// A cluster's reliable multicast, as a receiver.

const (
	// maxNack is the most pieces that one NACK asks for, and nacksAtOnce how many runs of them are asked for together.
	maxNack, nacksAtOnce = 256, 64
	// maxEarly bounds the pieces, of all senders, that wait for an earlier one.
	maxEarly = 8192
	// mostHeld is as many pieces as any sender can be set to keep.
	mostHeld = 1 << 16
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
	// unasked is the first piece that no NACK has dealt with.
	unasked uint32
	early   map[uint32]wire.Packet
	// partial is the frame so far, and nil until a first piece has come.
	partial []byte
	// tries counts the NACKs that have been repeated for next.
	tries                int
	askTimer, retryTimer *timer
}

type lanReceiver struct {
	senders     map[wire.ID]*lanSender
	packetHeard time.Duration
	earlyCount  int
	// behind pauses the senders before they forget a piece that we still need.
	behind bool
	// broken are the senders whose frames we may have missed since the last Sync.
	broken      []wire.ID
	replayTimer *timer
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
	if held := p.Number + 1 - p.Oldest; held > mostHeld {
		n.tally.Drop(core.Malformed)
		return
	}
	s := n.senderOf(from, p)
	if s.heard, n.packetHeard = n.now, n.now; ahead(p.Number, s.last) > 0 {
		s.last = p.Number
	}
	if ahead(p.Oldest, s.next) > 0 {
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
	if s := n.senders[from.ID]; s != nil {
		return s
	}
	if n.senders == nil {
		n.senders = map[wire.ID]*lanSender{}
	} else if len(n.senders) > maxFeet {
		n.forgetIdlestSender()
	}
	s := &lanSender{Member: from, next: p.Number, last: p.Number, early: map[uint32]wire.Packet{}}
	if n.now-n.listeningSince > 2*n.lastBeat && p.Number+1-p.Oldest <= maxNack {
		s.next = p.Oldest
	} else if p.Kind == wire.Heartbeat {
		s.next++
	}
	if s.unasked, n.senders[s.ID] = s.next, s; s.next != 1 {
		n.replayLater(s.ID)
	}
	return s
}

func (n *node) forgetIdlestSender() {
	idle := slices.MinFunc(slices.Collect(maps.Values(n.senders)), func(a, b *lanSender) int {
		return cmp.Or(cmp.Compare(a.heard, b.heard), a.Compare(b.ID))
	})
	n.stop(&idle.askTimer)
	n.stop(&idle.retryTimer)
	n.earlyCount -= len(idle.early)
	delete(n.senders, idle.ID)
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
	if behind := n.earlyCount > n.packetsHeld/4; behind != n.behind {
		n.behind, n.congested = behind, true
	}
	if ahead(s.next, s.unasked) > 0 {
		s.unasked = s.next
	}
	switch {
	case ahead(s.last, s.next) < 0:
		n.stop(&s.askTimer)
		n.stop(&s.retryTimer)
	case ahead(s.last, s.unasked) >= 0 && !s.askTimer.Running():
		// Another receiver may ask first, and the repair serves all.
		n.after(&s.askTimer, n.between(n.nackDelay, 5*n.nackDelay), func() { n.askFirstTime(s) })
	}
}

// askFirstTime does not wait on the repair of earlier gaps, or loss would cap the rate.
func (n *node) askFirstTime(s *lanSender) {
	if s.unasked = n.nack(s, s.unasked); !s.retryTimer.Running() {
		n.after(&s.retryTimer, n.nackRetry, func() { n.askAgain(s) })
	}
	n.takeEarly(s)
}

func (n *node) askAgain(s *lanSender) {
	if s.tries++; s.tries > n.nackTries {
		n.giveUpUntil(s, s.next+s.runFrom(s.next, mostHeld))
	} else {
		n.nack(s, s.next)
	}
	n.after(&s.retryTimer, n.nackRetry, func() { n.askAgain(s) })
	n.takeEarly(s)
}

// nack asks for the pieces that are missing from one on, and returns where it stopped.
func (n *node) nack(s *lanSender, at uint32) uint32 {
	for asked := 0; ahead(s.last, at) >= 0 && asked < nacksAtOnce; {
		count := s.runFrom(at, maxNack)
		if count > 0 {
			n.scratch = wire.Packet{Kind: wire.Nack, Number: at, Missing: uint16(count)}.Append(n.appendHop(wire.NextCluster, s.IDP))
			if to := n.endpoint(s.Name, s.UDP); to.IsValid() {
				n.env.Out.Send(to, n.scratch)
			}
			asked, n.tally.Control = asked+1, n.tally.Control+1
		}
		at += max(count, 1)
	}
	return at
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
	if l := n.replayLink(s.ID); l != nil {
		n.startSync(l)
	}
	n.replayLater(s.ID)
}

func (n *node) replayLink(sender wire.ID) *link {
	if l := n.link(sender); l.is(toFoot) {
		return l
	}
	return n.first(toHead)
}

// replayLater has a Sync follow once the head, which may lack the same pieces, has had
// time for its own repairs. It also covers what a Sync that is under way came too early for.
func (n *node) replayLater(sender wire.ID) {
	if !slices.Contains(n.broken, sender) && len(n.broken) <= maxFeet {
		n.broken = append(n.broken, sender)
	}
	if !n.replayTimer.Running() {
		n.after(&n.replayTimer, n.repairTime(), n.replayBroken)
	}
}

func (n *node) repairTime() time.Duration { return time.Duration(n.nackTries+2) * n.nackRetry }

// watchHole covers a hole that no missing piece explains. A sender's queue for the group may
// have outlasted a change of transport, and so start a newcomer earlier than its Sync asked for.
func (n *node) watchHole(fl *flow) {
	if n.replayLink(fl.key.source) != nil {
		was := fl.next
		n.after(&fl.holeTimer, n.repairTime(), func() {
			if len(fl.waiting) > 0 && fl.next == was {
				n.replayLater(fl.key.source)
			}
		})
	}
}

func (n *node) replayBroken() {
	broken, started := n.broken, map[*link]bool{}
	n.broken = nil
	for _, sender := range broken {
		switch l := n.replayLink(sender); {
		case l == nil || started[l]:
		case l.syncTimer.Running():
			n.replayLater(sender)
		default:
			started[l] = true
			n.startSync(l)
		}
	}
}
