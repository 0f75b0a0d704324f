package client

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// Options describe a stream to open.
type Options struct {
	// Targets are the first targets. More can be added later.
	Targets []Target
	// Routes are source routes, whose parts are followed in order. A target
	// takes its route whenever it is added.
	Routes map[Target][]scmp.SrcRoute
	// Request is the rate and packet size to reserve. With a MinSize, a path
	// with a small MTU gets smaller packets and more of them.
	Request flowspec.Request
	// Paced makes Send wait when it is ahead of the reserved rate, as suits a
	// file. Otherwise the excess is dropped and counted, as suits a live feed.
	Paced bool
	// Over, if set, names the overlay or link that the first hop must take.
	Over string
	// Protocol is the NextPcol, an IP protocol number. Zero means 253.
	Protocol uint8
	// SAP tells targets which program this is.
	SAP uint16
	// UserData, of up to 248 bytes, is shown to each target with the offer.
	UserData []byte

	// PointToPoint promises that there is never more than one target.
	PointToPoint bool
	// NoRecovery has a failure reported, where agents would otherwise repair it.
	NoRecovery bool
	Timestamps Timestamps
	// RecordRoute, of up to 62, is how many agents on each path should add their address.
	RecordRoute int
	// Reverse, if set, makes the stream full duplex: it is reserved from each
	// target back to the origin, for Stream.Receive. Change does not alter it.
	Reverse *flowspec.Request
	// Groups relate the stream to others, and ReverseGroups the streams back.
	Groups, ReverseGroups []Group
}

func (o Options) message() *wire.Message {
	m := &wire.Message{
		Op: wire.Open, Targets: wireTargets(o.Targets, o.Routes), Request: &o.Request, Paced: o.Paced, Over: o.Over,
		Protocol: cmp.Or(o.Protocol, defaultProtocol), SAP: o.SAP, UserData: o.UserData,
		Options: uint8(o.Timestamps), RecordRoute: o.RecordRoute, Reverse: o.Reverse,
		Groups: wireGroups(o.Groups), ReverseGroups: wireGroups(o.ReverseGroups),
	}
	if o.PointToPoint {
		m.Options |= scmp.OptPTP
	}
	if o.NoRecovery {
		m.Options |= scmp.OptNoRecovery
	}
	return m
}

// Timestamps is an origin's proposal or a target's answer (TSP and TSR in
// RFC 1190). The zero value says nothing, and an origin then sends none.
type Timestamps uint8

const (
	// TimestampsNever is an origin that has none, or a target that forbids them.
	TimestampsNever Timestamps = iota + 1
	// TimestampsAlways is an origin that always sends them, or a target that requires them.
	TimestampsAlways
	// TimestampsOptional is an origin that sends them while some target requires
	// them, or a target that takes packets either way.
	TimestampsOptional
)

func (t Timestamps) check() error {
	if t > TimestampsOptional {
		return fmt.Errorf("there is no timestamp mode %d: use one of the Timestamps constants", t)
	}
	return nil
}

// ParseRoute reads a source route: hops separated by commas, in order, each as
// loose=ADDR or strict=ADDR for an ST agent, or as ip-loose=ADDR or
// ip-strict=ADDR for an IP router on the way to a peer.
func ParseRoute(text string) (route []scmp.SrcRoute, err error) {
	for hop := range strings.SplitSeq(text, ",") {
		key, value, _ := strings.Cut(hop, "=")
		manner, isIP := strings.CutPrefix(key, "ip-")
		addr, err := netip.ParseAddr(value)
		if manner != "loose" && manner != "strict" || err != nil {
			return nil, fmt.Errorf("%q is not a hop of a source route: write loose=ADDR, strict=ADDR, ip-loose=ADDR or ip-strict=ADDR", hop)
		}
		part := scmp.SrcRoute{IP: isIP, Strict: manner == "strict", Hops: []netip.Addr{addr}}
		if last := len(route) - 1; last >= 0 && route[last].IP == part.IP && route[last].Strict == part.Strict {
			route[last].Hops = append(route[last].Hops, addr)
		} else {
			route = append(route, part)
		}
	}
	if err := wire.CheckRoutes(route); err != nil {
		return nil, err
	}
	return route, nil
}
