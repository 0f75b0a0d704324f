package hypercube

import (
	"math/bits"
	"strconv"
)

// index is a position in Gray order. It is what the wire carries, and what "higher"
// and "lower" compare. Labels serve only to say who is next to whom.
type index uint32

const (
	dimensions = 31
	// noIndex is the address of a node that has none. It is above every other.
	noIndex index = 1<<dimensions - 1
)

func (i index) String() string { return strconv.FormatUint(uint64(i), 10) }

// label is the corner of the cube that i stands on.
func (i index) label() uint32 { return uint32(i ^ i>>1) }

// across gives the neighbor whose label differs in bit d. Each bit of an index is the
// parity of the label's bits from there up, so bit d and all below it change.
func (i index) across(d int) index { return i ^ (2<<d - 1) }

// dimensionTo gives the bit in which the labels differ, if i and j are neighbors.
func (i index) dimensionTo(j index) (d int, ok bool) {
	differ := i.label() ^ j.label()
	return bits.TrailingZeros32(differ), i < noIndex && j < noIndex && bits.OnesCount32(differ) == 1
}

// parent is the next node from i toward root, which is its own parent. The choice of
// bit keeps the path at or below the higher of the two, and so inside a compact cube.
func (i index) parent(root index) index {
	differ := i.label() ^ root.label()
	switch {
	case i < root:
		return i.across(bits.TrailingZeros32(differ))
	case i > root:
		return i.across(bits.Len32(differ) - 1)
	}
	return i
}
