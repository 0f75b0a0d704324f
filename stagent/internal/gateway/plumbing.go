package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
	"github.com/st2-net/st2/route"
)

// What the gateway needs of the host: an address on the device, and routes that
// lead the groups there. Operators and network managers remove such things, so
// they are looked at after every change and put back.

const (
	// upkeepInterval catches changes to policy rules, of which there is no news.
	upkeepInterval = 5 * time.Second
	// ownProtocol marks our routes. It is ST's number, and no daemon's.
	ownProtocol = 5
)

// placeholder (RFC 7600) is the device's address unless the agent has one that is on no other.
// Without any, even loose rp_filter drops all that arrives. A copy of another
// interface's would draw in the programs that name that interface by its address.
var placeholder = netip.MustParseAddr("192.0.0.8")

type plumbing struct {
	// address is the agent's own. onDevice is what we have put on the device.
	address  netip.Addr
	onDevice []netip.Addr
	// routed gives the source address of each route that we have added.
	routed     map[netip.Prefix]netip.Addr
	source     netip.Addr
	diverted   map[int]diversion
	lastUpkeep time.Duration
	// filterOfAll is the host's rp_filter as last seen. There is no news of changes.
	filterOfAll string
	// The faults are empty, or sentences that the log has already had.
	deviceFault, membersFault, divertFault string
	routeFaults                            map[netip.Prefix]string
}

// warn logs a fault when it is new.
func (g *Gateway) warn(last *string, err error) {
	if err == nil {
		*last = ""
	} else if *last != err.Error() {
		*last = err.Error()
		g.Log.Warn(*last)
	}
}

// HostChanged follows any change to the host's interfaces, addresses or routes.
func (g *Gateway) HostChanged() {
	const pause = 200 * time.Millisecond
	if !g.idle() {
		g.upkeepDue = min(g.upkeepDue, g.lastUpkeep+pause)
		g.wakeAt(g.upkeepDue)
	}
}

// adopt finds what an earlier agent left on the device.
func (g *Gateway) adopt() {
	g.routed, g.onDevice = map[netip.Prefix]netip.Addr{}, nil
	device := g.device.Load()
	if device == nil {
		return
	}
	// What an interrupted dump misses is only left in place.
	ours := &netlink.Route{LinkIndex: device.Index(), Protocol: ownProtocol}
	routes, _ := netlink.RouteListFiltered(netlink.FAMILY_V4, ours, netlink.RT_FILTER_OIF|netlink.RT_FILTER_PROTOCOL)
	for _, r := range routes {
		g.source = addrOf(r.Src)
		g.routed[prefixOf(r.Dst)] = g.source
	}
	addrs, _ := netlink.AddrList(linkAt(device.Index()), netlink.FAMILY_V4)
	for _, a := range addrs {
		if a.Flags&ownFlag != 0 {
			g.onDevice = append(g.onDevice, addrOf(a.IP))
		}
	}
}

// keepUp sets the filters afresh if asked, since there is no news of their removal.
func (g *Gateway) keepUp(afresh bool) {
	device := g.device.Load()
	if g.lastUpkeep, g.upkeepDue = g.now, g.now+upkeepInterval; device == nil {
		return
	}
	index, interfaces := device.Index(), g.Routes.Interfaces()
	hasAddress := func(i route.Interface) bool {
		return i.Index != index && slices.ContainsFunc(i.Addrs, func(p netip.Prefix) bool { return p.Addr() == g.address })
	}
	var own netip.Addr
	if !g.idle() {
		if own = g.address; !own.IsValid() || slices.ContainsFunc(interfaces, hasAddress) {
			own = placeholder
		}
		g.wakeAt(g.upkeepDue)
	}
	// The new address comes first, since routes go with the last one.
	err := g.addAddress(index, own, interfaces)
	g.keepRoutes(index, cmp.Or(g.address, g.hostAddress(index, interfaces)))
	g.removeAddresses(index, own)
	if len(g.imports) > 0 {
		err = cmp.Or(err, g.relaxFilter())
	}
	g.warn(&g.deviceFault, err)
	g.warn(&g.divertFault, g.divert(device, interfaces, afresh))
	for _, x := range g.exports {
		// An address may have come to this host, or left it.
		g.setReceivers(x)
	}
}

// hostAddress is the source of programs' packets if the agent has no address.
// Receivers may tell senders apart by it, so it stays while the host has it.
// Otherwise one on a link is best, and then one on an interface that is up.
func (g *Gateway) hostAddress(except int, interfaces []route.Interface) netip.Addr {
	was, best := g.source, 0
	g.source = netip.Addr{}
	for _, i := range interfaces {
		for _, prefix := range i.Addrs {
			rank, addr := 1, prefix.Addr()
			switch {
			case i.Index == except || !addr.IsGlobalUnicast():
				continue
			case addr == was:
				rank = 4
			case g.IsLink(i.Index):
				rank = 3
			case i.Up:
				rank = 2
			}
			if rank > best {
				g.source, best = addr, rank
			}
		}
	}
	return g.source
}

// ownFlag tells our address from the operator's. On a /32 it has no other effect.
const ownFlag = unix.IFA_F_NOPREFIXROUTE

func (g *Gateway) addAddress(index int, addr netip.Addr, interfaces []route.Interface) error {
	present := func(i route.Interface) bool { return i.Index == index && slices.Contains(i.Addrs, single(addr)) }
	if !addr.IsValid() || slices.Contains(g.onDevice, addr) && slices.ContainsFunc(interfaces, present) {
		return nil
	}
	request := &netlink.Addr{IPNet: netOf(single(addr)), Flags: ownFlag}
	if addr == placeholder {
		// Nothing then takes it for a source.
		request.Scope = unix.RT_SCOPE_LINK
	}
	switch err := netlink.AddrAdd(linkAt(index), request); {
	case errors.Is(err, unix.EEXIST):
	case err != nil:
		return kernel.Explain(fmt.Sprintf("give the TUN device the address %v", addr), err, "CAP_NET_ADMIN")
	case !slices.Contains(g.onDevice, addr):
		g.onDevice = append(g.onDevice, addr)
	}
	return nil
}

func (g *Gateway) removeAddresses(index int, except netip.Addr) {
	g.onDevice = slices.DeleteFunc(g.onDevice, func(addr netip.Addr) bool {
		if addr != except {
			// It may have gone already.
			_ = netlink.AddrDel(linkAt(index), &netlink.Addr{IPNet: netOf(single(addr))})
		}
		return addr != except
	})
}

func (g *Gateway) keepRoutes(index int, source netip.Addr) {
	was, faults := g.routed, g.routeFaults
	g.routed, g.routeFaults = map[netip.Prefix]netip.Addr{}, map[netip.Prefix]string{}
	keep := func(owner netip.Prefix) {
		var err error
		for _, prefix := range withoutLinkLocal(owner) {
			if old, had := was[prefix]; had && !old.IsValid() && source.IsValid() {
				// With no source to tell it by, it must go before its successor comes.
				_ = netlink.RouteDel(routeTo(index, prefix, old))
			}
			g.routed[prefix] = source
			err = cmp.Or(err, keepRoute(index, prefix, source))
		}
		fault := faults[owner]
		if g.warn(&fault, err); err != nil {
			g.routeFaults[owner] = fault
		}
	}
	for group := range g.exports {
		keep(single(group))
	}
	for _, a := range g.imports {
		keep(a.Prefix)
	}
	for prefix, old := range was {
		if now, kept := g.routed[prefix]; !kept || now != old && old.IsValid() {
			// The kernel has removed it if its source address has gone.
			_ = netlink.RouteDel(routeTo(index, prefix, old))
		}
	}
}

// keepRoute asks before it adds, because asking does not wait for the lock that
// all of the kernel's network configuration shares.
func keepRoute(index int, prefix netip.Prefix, source netip.Addr) error {
	found := lookUp(prefix.Addr())
	if found.LinkIndex == index && prefixOf(found.Dst) == prefix && addrOf(found.Src) == source {
		return nil
	}
	// This form goes ahead of an operator's route for the same prefix, and replaces none.
	if err := netlink.RouteAddEcmp(routeTo(index, prefix, source)); err != nil && !errors.Is(err, unix.EEXIST) {
		return kernel.Explain(fmt.Sprintf("route %v to the TUN device", prefix), err, "CAP_NET_ADMIN")
	}
	found = lookUp(prefix.Addr())
	if found.LinkIndex == index || prefixOf(found.Dst).Bits() > prefix.Bits() {
		return nil
	}
	return misrouted(prefix, found)
}

func misrouted(prefix netip.Prefix, by netlink.Route) error {
	name := "another interface"
	if i, err := net.InterfaceByIndex(by.LinkIndex); err == nil {
		name = i.Name
	}
	return fmt.Errorf("another route or rule sends %v to %s, so programs do not reach the agent: see ip route get %v, and ip rule", prefix, name, prefix.Addr())
}

// lookUp returns the route that the kernel would take, or the zero Route.
func lookUp(dest netip.Addr) netlink.Route {
	if found, err := netlink.RouteGetWithOptions(dest.AsSlice(), &netlink.RouteGetOptions{FIBMatch: true}); err == nil && len(found) > 0 {
		return found[0]
	}
	return netlink.Route{}
}

func routeTo(index int, prefix netip.Prefix, source netip.Addr) *netlink.Route {
	return &netlink.Route{LinkIndex: index, Dst: netOf(prefix), Src: source.AsSlice(), Protocol: ownProtocol, Scope: netlink.SCOPE_LINK}
}

// withoutLinkLocal covers a prefix but for the link-local groups in it, unless it has no others.
func withoutLinkLocal(prefix netip.Prefix) (parts []netip.Prefix) {
	if !prefix.Contains(linkLocal.Addr()) || prefix.Bits() >= linkLocal.Bits() {
		return []netip.Prefix{prefix}
	}
	for bits := prefix.Bits() + 1; bits <= linkLocal.Bits(); bits++ {
		upperHalf := linkLocal.Addr().As4()
		upperHalf[(bits-1)/8] |= 0x80 >> ((bits - 1) % 8)
		parts = append(parts, netip.PrefixFrom(netip.AddrFrom4(upperHalf), bits))
	}
	return parts
}

func linkAt(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, 32) }

func addrOf(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}

func netOf(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), 32)}
}

func prefixOf(n *net.IPNet) netip.Prefix {
	if n == nil {
		return netip.Prefix{}
	}
	bits, _ := n.Mask.Size()
	return netip.PrefixFrom(addrOf(n.IP), bits)
}
