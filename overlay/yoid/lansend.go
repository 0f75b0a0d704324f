package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// A cluster's reliable multicast, as a sender: frames are cut into numbered pieces, which
// are paced, kept, and sent again when a receiver asks.

// paceSlack is how far ahead of its rate a sender may be, since timers are coarse.
const paceSlack = 2 * time.Millisecond

type heldPiece struct {
	wire.Packet
	repairedAt time.Duration
}

type lanStream struct {
	// lanLink stands for the group, and has its queue.
	lanLink *link
	// held are the latest pieces, ending with number lastPiece.
	held      []heldPiece
	lastPiece uint32
	// busyUntil is when all that was sent would have gone at the rate. askedAt is the time
	// of the last piece or NACK.
	busyUntil, askedAt   time.Duration
	paceTimer, beatTimer *timer

	// unready are the members that have cleared Ready, and when they last said so.
	unready []sighting
	// lanFull is our own flag, inverted, as we said it at lanFullSaid.
	lanFull     bool
	lanFullSaid time.Duration

	lanReceiver
}

func (n *node) sendOnLAN(f *wire.Frame) {
	f.Ready = !n.lanFull
	n.count(f)
	whole := f.Append(nil)
	room := n.maxDatagram - len(n.appendHop(wire.NextCluster, 0)) - wire.PacketHeaderLen
	for at := 0; at < len(whole); at += room {
		n.lastPiece++
		p := wire.Packet{Kind: wire.Piece, First: at == 0, Last: at+room >= len(whole), Number: n.lastPiece, Data: whole[at:min(at+room, len(whole))]}
		if n.held = append(n.held, heldPiece{Packet: p}); len(n.held) > n.packetsHeld {
			n.held[0], n.held = heldPiece{}, n.held[1:]
		}
		n.sendPacket(p)
	}
	n.askedAt = n.now
	n.beat(n.firstBeat)
}

func (n *node) oldestPiece() uint32 { return n.lastPiece + 1 - uint32(len(n.held)) }

func (n *node) sendPacket(p wire.Packet) {
	p.Oldest = n.oldestPiece()
	n.scratch = p.Append(n.appendHop(wire.NextCluster, 0))
	n.busyUntil = max(n.busyUntil, n.now) + time.Duration(len(n.scratch)+ipAndUDP)*time.Second/time.Duration(n.config.bandwidth)
	n.env.Out.Send(n.config.lanGroup, n.scratch)
}

// beat shows receivers a lost tail, for as long as there are any.
func (n *node) beat(wait time.Duration) {
	n.after(&n.beatTimer, wait, func() {
		if n.isClustered() {
			n.tally.Control++
			n.sendPacket(wire.Packet{Kind: wire.Heartbeat, Number: n.lastPiece})
			n.beat(min(2*wait, n.lastBeat))
		}
	})
}

// mayBeAskedToRepair keeps a member from leaving with the only copy of its last frames.
func (n *node) mayBeAskedToRepair() bool {
	return n.isClustered() && len(n.held) > 0 && n.now-n.askedAt < 3*n.firstBeat+2*n.nackRetry
}

// onNack multicasts the repair, and so only once for all who ask at about the same time.
func (n *node) onNack(p wire.Packet) {
	n.askedAt = n.now
	for i := range min(uint32(p.Missing), maxNack) {
		if at := p.Number + i - n.oldestPiece(); at < uint32(len(n.held)) {
			if h := &n.held[at]; h.repairedAt == 0 || n.now-h.repairedAt >= n.nackRetry/2 {
				h.repairedAt = n.now
				n.sendPacket(h.Packet)
			}
		}
	}
}

func (n *node) lanTakesMore() bool {
	// A member that has died unready must not stop the others for good.
	n.unready = slices.DeleteFunc(n.unready, func(s sighting) bool { return n.now-s.at >= n.dead })
	wait := n.busyUntil - paceSlack - n.now
	if len(n.unready) > 0 || slices.ContainsFunc(n.links, func(l *link) bool { return l.kind == toFoot && l.conn.theyAreFull }) {
		wait = n.ping
	}
	if wait > 0 {
		n.after(&n.paceTimer, wait, func() { n.pump(n.lanLink) })
	}
	return wait <= 0
}

func (n *node) noteLANReadiness(in *arrival) {
	if !in.Stream || in.Ready && len(n.unready) == 0 {
		return
	}
	n.unready = slices.DeleteFunc(n.unready, func(s sighting) bool { return s.id == in.from.ID })
	if in.Ready {
		n.after(&n.paceTimer, 0, func() { n.pump(n.lanLink) })
	} else if len(n.unready) < maxNoted {
		n.unready = append(n.unready, sighting{in.from.ID, n.now})
	}
}

// tellLANReadiness repeats a cleared flag, since the others forget it.
func (n *node) tellLANReadiness() {
	hearsStreams := n.usesLAN() || n.maySendOnLAN() && len(n.senders) > 0 && n.now-n.packetHeard < n.dead
	full := hearsStreams && (n.behind || !n.isReadyFor(n.lanLink))
	if full != n.lanFull || full && n.now-n.lanFullSaid >= n.ping {
		n.lanFull, n.lanFullSaid = full, n.now
		f := n.controlFrame(nil)
		f.Stream = true
		n.sendOnLAN(&f.Frame)
	}
}
