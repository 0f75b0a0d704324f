package delaunay

import (
	"math"
	"math/big"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/st2-net/st2/overlay"
)

func siteOf(p Point) site { return site{int64(p.X), int64(p.Y)} }

// bigBeats compares the signed squares of cosines, which is not how the node does it.
func bigBeats(here, root, p, q site) bool {
	score := func(p, q site) *big.Int {
		d := bigDot(here, root, p)
		return bigMul(bigMul(d, new(big.Int).Abs(d)), bigSquare(here, q))
	}
	order := score(p, q).Cmp(score(q, p))
	return order > 0 || order == 0 && (p[1] > q[1] || p[1] == q[1] && p[0] > q[0])
}

// Points at the corners, edges and middle of a square give the largest products and many
// ties. The squares lie on both sides of each fast path's limit.
func TestPredicatesAgreeWithBigIntegers(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for _, span := range []uint32{4, quarticLimit - 1, quarticLimit, 1<<16 - 1, 1 << 20, quadraticLimit - 1, quadraticLimit, 3 << 30, math.MaxUint32} {
		coordinate := func() uint32 { return []uint32{0, 0, 1, span / 2, span - 1, span, span, r.Uint32N(span)}[r.IntN(8)] }
		point := func() Point { return Point{coordinate(), coordinate()} }
		for range 10_000 {
			checkPredicates(t, point(), point(), point(), point())
		}
	}
}

func checkPredicates(t *testing.T, o, a, b, c Point) {
	so, sa, sb, sc := siteOf(o), siteOf(a), siteOf(b), siteOf(c)
	wrong := ""
	switch {
	case turn(o.to(a), o.to(b)) != bigCross(so, sa, sb).Sign():
		wrong = "turn"
	case acute(o.to(a), o.to(b)) != (bigDot(so, sa, sb).Sign() > 0):
		wrong = "acute"
	case nearer(o, a, b) != (bigSquare(so, sa).Cmp(bigSquare(so, sb)) < 0):
		wrong = "nearer"
	case inCircle(o, a, b, c) != bigEncircled(sa, sb, sc, so):
		wrong = "inCircle"
	case o != a && o != b && o != c && beats(o, a, b, c) != bigBeats(so, sa, sb, sc):
		wrong = "beats"
	default:
		return
	}
	t.Fatalf("%s is wrong for %v %v %v %v", wrong, o, a, b, c)
}

func TestOneUnitDecidesOnTheLargestCircle(t *testing.T) {
	const top = math.MaxUint32
	a, b, c := Point{0, 0}, Point{top, 0}, Point{top, top - 1}
	for p, want := range map[Point]int{{0, top - 2}: 1, {0, top - 1}: 0, {0, top}: -1} {
		if got := inCircle(p, a, b, c); got != want {
			t.Errorf("%v gives %d; want %d", p, got, want)
		}
	}
}

func TestNeighborTest(t *testing.T) {
	for _, c := range []struct {
		name      string
		neighbors []Point
		tested    Point
		want      bool
	}{
		{"our own point", []Point{{110, 100}}, Point{100, 100}, true},
		{"nearer on the ray", []Point{{120, 100}}, Point{110, 100}, true},
		{"farther on the ray", []Point{{120, 100}}, Point{130, 100}, false},
		{"a neighbor's twin", []Point{{120, 100}}, Point{120, 100}, false},
		{"on the opposite ray", []Point{{120, 100}}, Point{10, 100}, true},
		{"one side is empty", []Point{{110, 101}}, Point{900, 100}, true},
		{"the sides are half a turn apart", []Point{{100, 90}, {100, 110}}, Point{900, 100}, true},
		{"the sides are more than that apart", []Point{{99, 90}, {99, 110}}, Point{900, 100}, true},
		{"inside the circle", []Point{{110, 90}, {110, 110}}, Point{119, 100}, true},
		{"on the circle", []Point{{110, 90}, {110, 110}}, Point{120, 100}, true},
		{"outside the circle", []Point{{110, 90}, {110, 110}}, Point{121, 100}, false},
	} {
		table := table{self: peerAt(100, 100)}
		for _, p := range c.neighbors {
			table.neighbors = append(table.neighbors, neighbor{peer: peerAt(p.X, p.Y)})
		}
		if got := table.passes(peer{c.tested, elsewhere}); got != c.want {
			t.Errorf("%s: passes is %v", c.name, got)
		}
	}
}

func TestDerivedPointsAreSpreadOut(t *testing.T) {
	var cells [10][10]int
	for port := range uint16(10_000) {
		p := derivePoint(netip.AddrPortFrom(elsewhere.Addr(), 40_000+port))
		if min(p.X, p.Y) < 2 || max(p.X, p.Y) > 9999 {
			t.Fatalf("%v is out of range", p)
		}
		cells[p.X/1000][p.Y/1000]++
	}
	for x, column := range cells {
		for y, count := range column {
			if count < 60 || count > 140 {
				t.Errorf("the cell %d,%d has %d points where 100 are expected", x, y, count)
			}
		}
	}
}

func TestAddresses(t *testing.T) {
	if p, err := parseAddress("4294967295,7"); err != nil || p != (Point{math.MaxUint32, 7}) || p.address() != "4294967295,7" {
		t.Errorf("got %v, %v", p, err)
	}
	for _, bad := range []overlay.Address{"", "1", "1,", ",1", "1,2,3", "-1,2", "1, 2", "4294967296,1", "0x1,2"} {
		if p, err := parseAddress(bad); err == nil {
			t.Errorf("%q reads as %v", bad, p)
		}
	}
}
