package engine_test

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/st2-net/st2/scmp"
)

// How a script writes targets and addresses.

// target reads NAME[:SAP][<HOP,HOP>]... A route that ends in ! is strict, and
// one of plain addresses is a list of IP routers.
func (s *script) target(word string) scmp.Target {
	word, routes, hasRoutes := strings.Cut(strings.TrimSuffix(word, ">"), "<")
	name, number, hasSAP := strings.Cut(word, ":")
	t := scmp.Target{Addr: s.node(name).addrs[0], SAP: sap(1)}
	if hasSAP {
		t.SAP = sap(must(strconv.Atoi(number)))
	}
	if hasRoutes {
		for route := range strings.SplitSeq(routes, "><") {
			t.Routes = append(t.Routes, s.route(route))
		}
	}
	return t
}

func (s *script) route(word string) scmp.SrcRoute {
	r := scmp.SrcRoute{IP: strings.Contains(word, "."), Strict: strings.HasSuffix(word, "!")}
	for hop := range strings.SplitSeq(strings.TrimSuffix(word, "!"), ",") {
		if r.IP {
			r.Hops = append(r.Hops, netip.MustParseAddr(hop))
		} else {
			r.Hops = append(r.Hops, s.address(hop))
		}
	}
	return r
}

func (s *script) routeName(r scmp.SrcRoute) string {
	if r.Strict {
		return s.nodeNames(r.Hops) + "!"
	}
	return s.nodeNames(r.Hops)
}

// address reads NODE, or NODE@NETWORK for one that is not its first.
func (s *script) address(word string) netip.Addr {
	if name, net, ok := strings.Cut(word, "@"); ok {
		return s.network(net).addrs[s.node(name)]
	}
	return s.node(word).addrs[0]
}

func (s *script) targets(words []string) []scmp.Target {
	var targets []scmp.Target
	for _, word := range words {
		targets = append(targets, s.target(word))
	}
	return targets
}

func (s *script) targetName(t scmp.Target) string {
	name := s.owner[t.Addr].name
	if t.SAP != sap(1) {
		name += fmt.Sprintf(":%d", int(t.SAP[0])<<8|int(t.SAP[1]))
	}
	for _, r := range t.Routes {
		name += "<" + s.routeName(r) + ">"
	}
	return name
}

func (s *script) nodeNames(addrs []netip.Addr) string {
	var names []string
	for _, addr := range addrs {
		if n := s.owner[addr]; n != nil {
			names = append(names, n.name)
		} else if addr.IsValid() {
			names = append(names, addr.String())
		}
	}
	return strings.Join(names, ",")
}

// nameOf names the target whose program got a packet.
func (s *script) nameOf(at arrival) string {
	for target, handle := range s.handles {
		if handle == at.handle && s.owner[s.target(target).Addr] == at.node {
			return target
		}
	}
	return "an unknown handle at " + at.node.name
}

func (s *script) direction(word string) (from, to *node) {
	a, b, _ := strings.Cut(word, ">")
	return s.node(a), s.node(b)
}
