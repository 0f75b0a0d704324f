package test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
)

// O and T are peers across plain routers. The usual way is by A; the other is by B and C.
//
//	   +-1- A -2-----+
//	O -+             +- T
//	   +-3- B -4- C -5-+
func TestAnIPSourceRouteChoosesThePlainRoutersBetweenPeers(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	origin, target, usual, first, second := b.Host("O"), b.Host("T"), b.Host("A"), b.Host("B"), b.Host("C")
	for i, ends := range [][2]*host{{origin, usual}, {usual, target}, {origin, first}, {first, second}, {second, target}} {
		for _, h := range ends {
			for _, which := range []string{"all", "default"} {
				b.Must(h.Sysctl("net.ipv4.conf."+which+".accept_source_route", "1"))
				b.Must(h.Sysctl("net.ipv4.conf."+which+".rp_filter", "0"))
			}
			b.Must(h.Sysctl("net.ipv4.ip_forward", "1"))
		}
		b.Wire(i+1, ends[0], ends[1])
	}
	origin.Via("10.0.1.2", 0, "default")
	origin.Via("10.0.3.2", 0, "10.0.4.0/24")
	first.Via("10.0.3.1", 0, "default")
	second.Via("10.0.5.2", 0, "10.0.2.0/24")
	second.Via("10.0.4.1", 0, "default")
	target.Via("10.0.2.1", 0, "default")
	origin.StartAgent("--peer", "10.0.2.2")
	target.StartAgent("--peer", "10.0.1.1")
	const packets = 50
	b.RandomFile("file", packets*1316)

	for route, by := range map[string]string{"": "to-A", ",ip-loose=10.0.4.2": "to-C", ",ip-loose=10.0.3.2,ip-loose=10.0.4.2": "to-C"} {
		wire, receiver := b.capture(target, by), target.StartTarget("--sap", "7", "--once", "copy")
		origin.Run("st-origin", "--to", "10.0.2.2:7"+route, "--rate", "10M", "file").Expect(0)
		receiver.Expect(0)
		b.SameFiles("file", "copy")
		data := slices.DeleteFunc(wire.await("the DISCONNECT", isDisconnect), func(f frame) bool { return f.Control != nil })
		if len(data) != packets {
			t.Errorf("with the route %q, %d packets came by %s", route, len(data), by)
		}
	}

	// A strict route needs each stop to be next to the one before.
	b.Must(target.Netlink().AddrAdd(must(target.Netlink().LinkByName("to-C")), must(netlink.ParseAddr("10.0.2.2/32"))))
	second.Run("ip", "route", "replace", "10.0.2.0/24", "dev", "to-T").Expect(0)
	receiver := target.StartTarget("--sap", "7", "--once", "copy")
	strictly := func(hops string) *process {
		return origin.Run("st-origin", "--to", fmt.Sprintf("10.0.2.2:7,%s", hops), "--rate", "10M", "file")
	}
	strictly("ip-strict=10.0.4.2").Expect(1, "refused")
	strictly("ip-strict=10.0.3.2,ip-strict=10.0.4.2").Expect(0)
	receiver.Expect(0, "complete")
}
