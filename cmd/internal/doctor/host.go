package doctor

import (
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// bareHost checks what an agent would find here. If one may be running, the
// qdiscs may be its own, and our privileges are not its privileges.
func (r *report) bareHost(noAgent bool) {
	if noAgent {
		r.privileges("this user", "self")
		r.tunDevice()
		r.interfaces()
		r.trafficControl()
		r.eBPF()
	}
	r.reversePath(true)
}

func (r *report) tunDevice() {
	// Opening it makes no interface.
	device, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err != nil {
		r.add(Warning, "tun", "", fmt.Sprintf("%v, so there can be no gateway, and data is read from sockets", err), tunCure)
		return
	}
	_ = device.Close()
	r.ok("tun", "", "/dev/net/tun can be opened")
}

func (r *report) interfaces() {
	links, err := netlink.LinkList()
	if err != nil {
		r.add(Warning, "link", "", "cannot list the interfaces: "+err.Error(), "allow this process netlink sockets")
	}
	for _, link := range links {
		at := link.Attrs()
		if at.Flags&net.FlagUp == 0 || at.Flags&net.FlagLoopback != 0 {
			continue
		}
		r.narrowLink(at.Name, at.MTU)
		r.qdiscs(link)
		if link.Type() == "bridge" && sysctl("net/bridge/bridge-nf-call-iptables") == "1" {
			r.add(Warning, "carrier", at.Name, "this bridge passes frames through iptables, which drops native ST", "leave encap at auto, or "+bridgeCure)
		}
	}
	r.allClear("mtu", "every interface takes packets of %d bytes", usualPayload)
}

func (r *report) qdiscs(link netlink.Link) {
	name := link.Attrs().Name
	qdiscs, _ := netlink.QdiscList(link)
	for _, q := range qdiscs {
		switch {
		case q.Type() == "ingress":
			r.add(Warning, "tc", name, "it has an ingress qdisc, where the gateway's filters need clsact",
				fmt.Sprintf("run tc qdisc del dev %s ingress, and move its filters to clsact", name))
		case q.Attrs().Parent == netlink.HANDLE_ROOT && q.Attrs().Handle != 0:
			r.add(Warning, "tc", name, fmt.Sprintf("its root qdisc %s is not the kernel's default, so a rate there would not be guaranteed", q.Type()),
				fmt.Sprintf("run stctl cleanup if an agent has crashed, or else tc qdisc del dev %s root", name))
		}
	}
}

// trafficControl reads how the kernel was built, for trying a qdisc would load its module.
func (r *report) trafficControl() {
	config := kernelConfig()
	if config == "" {
		r.allClear("tc", "no qdisc is in the way; the kernel does not say whether it has HTB")
		return
	}
	missing := slices.DeleteFunc([]string{"NET_SCH_HTB", "NET_SCH_INGRESS", "NET_CLS_U32", "NET_ACT_MIRRED"}, func(option string) bool {
		return strings.Contains(config, "\nCONFIG_"+option+"=")
	})
	if len(missing) > 0 {
		r.add(Warning, "tc", "", "the kernel was built without "+strings.Join(missing, ", "), "use one that has them, for the guarantee and TUN ingress")
	}
	r.allClear("tc", "the kernel has HTB, clsact, u32 and mirred, and no qdisc is in the way")
}

func kernelConfig() string {
	if file, err := os.Open("/proc/config.gz"); err == nil {
		defer func() { _ = file.Close() }()
		if unpacked, err := gzip.NewReader(file); err == nil {
			text, _ := io.ReadAll(unpacked)
			return string(text)
		}
	}
	text, _ := os.ReadFile("/boot/config-" + sysctl("kernel/osrelease"))
	return string(text)
}

func (r *report) eBPF() {
	var major, minor int
	_, _ = fmt.Sscanf(sysctl("kernel/osrelease"), "%d.%d", &major, &minor)
	switch err := features.HaveProgramType(ebpf.SchedCLS); {
	case major < 6 || major == 6 && minor < 6:
		r.add(Warning, "ebpf", "", fmt.Sprintf("Linux %d.%d is too old for the fast path", major, minor), eBPFCure)
	case errors.Is(err, unix.EPERM):
		r.add(Warning, "ebpf", "", "this user may not load programs, so there would be no fast path", eBPFCure)
	case err != nil:
		r.add(Warning, "ebpf", "", "there would be no fast path: "+err.Error(), eBPFCure)
	default:
		r.ok("ebpf", "", "Linux %d.%d loads tc programs", major, minor)
	}
}

// reversePath checks rp_filter for "all". The agent sets that of its own device.
func (r *report) reversePath(mayImport bool) {
	switch mode := sysctl("net/ipv4/conf/all/rp_filter"); {
	case mode == "":
	case mode == "0":
		r.ok("rp_filter", "", "it is off for all")
	case mayImport:
		r.add(Warning, "rp_filter", "", "net.ipv4.conf.all.rp_filter is "+mode+", so an imported group is dropped if there is no route to its sender",
			"have a route to each sender, or run sysctl net.ipv4.conf.all.rp_filter=0 and set it for each interface instead")
	case mode == "1":
		r.add(Warning, "rp_filter", "", "net.ipv4.conf.all.rp_filter is 1, so what a peer sends is dropped unless it comes by the route back to it",
			"if routes are not symmetric, run sysctl net.ipv4.conf.all.rp_filter=2")
	default:
		r.ok("rp_filter", "", "it is loose, and nothing is imported")
	}
}

// sysctl is empty if the setting cannot be read.
func sysctl(name string) string {
	text, _ := os.ReadFile("/proc/sys/" + name)
	return strings.TrimSpace(string(text))
}
