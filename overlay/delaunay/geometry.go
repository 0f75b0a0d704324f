package delaunay

import "cmp"

// Every predicate here is exact. Two members that rounded differently would disagree
// about an edge for ever.

// vector is the difference of two points, so each part has 32 bits and a sign.
type vector struct{ x, y int64 }

// While all parts are below these, an int64 holds a sum of products of two, or of four.
const (
	quadraticLimit = 1 << 31
	quarticLimit   = 1 << 14
)

func (p Point) to(q Point) vector { return vector{int64(q.X) - int64(p.X), int64(q.Y) - int64(p.Y)} }

// size is below a power of two exactly when both parts are.
func (u vector) size() int64 { return max(u.x, -u.x) | max(u.y, -u.y) }

func (u vector) cross(v vector) int64 { return u.x*v.y - u.y*v.x }
func (u vector) dot(v vector) int64   { return u.x*v.x + u.y*v.y }

func (u vector) wideCross(v vector) wide { return product(u.x, v.y).minus(product(u.y, v.x)) }
func (u vector) wideDot(v vector) wide   { return product(u.x, v.x).plus(product(u.y, v.y)) }

// turn is 1 if v is counter-clockwise of u, -1 if it is clockwise, and 0 on one line.
func turn(u, v vector) int {
	if u.size()|v.size() < quadraticLimit {
		return cmp.Compare(u.cross(v), 0)
	}
	return u.wideCross(v).sign()
}

// acute reports whether u and v are less than a right angle apart.
func acute(u, v vector) bool {
	if u.size()|v.size() < quadraticLimit {
		return u.dot(v) > 0
	}
	return u.wideDot(v).sign() > 0
}

// nearer reports whether p is strictly nearer to target than q is.
func nearer(target, p, q Point) bool {
	u, v := target.to(p), target.to(q)
	if u.size()|v.size() < quadraticLimit {
		return u.dot(u) < v.dot(v)
	}
	return u.wideDot(u).minus(v.wideDot(v)).sign() < 0
}

// inCircle is 1 if p is inside the circle through i, j and k, 0 if it is on it, and
// -1 if it is outside. The three must be in counter-clockwise order.
func inCircle(p, i, j, k Point) int {
	a, b, c := p.to(i), p.to(j), p.to(k)
	if a.size()|b.size()|c.size() < quarticLimit {
		return cmp.Compare(a.dot(a)*b.cross(c)+b.dot(b)*c.cross(a)+c.dot(c)*a.cross(b), 0)
	}
	term := func(u, v, w vector) wide { return u.wideDot(u).times(v.wideCross(w)) }
	return term(a, b, c).plus(term(b, c, a)).plus(term(c, a, b)).sign()
}

// compareAngles is negative if p makes a smaller angle with u than q does, and 0 if
// the angles are equal.
//
// (u·p, |u×p|) points at p's angle from u, folded into the upper half plane. So the
// turn from one such vector to the other decides, except between 0° and 180°.
func compareAngles(u, p, q vector) int {
	var order int
	if u.size()|p.size()|q.size() < quarticLimit {
		offP, offQ := u.cross(p), u.cross(q)
		order = cmp.Compare(max(offP, -offP)*u.dot(q), max(offQ, -offQ)*u.dot(p))
	} else {
		order = u.wideCross(p).abs().times(u.wideDot(q)).minus(u.wideCross(q).abs().times(u.wideDot(p))).sign()
	}
	switch {
	case order != 0 || acute(u, p) == acute(u, q):
		return order
	case acute(u, p):
		return -1
	}
	return 1
}

// beats is compass routing's choice: seen from here, is p a better way to root than q?
// Original nodes drop data from any other parent, so the tie-break is theirs too.
func beats(here, root, p, q Point) bool {
	order := compareAngles(here.to(root), here.to(p), here.to(q))
	return order < 0 || order == 0 && p.above(q)
}
