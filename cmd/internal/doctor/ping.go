package doctor

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/st2-net/st2/stagent/status"
)

// silenceTime is when to stop waiting for a neighbor that the agent calls silent.
// The ping itself would go on through every retransmission.
const silenceTime = 2 * time.Second

// ping has the agent try the way to addr, and judges its first hop and what lies beyond.
func (p prober) ping(ctx context.Context, r *report, addr netip.Addr) {
	result, err := p.pingOrGiveUp(ctx, addr)
	if err != nil {
		r.add(Fault, "neighbor", addr.String(), "the agent could not probe it: "+err.Error(), "read the agent's log, and use the stctl of its release")
		return
	}
	if result.FirstHop != nil && !p.firstHop(r, *result.FirstHop) {
		return
	}
	switch {
	case !result.Reached:
		r.add(Fault, "route", addr.String(), result.Fault, routeCure(result))
	case result.FirstHop == nil || result.FirstHop.Address != addr:
		r.ok("route", addr.String(), "its agent answers in %.2f ms", result.RoundTrip)
	}
}

func routeCure(result status.Ping) string {
	if result.Reason == "NoRouteToDest" {
		return fmt.Sprintf("give agent %v a route through one of its --link interfaces, or a --peer, or an --overlay", result.Agent)
	}
	return fmt.Sprintf("run stctl doctor %v on %v", result.Address, result.Agent)
}

func (p prober) pingOrGiveUp(ctx context.Context, addr netip.Addr) (status.Ping, error) {
	pinging, cancel := context.WithCancel(ctx)
	defer cancel()
	silent := make(chan status.Neighbor, 1)
	defer time.AfterFunc(silenceTime, func() {
		neighbors, _ := p.agent.Neighbors(pinging)
		neighbors = slices.DeleteFunc(neighbors, func(n status.Neighbor) bool { return n.Address != addr })
		if len(neighbors) == 1 && neighbors[0].State == "silent" {
			silent <- neighbors[0]
			cancel()
		}
	}).Stop()
	result, err := p.agent.Ping(pinging, addr)
	select {
	case n := <-silent:
		return status.Ping{FirstHop: &status.FirstHop{Address: addr, Link: n.Link}}, nil
	default:
		return result, err
	}
}

// firstHop reports whether any carrier gets through.
func (p prober) firstHop(r *report, hop status.FirstHop) bool {
	link, place := linkNamed(p.links, hop.Link), hop.Address.String()
	if link.Kind == "link" {
		place += " on " + link.Name
	}
	var answers []string
	for _, c := range hop.Carriers {
		if c.Answered {
			answers = append(answers, fmt.Sprintf("%s in %.2f ms", c.Name, c.RoundTrip))
		}
	}
	if len(answers) == 0 {
		p.silent(r, hop.Address, link, place)
		return false
	}
	r.ok("neighbor", place, "it answers %s", strings.Join(answers, " and "))
	for _, c := range hop.Carriers {
		switch {
		case c.Answered:
		case c.Name == "native":
			r.add(Warning, "carrier", place, "native ST does not get through, as behind a default Linux bridge, so streams go in protocol 5",
				"none is needed; to save 20 bytes a packet, "+bridgeCure)
		default:
			r.add(Warning, "carrier", place, "protocol 5 does not get through, so only native ST works", "allow IP protocol 5 in the firewalls at both ends")
		}
	}
	p.pathMTU(r, hop, link, place)
	return true
}

func (p prober) silent(r *report, addr netip.Addr, link status.Link, place string) {
	check, a := "neighbor", unexplained
	switch {
	case link.Encap == "udp":
		a = advice{fmt.Sprintf("UDP gets through to %v, but ST gets no answer", link.Endpoint), "run stctl doctor there"}
	case p.sameNetwork:
		a = explainSilence(addr)
	}
	if link.Encap == "native" && a == onlyPing {
		check, a = "carrier", advice{"native ST does not get through: a default Linux bridge drops it, or the agent there has no --link that leads here",
			"use encap=auto at both ends, or " + bridgeCure}
	}
	r.add(Fault, check, place, a.what, a.cure)
}

// pathMTU measures a link itself, for the agent searches only on the way to a
// peer, and takes an interface's MTU on trust.
func (p prober) pathMTU(r *report, hop status.FirstHop, link status.Link, place string) {
	largest := 0
	if link.Kind == "link" && p.sameNetwork {
		largest = largestEcho(hop.Address, link.MTU)
	}
	switch {
	case largest != 0 && largest < min(link.MTU, maxIPPacket):
		r.add(Fault, "mtu", place, fmt.Sprintf("pings of more than %d bytes are lost, though the MTU here is %d, so large packets will vanish uncounted", largest, link.MTU),
			fmt.Sprintf("give both ends and every switch between them one MTU, or run ip link set %s mtu %d", link.Name, largest))
	case link.Kind == "peer" && hop.MaxPacket < usualPacket:
		r.add(Warning, "mtu", place, fmt.Sprintf("the path takes ST packets of only %d bytes, too few for the usual %d-byte payload", hop.MaxPacket, usualPayload),
			"have live feeds send smaller datagrams, or widen the path")
	case largest != 0 || link.Kind == "peer":
		r.ok("mtu", place, "ST packets of up to %d bytes get through", hop.MaxPacket)
	}
}
