package delaunay

import "math/bits"

// wide is a 192-bit integer in two's complement, low word first. The largest value
// that the geometry makes is below 2^132, so nothing overflows.
type wide [3]uint64

func widen(v int64) wide { return wide{uint64(v), uint64(v >> 63), uint64(v >> 63)} }

func product(a, b int64) wide { return widen(a).times(widen(b)) }

func (a wide) plus(b wide) wide {
	low, carry := bits.Add64(a[0], b[0], 0)
	middle, carry := bits.Add64(a[1], b[1], carry)
	return wide{low, middle, a[2] + b[2] + carry}
}

func (a wide) minus(b wide) wide {
	low, borrow := bits.Sub64(a[0], b[0], 0)
	middle, borrow := bits.Sub64(a[1], b[1], borrow)
	return wide{low, middle, a[2] - b[2] - borrow}
}

// times works modulo 2^192, where signs need no care.
func (a wide) times(b wide) wide {
	high00, low00 := bits.Mul64(a[0], b[0])
	high01, low01 := bits.Mul64(a[0], b[1])
	high10, low10 := bits.Mul64(a[1], b[0])
	top := a[0]*b[2] + a[1]*b[1] + a[2]*b[0]
	return wide{low00, high00, top}.plus(wide{0, low01, high01}).plus(wide{0, low10, high10})
}

func (a wide) sign() int {
	switch {
	case int64(a[2]) < 0:
		return -1
	case a == wide{}:
		return 0
	}
	return 1
}

func (a wide) abs() wide {
	if a.sign() < 0 {
		return wide{}.minus(a)
	}
	return a
}
