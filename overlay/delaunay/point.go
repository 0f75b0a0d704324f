package delaunay

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

// Point is a place in the plane. Y points up.
type Point struct{ X, Y uint32 }

// No member takes either of these: 0,0 means "absent" on the wire, and original
// nodes ignore a server that has no point.
var (
	noPoint     = Point{}
	serverPoint = Point{1, 1}
)

// Derived coordinates stay within the default range of original nodes, whose floating
// point is sound there, and above the reserved points.
const derivedFrom, derivedBelow = 2, 10_000

// derivePoint scatters even endpoints that differ by one bit.
func derivePoint(e netip.AddrPort) Point {
	sum := sha256.Sum256(hypercast.AppendEndpoint(nil, e))
	coordinate := func(b []byte) uint32 { return derivedFrom + binary.BigEndian.Uint32(b)%(derivedBelow-derivedFrom) }
	return Point{coordinate(sum[:4]), coordinate(sum[4:])}
}

func (p Point) reserved() bool { return p == noPoint || p == serverPoint }

// above is the order that picks Leaders and breaks ties: by y, then by x.
func (p Point) above(q Point) bool { return p.Y > q.Y || p.Y == q.Y && p.X > q.X }

func (p Point) logical() hypercast.Logical {
	return hypercast.Logical(p.X)<<32 | hypercast.Logical(p.Y)
}

func pointOf(a hypercast.Logical) Point { return Point{uint32(a >> 32), uint32(a)} }

func (p Point) address() overlay.Address { return overlay.Address(fmt.Sprintf("%d,%d", p.X, p.Y)) }

func parseAddress(a overlay.Address) (Point, error) {
	left, right, _ := strings.Cut(string(a), ",")
	x, errX := strconv.ParseUint(left, 10, 32)
	y, errY := strconv.ParseUint(right, 10, 32)
	if errX != nil || errY != nil {
		return noPoint, fmt.Errorf("the address %q is not X,Y with each from 0 to 4294967295", a)
	}
	return Point{uint32(x), uint32(y)}, nil
}

// peer is a node. Its endpoint is its identity, since points move and may coincide.
// The zero peer stands for none.
type peer struct {
	at       Point
	endpoint netip.AddrPort
}

func (p peer) present() bool { return p.at != noPoint }
