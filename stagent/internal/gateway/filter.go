package gateway

import (
	"fmt"
	"net/netip"
	"os"
	"strings"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
)

// Reverse-path filtering. No route back to a sender leads through the device,
// and the kernel applies the higher of the device's rp_filter and that of "all".

const (
	filterOff   = 0
	filterLoose = 2
)

// Numbers of an interface's IPv4 settings, from linux/ip.h.
const (
	settingRPFilter    = 8
	settingAcceptLocal = 23
)

func setting(scope, name string) string {
	// One that cannot be read matches no value, and so is set again.
	value, _ := os.ReadFile("/proc/sys/net/ipv4/conf/" + scope + "/" + name)
	return strings.TrimSpace(string(value))
}

// relaxFilter changes the device's settings alone. Loose is the higher value, so
// it beats a strict "all". accept_local is for two sites that use the same addresses.
func (g *Gateway) relaxFilter() error {
	device, mode := g.device.Load(), uint32(filterLoose)
	if setting("all", "rp_filter") == "0" {
		mode = filterOff
	}
	if setting(device.Name(), "rp_filter") == fmt.Sprint(mode) && setting(device.Name(), "accept_local") == "1" {
		return nil
	}
	// Containers mount /proc/sys read-only, but allow netlink.
	request, link := nl.NewNetlinkRequest(unix.RTM_SETLINK, unix.NLM_F_ACK), nl.NewIfInfomsg(unix.AF_UNSPEC)
	link.Index = int32(device.Index())
	families := nl.NewRtAttr(unix.IFLA_AF_SPEC, nil)
	settings := families.AddRtAttr(unix.AF_INET, nil).AddRtAttr(unix.IFLA_INET_CONF, nil)
	settings.AddRtAttr(settingRPFilter, nl.Uint32Attr(mode))
	settings.AddRtAttr(settingAcceptLocal, nl.Uint32Attr(1))
	request.AddData(link)
	request.AddData(families)
	if _, err := request.Execute(unix.NETLINK_ROUTE, 0); err != nil {
		return kernel.Explain("set rp_filter and accept_local on "+device.Name(), err, "CAP_NET_ADMIN")
	}
	return nil
}

// checkSources finds senders to which there is no route at all. Even a loose
// filter drops their packets, and any cure would loosen other interfaces too.
func (g *Gateway) checkSources() {
	all, routed := setting("all", "rp_filter"), map[netip.Addr]bool{}
	if all != g.filterOfAll {
		g.filterOfAll = all
		g.HostChanged()
	}
	for _, c := range g.channels {
		source := netip.AddrFrom4([4]byte(be.AppendUint32(nil, c.source.Load())))
		if all == "0" || source.IsUnspecified() || len(c.inflows) == 0 {
			c.filtered = ""
			continue
		}
		if _, known := routed[source]; !known {
			kind := lookUp(source).Type
			routed[source] = kind == unix.RTN_UNICAST || kind == unix.RTN_LOCAL
		}
		var err error
		if !routed[source] {
			err = fmt.Errorf("the kernel drops %v from %v, since net.ipv4.conf.all.rp_filter is %s and there is no route to that sender: "+
				"run ip route add %v dev %s, or sysctl net.ipv4.conf.all.rp_filter=0", c.group, source, all, source, g.device.Load().Name())
		}
		g.warn(&c.filtered, err)
	}
}
