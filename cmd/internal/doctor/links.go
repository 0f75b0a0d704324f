package doctor

import (
	"fmt"
	"strings"

	"github.com/st2-net/st2/stagent/status"
)

const (
	// usualPayload is st-origin's default, and what MPEG-TS senders use. usualPacket adds ST's header.
	usualPayload = 1316
	usualPacket  = usualPayload + 8
	ipHeader     = 20

	tunCure    = "run modprobe tun, and give the agent /dev/net/tun and CAP_NET_ADMIN"
	eBPFCure   = "use Linux 6.6 or later, and give the agent CAP_BPF and CAP_PERFMON; without them it forwards more slowly"
	bridgeCure = "run sysctl net.bridge.bridge-nf-call-iptables=0 on the bridge's host"
)

// links checks what the agent has made of each interface.
func (r *report) links(all []status.Link) {
	if len(all) == 0 {
		r.add(Warning, "link", "", "the agent has none, so it serves only this host", "give it a --link, a --peer or an --overlay")
	}
	for _, l := range all {
		if l.Kind == "link" && r.usable(l) {
			r.ingress(l)
			r.guarantee(l)
			r.narrowLink(l.Name, l.MTU)
		}
	}
	names := func(has func(status.Link) bool) (found []string) {
		for _, l := range all {
			if l.Kind == "link" && l.State == "up" && has(l) {
				found = append(found, l.Name)
			}
		}
		return found
	}
	summarize := func(check, format string, found []string) {
		if len(found) > 0 {
			r.ok(check, "", format, strings.Join(found, ", "))
		}
	}
	summarize("tun", "data is steered into it from %s", names(func(l status.Link) bool { return l.Ingress == "tun" }))
	summarize("tc", "streams are guaranteed on %s", names(func(l status.Link) bool { return !l.Unreserved }))
	summarize("ebpf", "the kernel forwards from %s", names(func(l status.Link) bool { return l.FastPath }))
}

func (r *report) usable(l status.Link) bool {
	switch {
	case l.State == "missing":
		r.add(Fault, "link", l.Name, "there is no such interface", "correct --link, or create it: ip link lists those that exist")
	case l.Warning != "":
		r.add(Fault, "link", l.Name, l.Warning, "put that right, and restart the agent")
	case l.State == "down":
		r.add(Fault, "link", l.Name, "it is down", fmt.Sprintf("run ip link set %s up, and check the cable and the other end", l.Name))
	default:
		return true
	}
	return false
}

func (r *report) ingress(l status.Link) {
	if l.IngressCause != "" {
		r.add(Warning, "tun", l.Name, "its data is read from sockets: "+l.IngressCause, tunCure+"; or choose sockets with ingress=socket")
	}
	if l.FastPathCause != "" {
		r.add(Warning, "ebpf", l.Name, "it has no fast path: "+l.FastPathCause, eBPFCure)
	}
}

func (r *report) guarantee(l status.Link) {
	switch {
	case l.Rate == 0:
		r.add(Warning, "tc", l.Name, "it has no rate, so it admits everything and guarantees nothing", fmt.Sprintf("give it one a little under the wire's, as in --link %s,rate=95M", l.Name))
	case l.Unreserved:
		r.add(Fault, "tc", l.Name, "other traffic can crowd its streams out: "+l.Cause,
			fmt.Sprintf("the agent needs CAP_NET_ADMIN, and the root qdisc to itself: tc qdisc del dev %s root", l.Name))
	}
}

func (r *report) narrowLink(name string, mtu int) {
	if mtu < usualPacket+ipHeader {
		r.add(Warning, "mtu", name, fmt.Sprintf("its MTU of %d is too small for the usual %d-byte packets in IP", mtu, usualPayload),
			fmt.Sprintf("raise it to %d or more at both ends, or have live feeds send smaller datagrams", usualPacket+ipHeader))
	}
}

// strayCures are for those of a link's drops that point to something to put right.
var strayCures = map[string]advice{
	"AccessDenied": {"from an agent that is neither on the link nor a peer", "if it should be let in, add the --peer that the agent's log names"},
	"DropNoResrc":  {"that the agent did not read in time", "give the agent more CPU, or the fast path"},
	"overrun":      {"that the agent did not read in time", "give the agent more CPU, and raise net.core.rmem_max"},
	"DropLimits":   {"from a neighbor over --control-rate", "raise that, or find what floods from there"},
	"wrong_key":    {"with the wrong key", "copy the same key file to both ends; the agent's log names the sender"},
	"stranger":     {"from an agent that is not a peer", "if it should be let in, add the --peer that the agent's log names"},
}

// strays only warns, for anyone on the network can raise these counters.
func (r *report) strays(before, after []status.Link) {
	for _, l := range after {
		for _, d := range dropsBetween(linkNamed(before, l.Name).Drops, l.Drops) {
			// A peer that is waiting has had its say.
			if a, known := strayCures[d.cause]; known && l.State != "waiting" {
				r.add(Warning, "link", l.Name, d.describe(a.what), a.cure)
			}
		}
	}
}
