package gateway

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
)

// Export has the fields of stagent.Export.
type Export struct {
	Group      netip.Addr
	Rate       flowspec.Rate
	To         []netip.Addr
	Allow      []netip.Prefix
	Size       int
	Burst      int
	Recovery   time.Duration
	Precedence uint8
}

const (
	defaultDatagram = 1316
	udpHeaderLen    = 8
	// A stream asks for packets of largestPiece, and settles for smallestPiece.
	largestPiece  = 1500
	smallestPiece = 256
	// narrowPiece is what a path of 1280 bytes leaves inside keyed UDP over IPv6.
	narrowPiece = 1196
	// charged is what policers add to each ST packet.
	charged = 42
)

// Request is the reservation that lets a program send Rate of UDP payload in
// datagrams of Size, even if they are cut for a narrow path.
func (x Export) Request() flowspec.Request {
	datagram := cmp.Or(x.Size, defaultDatagram)
	pieces := (datagram+udpHeaderLen-1)/(narrowPiece-ipHeaderLen) + 1
	cost := float64(datagram+udpHeaderLen+pieces*(ipHeaderLen+charged)) / float64(datagram)
	return flowspec.Request{
		Rate: flowspec.Rate(float64(x.Rate)*cost*largestPiece/(largestPiece+charged)) + 1, Burst: int(float64(x.Burst) * cost),
		Size: largestPiece, MinSize: smallestPiece, Recovery: x.Recovery, Precedence: x.Precedence,
	}
}

func (x Export) allows(addr netip.Addr) bool {
	return len(x.Allow) == 0 || slices.Contains(x.To, addr) || slices.ContainsFunc(x.Allow, func(p netip.Prefix) bool { return p.Contains(addr) })
}
