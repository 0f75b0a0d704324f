package gateway

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/st2-net/st2/route"
	"github.com/st2-net/st2/tun"
)

// A socket that is bound or connected has a source address, and Linux sends its
// multicast by the interface that has that address, whatever the routes say. So
// filters on each such interface lead the exported groups back to the device.

// diversion is what has been asked for on one interface.
type diversion struct {
	from   []netip.Addr
	groups []netip.Prefix
	err    error
}

// divert changes only what differs, unless everything is to be done afresh.
func (g *Gateway) divert(device *tun.Device, interfaces []route.Interface, afresh bool) (fault error) {
	was, groups := g.diverted, cover(slices.Collect(maps.Keys(g.exports)))
	g.diverted = map[int]diversion{}
	for _, i := range interfaces {
		d := diversion{groups: groups}
		for _, prefix := range i.Addrs {
			if !prefix.Addr().IsLoopback() {
				d.from = append(d.from, prefix.Addr())
			}
		}
		if i.Index == device.Index() || len(d.from) == 0 || len(groups) == 0 {
			continue
		}
		old := was[i.Index]
		if delete(was, i.Index); afresh || old.err != nil || !slices.Equal(old.from, d.from) || !slices.Equal(old.groups, groups) {
			g.NoteUse(i.Index)
			d.err = device.Divert(i.Index, d.from, groups)
		}
		if g.diverted[i.Index] = d; d.err != nil {
			fault = cmp.Or(fault, fmt.Errorf("senders that bind or connect from %v are not carried, since on %s the agent %w", d.from[0], i.Name, d.err))
		}
	}
	undivert(was)
	return fault
}

func undivert(all map[int]diversion) {
	for index := range all {
		// The interface may have gone.
		_ = tun.Undivert(index)
	}
}

// cover lists the fewest prefixes that hold exactly these groups. Every packet
// that the host sends is compared with each, and groups mostly come in runs.
func cover(groups []netip.Addr) (prefixes []netip.Prefix) {
	slices.SortFunc(groups, netip.Addr.Compare)
	for _, group := range groups {
		next := single(group)
		for len(prefixes) > 0 {
			last, both := prefixes[len(prefixes)-1], netip.PrefixFrom(next.Addr(), next.Bits()-1).Masked()
			if last.Bits() != next.Bits() || !both.Contains(last.Addr()) {
				break
			}
			prefixes, next = prefixes[:len(prefixes)-1], both
		}
		prefixes = append(prefixes, next)
	}
	return prefixes
}
