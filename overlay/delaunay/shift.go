package delaunay

import "math"

const (
	// In a crowd, a step of one mostly lands on another circle. So the step doubles after
	// every shiftsPerDoubling shifts with no rest between, at most maxDoublings times.
	shiftsPerDoubling = 4
	maxDoublings      = 6
	// After this many draws, the points within reach are likely to be all taken.
	drawsPerReach = 64
)

// shift moves the node to a random free point close by. The table must then be pruned.
func (n *node) shift() {
	reach := int64(1) << min(n.shifts/shiftsPerDoubling, maxDoublings)
	n.shifts++
	for ; ; reach++ {
		for range drawsPerReach {
			if p, free := n.drawPoint(reach); free {
				n.table.self.at = p
				return
			}
		}
	}
}

func (n *node) drawPoint(reach int64) (p Point, free bool) {
	here := n.table.self.at
	x := int64(here.X) + n.Rand.Int64N(2*reach+1) - reach
	y := int64(here.Y) + n.Rand.Int64N(2*reach+1) - reach
	p = Point{uint32(x), uint32(y)}
	return p, min(x, y) >= 0 && max(x, y) <= math.MaxUint32 && p != here && !p.reserved() && !n.table.holds(p)
}
