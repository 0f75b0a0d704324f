package delaunay

import (
	"cmp"
	"fmt"
	"math"
	"math/big"
	"slices"
)

// The oracle triangulates all points at once, by wrapping triangles around edges. It
// shares no code or type with the node, and its arithmetic is math/big's.

type site [2]int64

// triangulate lists each site's neighbors in order. It fails if the Delaunay
// triangulation is not unique.
func triangulate(sites []site) ([][]int, error) {
	order := make([]int, len(sites))
	for i := range order {
		order[i] = i
	}
	slices.SortFunc(order, func(i, j int) int { return slices.Compare(sites[i][:], sites[j][:]) })
	edges, flat := map[[2]int]bool{}, true
	for k := 1; k < len(order); k++ {
		if sites[order[k-1]] == sites[order[k]] {
			return nil, fmt.Errorf("two members are at %v", sites[order[k]])
		}
		flat = flat && orientation(sites[0], sites[1], sites[k]) == 0
	}
	if flat {
		for k := 1; k < len(order); k++ {
			edges[[2]int{order[k-1], order[k]}] = true
		}
	} else if err := wrap(sites, edges); err != nil {
		return nil, err
	}
	links := make([][]int, len(sites))
	for e := range edges {
		links[e[0]], links[e[1]] = append(links[e[0]], e[1]), append(links[e[1]], e[0])
	}
	for i := range links {
		slices.Sort(links[i])
		links[i] = slices.Compact(links[i])
	}
	return links, nil
}

// wrap starts from a site and its nearest, which are always linked.
func wrap(sites []site, done map[[2]int]bool) error {
	nearest := 1
	for i := 2; i < len(sites); i++ {
		if bigSquare(sites[0], sites[i]).Cmp(bigSquare(sites[0], sites[nearest])) < 0 {
			nearest = i
		}
	}
	for todo := [][2]int{{0, nearest}, {nearest, 0}}; len(todo) > 0; todo = todo[1:] {
		a, b := todo[0][0], todo[0][1]
		if done[todo[0]] {
			continue
		}
		done[todo[0]] = true
		c, tied := apex(sites, a, b)
		if tied {
			return fmt.Errorf("four members are on an empty circle through %v and %v", sites[a], sites[b])
		}
		if c >= 0 {
			done[[2]int{b, c}], done[[2]int{c, a}] = true, true
			todo = append(todo, [2]int{c, b}, [2]int{a, c})
		}
	}
	return nil
}

// apex finds the third corner of the triangle to the left of a→b, or -1.
func apex(sites []site, a, b int) (best int, tied bool) {
	best = -1
	for i, s := range sites {
		if i == a || i == b || orientation(sites[a], sites[b], s) <= 0 {
			continue
		}
		inside := 1
		if best >= 0 {
			inside = encircled(sites[a], sites[b], sites[best], s)
		}
		if inside > 0 {
			best, tied = i, false
		}
		tied = tied || inside == 0
	}
	return best, tied
}

// Floating point is believed only when its result is far beyond any rounding error.
const margin = 1e-12

func offset(from, to site) (x, y float64) { return float64(to[0] - from[0]), float64(to[1] - from[1]) }

func orientation(a, b, c site) int {
	bx, by := offset(a, b)
	cx, cy := offset(a, c)
	if d := bx*cy - by*cx; math.Abs(d) > margin*(math.Abs(bx*cy)+math.Abs(by*cx)) {
		return cmp.Compare(d, 0)
	}
	return bigCross(a, b, c).Sign()
}

func encircled(a, b, c, p site) int {
	ax, ay := offset(p, a)
	bx, by := offset(p, b)
	cx, cy := offset(p, c)
	aa, bb, cc := ax*ax+ay*ay, bx*bx+by*by, cx*cx+cy*cy
	if d := aa*(bx*cy-by*cx) + bb*(cx*ay-cy*ax) + cc*(ax*by-ay*bx); math.Abs(d) > margin*(aa+bb+cc)*(aa+bb+cc) {
		return cmp.Compare(d, 0)
	}
	return bigEncircled(a, b, c, p)
}

func bigMul(a, b *big.Int) *big.Int { return new(big.Int).Mul(a, b) }

func bigProduct(a, b int64) *big.Int { return bigMul(big.NewInt(a), big.NewInt(b)) }

func bigCross(o, a, b site) *big.Int {
	return new(big.Int).Sub(bigProduct(a[0]-o[0], b[1]-o[1]), bigProduct(a[1]-o[1], b[0]-o[0]))
}

func bigDot(o, a, b site) *big.Int {
	return new(big.Int).Add(bigProduct(a[0]-o[0], b[0]-o[0]), bigProduct(a[1]-o[1], b[1]-o[1]))
}

func bigSquare(o, a site) *big.Int { return bigDot(o, a, a) }

func bigEncircled(a, b, c, p site) int {
	sum := bigMul(bigSquare(p, a), bigCross(p, b, c))
	sum.Add(sum, bigMul(bigSquare(p, b), bigCross(p, c, a)))
	return sum.Add(sum, bigMul(bigSquare(p, c), bigCross(p, a, b))).Sign()
}
