package route

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
)

const dest = "10.9.1.1"

func TestOrderOfAlternatives(t *testing.T) {
	f := newFixture(t)
	f.run("route add default via 10.0.2.9",
		"route add 10.9.0.0/16 via 10.0.1.3",
		"route add 10.9.0.0/16 via 10.0.2.8 metric 1",
		"route add 10.9.1.0/24 via 10.0.1.5 metric 20",
		"route add 10.9.1.0/24 metric 10 nexthop via 10.0.2.4 nexthop via 10.0.1.3",
		"route add 10.9.1.1/32 via 10.0.1.66 table 1000",
		"route add 10.9.1.1/32 via 10.0.1.67 tos 0x10",
		"route add 10.9.2.0/24 via 10.0.1.68")
	f.expect(dest, "10.0.2.4 10.0.1.3 10.0.1.5 10.0.2.8 10.0.2.9")
	f.expect("10.0.1.7", "10.0.1.7 10.0.2.9")
	f.expect("::ffff:10.0.1.7", "10.0.1.7 10.0.2.9")
	f.expect("2001:db8::1", "")
	for _, kind := range []string{"blackhole", "unreachable", "prohibit", "throw"} {
		f.run("route add " + kind + " 10.9.1.0/24 metric 15")
		f.expect(dest, "10.0.2.4 10.0.1.3")
		f.run("route del " + kind + " 10.9.1.0/24 metric 15")
		f.expect(dest, "10.0.2.4 10.0.1.3 10.0.1.5 10.0.2.8 10.0.2.9")
	}
}

func TestRoutesWithEqualMetrics(t *testing.T) {
	f := newFixture(t)
	for _, step := range []struct{ verb, rest, want string }{
		{"add", "via 10.0.1.2", "10.0.1.2"},
		{"append", "via 10.0.1.3", "10.0.1.2 10.0.1.3"},
		{"prepend", "via 10.0.1.4", "10.0.1.4 10.0.1.2 10.0.1.3"},
		{"replace", "via 10.0.1.5", "10.0.1.5 10.0.1.2 10.0.1.3"},
		{"append", "via 10.0.1.2 proto bgp", "10.0.1.5 10.0.1.2 10.0.1.3"},
		{"del", "via 10.0.1.2 proto boot", "10.0.1.5 10.0.1.3 10.0.1.2"},
		{"del", "", "10.0.1.3 10.0.1.2"},
		{"flush", "", ""},
	} {
		f.run("route " + step.verb + " 10.9.0.0/16 " + step.rest)
		f.expect(dest, step.want)
	}
}

func TestSourceAndMTU(t *testing.T) {
	f := newFixture(t)
	f.lab.Wire(f.host.End("bare", ""), f.peer.End("bare", ""))
	f.run("addr add 10.0.3.1/24 dev a", "addr add 10.0.4.1 peer 10.0.5.2 dev a", "link set dev b mtu 1400")
	f.settle()
	for _, c := range []struct {
		route, link, addr, source string
		mtu                       int
	}{
		{"via 10.0.3.2 src 10.0.2.1", "a", "10.0.3.2", "10.0.3.1", 1500},
		{"via 10.0.5.2 mtu 1300", "a", "10.0.5.2", "10.0.4.1", 1300},
		{"dev b src 10.0.3.1", "b", dest, "10.0.3.1", 1400},
		{"via 10.7.7.7 dev b onlink mtu 9000", "b", "10.7.7.7", "10.0.2.1", 1400},
		{"dev bare", "bare", dest, "10.0.1.1", 1500},
	} {
		f.run("route replace 10.9.0.0/16 " + c.route)
		want := []NextHop{{Index: f.link(c.link).Index, Addr: ip(c.addr), Source: ip(c.source), MTU: c.mtu, Bits: 16}}
		f.await(c.route, fmt.Sprint(want), func() string { return fmt.Sprint(f.NextHops(ip(dest))) })
	}
}

func TestCarrierLossHidesHops(t *testing.T) {
	for _, ignoreLinkdown := range []string{"0", "1"} {
		f := newFixture(t)
		f.host.Sysctl("net.ipv4.conf.all.ignore_routes_with_linkdown", ignoreLinkdown)
		f.run("route add 10.9.0.0/16 nexthop via 10.0.1.2 nexthop via 10.0.2.2", "route add default via 10.0.1.3")
		for range 3 {
			f.peer.SetUp("a", false)
			f.expect(dest, "10.0.2.2")
			f.settle()
			f.peer.SetUp("a", true)
			f.expect(dest, "10.0.1.2 10.0.2.2 10.0.1.3")
		}
		// The removal carries other flags than the addition did.
		f.peer.SetUp("a", false)
		f.run("route del 10.9.0.0/16")
		f.expect(dest, "")
	}
}

func TestUnannouncedChanges(t *testing.T) {
	f := newFixture(t)
	f.run("route add 10.9.0.0/16 nexthop via 10.0.1.2 nexthop via 10.0.2.2")
	for range 10 {
		f.host.Route("default", "10.0.1.3", 0)
		f.expect(dest, "10.0.1.2 10.0.2.2 10.0.1.3")
		f.run("link set dev a down", "link set dev a up")
		f.expect(dest, "10.0.1.2 10.0.2.2")

		f.host.Route("default", "10.0.1.3", 0)
		f.expect(dest, "10.0.1.2 10.0.2.2 10.0.1.3")
		f.run("addr del 10.0.1.1/24 dev a")
		f.expect(dest, "10.0.2.2")
		f.run("addr add 10.0.1.1/24 dev a")
		f.expect(dest, "10.0.1.2 10.0.2.2")
	}
}

func TestNexthopObjects(t *testing.T) {
	f := newFixture(t)
	f.run("nexthop add id 1 via 10.0.1.2 dev a", "nexthop add id 2 via 10.0.2.2 dev b", "nexthop add id 3 group 1/2",
		"route add 10.9.0.0/16 via 10.0.1.9", "route append 10.9.0.0/16 nhid 3")
	f.expect(dest, "10.0.1.9 10.0.1.2 10.0.2.2")
	f.run("nexthop replace id 1 via 10.0.1.3 dev a")
	f.expect(dest, "10.0.1.9 10.0.1.3 10.0.2.2")
	f.run("nexthop del id 1")
	f.expect(dest, "10.0.1.9 10.0.2.2")
	f.run("nexthop del id 3")
	f.expect(dest, "10.0.1.9")
}

func TestIPv6GatewayIsNotTakenForOnLink(t *testing.T) {
	f := newFixture(t)
	f.host.Sysctl("net.ipv6.conf.a.disable_ipv6", "0")
	f.run("route add 10.9.0.0/16 via inet6 fe80::2 dev a", "route add default via 10.0.2.2")
	f.expect(dest, "10.0.2.2")
}

func hostRoute(i int, gateway byte) *netlink.Route {
	dst := &net.IPNet{IP: net.IP{10, 100, byte(i >> 8), byte(i)}, Mask: net.CIDRMask(32, 32)}
	return &netlink.Route{Dst: dst, Gw: net.IP{10, 0, 1, gateway}}
}

func TestRouteOverflow(t *testing.T) {
	const routes, removed = 12000, 100
	f := newFixture(t)
	f.stalled(func() {
		for i := range routes {
			must(t, f.host.Netlink().RouteAdd(hostRoute(i, 2)))
		}
		// These were added in time to be queued, and their removal is lost.
		for i := range removed {
			must(t, f.host.Netlink().RouteDel(hostRoute(i, 2)))
		}
	})
	if !f.overflowed() {
		t.Fatal("the subscription did not overflow")
	}
	f.settle()
	for i := range routes {
		addr := hostRoute(i, 2).Dst.IP.String()
		if got := gateways(f.Table, addr); (got == "10.0.1.2") != (i >= removed) {
			t.Fatalf("next hops to %s: %q", addr, got)
		}
	}
	if n := testing.AllocsPerRun(100, func() { f.NextHops(ip("10.100.1.1")) }); n > 1 {
		t.Errorf("a lookup allocates %v times", n)
	}
}

// Address changes force dumps, which race with the changes to the routes.
func TestChurnDuringDumpsConverges(t *testing.T) {
	const prefixes = 200
	f := newFixture(t)
	h := f.host.Netlink()
	b, err := h.LinkByName("b")
	must(t, err)
	extra, err := netlink.ParseAddr("10.0.8.1/24")
	must(t, err)
	verbs := []func(*netlink.Route) error{h.RouteAdd, h.RouteAppend, h.RouteAddEcmp, h.RouteReplace, h.RouteDel, h.RouteDel}
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 10000 {
		// The kernel rightly refuses some, such as removing what is not there.
		_ = verbs[random.IntN(len(verbs))](hostRoute(random.IntN(prefixes), byte(2+random.IntN(4))))
		if i%100 == 0 {
			must(t, h.AddrReplace(b, extra))
		}
	}
	fresh := f.open()
	f.await("prefixes that differ from a dump", "0", func() string {
		differ := 0
		for i := range prefixes {
			addr := netip.AddrFrom4([4]byte(hostRoute(i, 0).Dst.IP))
			if !slices.Equal(f.NextHops(addr), fresh.NextHops(addr)) {
				differ++
			}
		}
		return fmt.Sprint(differ)
	})
}
