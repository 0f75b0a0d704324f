package yoid

import (
	"bytes"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

// Handing frames to the application. Its queue drops what does not fit, and more than would
// fit can be on its way when Pushback is cleared, so stream frames wait here for room.

const (
	// applicationRoom is well within what the application's queue holds.
	applicationRoom = 1 << 20
	// maxParcels is in bytes. It is beyond what a filled hole and a few neighbors' socket buffers release at once.
	maxParcels = 32 << 20
)

// parcel is a stream frame's payload, and how many bytes of its flow were lost just before.
type parcel struct {
	from    overlay.Address
	payload []byte
	lost    uint64
}

func (p parcel) cost() int { return len(p.payload) + frameCost }

type deliveryState struct {
	// unread is set while the application's own queue is full.
	unread      bool
	parcels     []parcel
	parcelBytes int
}

func (n *node) deliverFrame(from overlay.Address, f *frame) {
	switch {
	case len(f.Data) == 0:
	case f.Stream:
		n.deliverStream(parcel{from: from, payload: bytes.Clone(f.Data)})
	default:
		n.deliver(parcel{from: from, payload: f.Data})
	}
}

// deliverStream may keep the payload. It returns the loss that is yet to be reported.
func (n *node) deliverStream(p parcel) (lost uint64) {
	switch {
	case len(n.parcels) == 0 && n.env.Transport.Unread() < applicationRoom:
		n.deliver(p)
	case n.parcelBytes < maxParcels && !n.leaving:
		n.parcels, n.parcelBytes = append(n.parcels, p), n.parcelBytes+p.cost()
	default:
		n.tally.Drop(core.NotRead)
		lost = p.lost + uint64(len(p.payload))
	}
	// An application that has said it is leaving may have stopped reading, and must hold up nobody.
	if !n.unread && !n.leaving && (len(n.parcels) > 0 || n.env.Transport.Unread() >= highWater) {
		n.unread, n.congested = true, true
		n.stop(&n.pollTimer)
	}
	return lost
}

// deliverParcels hands over what there is now room for.
func (n *node) deliverParcels() {
	for len(n.parcels) > 0 && n.env.Transport.Unread() < applicationRoom {
		p := n.parcels[0]
		n.parcels[0], n.parcels, n.parcelBytes = parcel{}, n.parcels[1:], n.parcelBytes-p.cost()
		n.deliver(p)
	}
	n.unread = len(n.parcels) > 0 || n.unread && n.env.Transport.Unread() > lowWater
}

func (n *node) deliver(p parcel) {
	if p.lost > 0 {
		n.env.Transport.Lost(p.from, p.lost)
	}
	n.tally.Delivered++
	n.env.Out.Deliver(p.from, p.payload)
}
