package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// The Hop Count (YDP 4, 5.4).

// expiriesForLoop is how many sources' frames must expire here before a loop is suspected.
const expiriesForLoop = 3

type expiryState struct {
	expiries []sighting
	// raisedAt is when our Hop Count last grew, and pause runs after an expiry at its top.
	raisedAt time.Duration
	pause    *timer
}

func (n *node) countHop(in *arrival) bool {
	if in.Hops > 1 {
		in.Hops--
		return true
	}
	n.tally.Drop(core.HopLimit)
	if in.source.Known() && !isError(&in.Frame) && n.mayComplain(in.source.ID, wire.HopCountExpired) {
		n.sendFrameTo(in.source, n.controlFrame(&wire.Control{Type: wire.HopCountExpired}))
		n.expiries = append(slices.DeleteFunc(n.expiries, func(s sighting) bool {
			return s.id == in.source.ID || n.now-s.at > n.expiryWindow
		}), sighting{in.source.ID, n.now})
	}
	if len(n.expiries) >= expiriesForLoop {
		n.expiries = nil
		n.checkForLoop()
	}
	return false
}

// onExpiry doubles once for each round of errors, since many members may report one frame.
func (n *node) onExpiry() {
	switch {
	case n.raisedAt != 0 && n.now-n.raisedAt < n.errorGap/2:
	case n.hops == maxHops:
		n.after(&n.pause, n.expiryPause, func() {})
	default:
		n.hops, n.raisedAt = uint8(min(2*int(n.hops), maxHops)), n.now
	}
}
