// Package hid manages hop identifiers, the 16-bit labels on ST data packets
// (RFC 1190 section 3.7.4): which are free, how to tell a neighbor so, and the
// table that forwarding looks them up in.
package hid

import (
	"math/bits"

	"github.com/st2-net/st2/scmp"
)

// First is the lowest HID that a stream may have.
const First = 4

const (
	space = 1 << 16
	// hintBits is the length of the masks that we send (section 4.3).
	hintBits = 64
	// hintAlign is the boundary on which a mask starts (section 4.2.2.4).
	hintAlign = 32
)

// Pool records which identifiers from First up are taken. The zero Pool has
// all of them free. It is not safe for concurrent use.
type Pool struct {
	taken [space / 64]uint64
	count int
}

// Len is the number of identifiers taken.
func (p *Pool) Len() int { return p.count }

func (p *Pool) isFree(id uint16) bool { return id >= First && p.taken[id/64]&(1<<(id%64)) == 0 }

// Take claims id, and reports false if it is reserved or already taken.
func (p *Pool) Take(id uint16) bool {
	if !p.isFree(id) {
		return false
	}
	p.taken[id/64] |= 1 << (id % 64)
	p.count++
	return true
}

// TakeFrom claims the first free identifier at or after start, wrapping
// around. It reports false if there is none.
func (p *Pool) TakeFrom(start uint16) (uint16, bool) {
	if p.count == space-First {
		return 0, false
	}
	for id := start; ; {
		id = max(id, First)
		if free := ^p.taken[id/64] >> (id % 64); free != 0 {
			id += uint16(bits.TrailingZeros64(free))
			return id, p.Take(id)
		}
		id = id&^63 + 64
	}
}

// Release frees id if it is taken.
func (p *Pool) Release(id uint16) {
	if id >= First && !p.isFree(id) {
		p.taken[id/64] &^= 1 << (id % 64)
		p.count--
	}
}

// Hint lists the free identifiers around base, for a HID-REJECT or HID-APPROVE.
func (p *Pool) Hint(base uint16) scmp.FreeHIDs {
	mask := make([]byte, hintBits/8)
	for bit := range hintBits {
		if id := maskStart(base) + bit; id < space && p.isFree(uint16(id)) {
			mask[bit/8] |= 0x80 >> (bit % 8)
		}
	}
	return scmp.FreeHIDs{Base: base, Mask: mask}
}

// Choose returns the lowest usable HID that every hint marks as free.
func Choose(hints []scmp.FreeHIDs, usable func(uint16) bool) (uint16, bool) {
	if len(hints) == 0 {
		return 0, false
	}
	start := maskStart(hints[0].Base)
	for id := max(start, First); id < min(start+8*len(hints[0].Mask), space); id++ {
		if offeredByAll(hints, id) && usable(uint16(id)) {
			return uint16(id), true
		}
	}
	return 0, false
}

func offeredByAll(hints []scmp.FreeHIDs, id int) bool {
	for _, hint := range hints {
		bit := id - maskStart(hint.Base)
		if bit < 0 || bit >= 8*len(hint.Mask) || hint.Mask[bit/8]&(0x80>>(bit%8)) == 0 {
			return false
		}
	}
	return true
}

func maskStart(base uint16) int { return int(base) &^ (hintAlign - 1) }
