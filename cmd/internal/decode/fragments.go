package decode

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"time"
)

const (
	// fragmentLife is how long Linux waits for the rest of a datagram.
	fragmentLife = 30 * time.Second
	maxPuzzles   = 256
	maxPieces    = 256
	// maxHeld leaves room for each fragment of the largest datagram to come twice.
	maxHeld = 128 << 10
)

// puzzleKey includes the place, because a router's capture has each fragment coming and going.
type puzzleKey struct {
	place    string
	from, to netip.Addr
	protocol uint8
	id       uint32
}

// puzzle is a datagram of which some fragments have come.
type puzzle struct {
	key puzzleKey
	// seen is where and when the first of them was captured.
	seen Packet
	// pieces are in order of offset.
	pieces []datagram
	held   int
}

func (z *puzzle) add(d datagram) {
	d.payload.data = bytes.Clone(d.payload.data)
	at, _ := slices.BinarySearchFunc(z.pieces, d, func(a, b datagram) int { return cmp.Compare(a.offset, b.offset) })
	z.pieces, z.held = slices.Insert(z.pieces, at, d), z.held+len(d.payload.data)
}

func (z *puzzle) complete() bool {
	end := 0
	for _, piece := range z.pieces {
		if piece.offset > end {
			return false
		}
		if end = max(end, piece.offset+piece.payload.size); !piece.more {
			return true
		}
	}
	return false
}

// join has data up to the first gap, be that a lost fragment or one cut by the snap length.
func (z *puzzle) join() datagram {
	whole := datagram{from: z.key.from, to: z.key.to, protocol: z.key.protocol}
	s := &whole.payload
	for _, piece := range z.pieces {
		if overlap := len(s.data) - piece.offset; overlap >= 0 {
			s.data = append(s.data, piece.payload.from(overlap).data...)
		}
		s.size = max(s.size, piece.offset+piece.payload.size)
	}
	return whole
}

// reassembler holds puzzles, oldest first.
type reassembler []*puzzle

// add returns the puzzle that the fragment completes, if any.
func (r *reassembler) add(key puzzleKey, seen Packet, d datagram) *puzzle {
	at := slices.IndexFunc(*r, func(z *puzzle) bool { return z.key == key })
	if at < 0 {
		at, *r = len(*r), append(*r, &puzzle{key: key, seen: seen})
	}
	z := (*r)[at]
	if len(z.pieces) == maxPieces || z.held > maxHeld {
		return nil
	}
	if z.add(d); !z.complete() {
		return nil
	}
	*r = slices.Delete(*r, at, at+1)
	return z
}

// abandon removes the oldest puzzle if it has waited too long or its room is needed.
func (r *reassembler) abandon(now time.Time, all bool) *puzzle {
	if len(*r) == 0 || !all && len(*r) < maxPuzzles && now.Sub((*r)[0].seen.Time) < fragmentLife {
		return nil
	}
	z := (*r)[0]
	*r = slices.Delete(*r, 0, 1)
	return z
}
