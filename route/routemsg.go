package route

import (
	"hash/maphash"

	"golang.org/x/sys/unix"
)

// rtaNexthopID is RTA_NH_ID, which names a nexthop object.
const rtaNexthopID = 30

var idSeed = maphash.MakeSeed()

// parseRoute decodes an rtmsg, if it is an IPv4 route in the main table that
// applies to every type of service.
//
// A removal is announced by repeating the route, so the id covers all that the
// kernel compares, and nothing that changes unannounced: the state flags of a
// hop, and whatever comes from a nexthop object.
func parseRoute(b []byte) (p prefix, e entry, ok bool) {
	if len(b) < unix.SizeofRtMsg {
		return 0, e, false
	}
	family, bits, tos, table, kind, flags := b[0], b[1], b[3], b[4], b[7], native.Uint32(b[8:])
	if family != unix.AF_INET || bits > 32 || tos != 0 || table != unix.RT_TABLE_MAIN || flags&unix.RTM_F_CLONED != 0 {
		return 0, e, false
	}
	e.unicast = kind == unix.RTN_UNICAST

	var own, path maphash.Hash
	own.SetSeed(idSeed)
	path.SetSeed(idSeed)
	mix(&own, 0, b[5:7]) // protocol and scope
	mix(&path, 0, []byte{kind, byte(flags) & unix.RTNH_F_ONLINK})

	var dst ip4
	var hasObject bool
	single := newHop(0, byte(flags))
	for attr, value := range attributes(b[unix.SizeofRtMsg:]) {
		switch attr {
		case unix.RTA_DST:
			dst = ip4Of(value)
		case unix.RTA_PRIORITY:
			e.metric = uint32Of(value)
		case unix.RTA_PREFSRC:
			e.source = ip4Of(value)
			mix(&own, attr, value)
		case unix.RTA_METRICS:
			e.mtu = parseMTU(value)
			mix(&own, attr, value)
		case rtaNexthopID:
			hasObject = true
			mix(&own, attr, value)
		case unix.RTA_MULTIPATH:
			e.hops = parseMultipath(value, &path)
		default:
			single.set(attr, value, &path)
		}
	}
	if e.hops == nil && single.index != 0 {
		e.hops = []hop{single}
	}
	if e.id = own.Sum64(); !hasObject {
		e.id ^= path.Sum64()
	}
	return prefixOf(dst, int(bits)), e, true
}

func parseMTU(metrics []byte) uint32 {
	for attr, value := range attributes(metrics) {
		if attr == unix.RTAX_MTU {
			return uint32Of(value)
		}
	}
	return 0
}

func parseMultipath(b []byte, id *maphash.Hash) (hops []hop) {
	for nh := range records(b, unix.SizeofRtNexthop) {
		flags := nh[2]
		h := newHop(native.Uint32(nh[4:]), flags)
		mix(id, uint16(flags&unix.RTNH_F_ONLINK), nh[3:unix.SizeofRtNexthop]) // weight and interface
		for attr, value := range attributes(nh[unix.SizeofRtNexthop:]) {
			h.set(attr, value, id)
		}
		hops = append(hops, h)
	}
	return hops
}

// newHop ignores RTNH_F_LINKDOWN. It only repeats the state of the interface,
// which lookups check for themselves, and would outlast the carrier's return.
func newHop(index uint32, flags byte) hop {
	return hop{index: index, unusable: flags&unix.RTNH_F_DEAD != 0}
}

func (h *hop) set(attr uint16, value []byte, id *maphash.Hash) {
	switch attr {
	case unix.RTA_OIF:
		h.index = uint32Of(value)
	case unix.RTA_GATEWAY:
		h.gateway = ip4Of(value)
	case unix.RTA_VIA:
		h.unusable = true // an IPv6 gateway has no ST address
	case unix.RTA_FLOW, unix.RTA_ENCAP, unix.RTA_ENCAP_TYPE:
	default:
		return
	}
	mix(id, attr, value)
}

func mix(h *maphash.Hash, tag uint16, value []byte) {
	// Writing to a Hash cannot fail.
	_ = h.WriteByte(byte(tag))
	_, _ = h.Write(value)
}
