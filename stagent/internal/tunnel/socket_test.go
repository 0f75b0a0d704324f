package tunnel

import (
	"fmt"
	"log/slog"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/keyfile"
	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/internal/shape"
	"github.com/st2-net/st2/internal/sockbuf"
)

// host is an agent that is bound to every address of a namespace.
type host struct {
	*agent
	node *labtest.Node
}

func newHost(t *testing.T, n *labtest.Node, own netip.Addr, listen netip.AddrPort) host {
	var c *Carrier
	unprivileged(n, func() (err error) {
		c, err = Open(listen, slog.New(slog.DiscardHandler))
		return err
	})
	return host{wrap(t, own, c).readData(), n}
}

// unprivileged runs f in the node with no effective capability.
func unprivileged(n *labtest.Node, f func() error) {
	n.Do(func() error {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
		var held [2]unix.CapUserData
		if err := unix.Capget(&header, &held[0]); err != nil {
			return err
		}
		none := held
		none[0].Effective, none[1].Effective = 0, 0
		if err := unix.Capset(&header, &none[0]); err != nil {
			return err
		}
		defer func() { _ = unix.Capset(&header, &held[0]) }()
		return f()
	})
}

func (h host) add(address netip.Addr, endpoint string, key *keyfile.Key) (p *Peer) {
	unprivileged(h.node, func() (err error) {
		p, err = h.Add(Config{address, endpoint, key}, h.own)
		return err
	})
	return p
}

func (h host) dial(other host, at string) (there, back *Peer) {
	back, there = other.add(h.own, "", testKey), h.add(other.own, other.at(at), testKey)
	h.await(there, connected)
	other.await(back, connected)
	return there, back
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wire(t *testing.T, n *labtest.Node, name string) netlink.Link {
	link, err := n.Netlink().LinkByName(name)
	must(t, err)
	return link
}

func address(t *testing.T, prefix string) *netlink.Addr {
	addr, err := netlink.ParseAddr(prefix)
	must(t, err)
	addr.Flags = unix.IFA_F_NODAD
	return addr
}

// family is a way to run a test: A has the first address, and B the other two.
type family struct {
	name, mask string
	listen     netip.AddrPort
	a, b, b2   string
}

var families = []family{
	{"IPv4 socket", "/24", netip.MustParseAddrPort("0.0.0.0:1190"), "10.1.0.1", "10.1.0.2", "10.1.0.3"},
	{"IPv4 on a dual socket", "/24", netip.AddrPort{}, "10.1.0.1", "10.1.0.2", "10.1.0.3"},
	{"IPv6", "/64", netip.MustParseAddrPort("[::]:1190"), "fd00::1", "fd00::2", "fd00::3"},
}

// eachFamily runs a test on two hosts joined by a wire. IPv6 is disabled on them
// unless it is used.
func eachFamily(t *testing.T, test func(t *testing.T, f family, a, b host)) {
	for _, f := range families {
		t.Run(f.name, func(t *testing.T) {
			a, b := wired(t, f)
			test(t, f, a, b)
		})
	}
}

func wired(t *testing.T, f family) (a, b host) {
	lab := labtest.New(t)
	nodeA, nodeB := lab.Node("A"), lab.Node("B")
	lab.Wire(nodeA.End("eth0", ""), nodeB.End("eth0", ""))
	for n, addrs := range map[*labtest.Node][]string{nodeA: {f.a}, nodeB: {f.b, f.b2}} {
		if netip.MustParseAddr(f.a).Is6() {
			n.Sysctl("net.ipv6.conf.eth0.addr_gen_mode", "1")
			n.Sysctl("net.ipv6.conf.eth0.disable_ipv6", "0")
		}
		for _, addr := range addrs {
			must(t, n.Netlink().AddrAdd(wire(t, n, "eth0"), address(t, addr+f.mask)))
		}
	}
	return newHost(t, nodeA, addrA, f.listen), newHost(t, nodeB, addrB, f.listen)
}

func TestRepliesComeFromTheAddressDialed(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family, a, b host) {
		// The kernel would choose one of the two for both.
		for _, at := range []string{f.b, f.b2} {
			toB, toA := a.dial(b, at)
			write(toA, Data, stPacket(7, helloSized))
			a.expect(a.data, stPacket(7, helloSized))
			toB.locked(func(time.Duration) {
				if p := toB.state; p.path.remote.String() != b.at(at) || p.challenged != (path{}) {
					t.Errorf("dialed %s, and heard from %v", at, p.challenged.remote)
				}
			})
		}
	})
}

func TestLinkOutlivesItsLocalAddress(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family, a, b host) {
		toB, toA := a.dial(b, f.b2)
		must(t, b.node.Netlink().AddrDel(wire(t, b.node, "eth0"), address(t, f.b2+f.mask)))
		write(toA, Data, stPacket(7, helloSized))
		a.expect(a.data, stPacket(7, helloSized))
		a.await(toB, func(s Status) bool { return s.Remote.String() == b.at(f.b) })
		write(toB, Data, stPacket(7, "followed"))
		b.expect(b.data, stPacket(7, "followed"))
	})
}

func TestLinkLocalEndpoint(t *testing.T) {
	a, b := wired(t, family{mask: "/64", a: "fe80::1", b: "fe80::2", b2: "fe80::3"})
	toB, _ := a.dial(b, fmt.Sprint("fe80::2%", wire(t, a.node, "eth0").Attrs().Index))
	write(toB, Data, stPacket(7, "scoped"))
	b.expect(b.data, stPacket(7, "scoped"))
}

func TestOnlyProbesAreNeverFragmented(t *testing.T) {
	eachFamily(t, func(t *testing.T, f family, a, b host) {
		// A route's MTU stands in for one that the kernel has learned.
		a.node.SetMTU("eth0", 1400)
		b.node.SetMTU("eth0", 1400)
		remote := netip.MustParseAddr(f.b)
		must(t, a.node.Netlink().RouteAdd(&netlink.Route{LinkIndex: wire(t, a.node, "eth0").Attrs().Index, Dst: netlink.NewIPNet(remote.AsSlice()), MTU: 1300}))
		toB, _ := a.dial(b, f.b)
		sized := func(hid uint16, total int) []byte {
			return stPacket(hid, string(make([]byte, total-toB.Status().Overhead-stHeaderLen)))
		}
		if write(toB, Probe, sized(0, 1401)) != 1 {
			t.Error("a probe one byte too large was sent")
		}
		write(toB, Probe, sized(0, 1400))
		b.expect(b.control, sized(0, 1400))
		write(toB, Control, sized(0, 4000))
		b.expect(b.control, sized(0, 4000))
		write(toB, Data, sized(7, 4000))
		b.expect(b.data, sized(7, 4000))
	})
}

func TestThrottledPeerBlocksOnlyItsOwnData(t *testing.T) {
	lab := labtest.New(t)
	nodeA, nodeB, nodeC := lab.Node("A"), lab.Node("B"), lab.Node("C")
	lab.Wire(nodeA.End("slow", "10.1.0.1/24"), nodeB.End("eth0", "10.1.0.2/24"))
	lab.Wire(nodeA.End("fast", "10.2.0.1/24"), nodeC.End("eth0", "10.2.0.2/24"))
	var all netip.AddrPort
	a, b, c := newHost(t, nodeA, addrA, all), newHost(t, nodeB, addrB, all), newHost(t, nodeC, addrC, all)
	toB, _ := a.dial(b, "10.1.0.2")
	toC, _ := a.dial(c, "10.2.0.2")
	must(t, nodeA.Netlink().QdiscAdd(&netlink.Tbf{
		QdiscAttrs: netlink.QdiscAttrs{LinkIndex: wire(t, nodeA, "slow").Attrs().Index, Parent: netlink.HANDLE_ROOT},
		Rate:       1000, Buffer: netlink.Xmittime(1000, 2000), Limit: 64 << 20,
	}))
	packet := stPacket(7, string(make([]byte, 1316)))
	for sent := 0; write(toB, Data, packet) == 0; sent++ {
		if sent > 4*sockbuf.Size/len(packet) {
			t.Fatal("the socket never filled")
		}
	}
	if write(toB, Hello, stPacket(0, ""))+write(toC, Data, packet) != 0 {
		t.Error("another socket is full too")
	}
	c.expect(c.data, packet)
}

func TestControlHasPriorityWherePermitted(t *testing.T) {
	labtest.New(t).Node("A").Do(func() error {
		for class, want := range map[Class]int{Data: 0, Control: shape.ControlPriority, Hello: shape.HelloPriority} {
			s, err := binding{netip.MustParseAddrPort("127.0.0.1:1190")}.openSender(class)
			if err != nil {
				return err
			}
			if got, err := unix.GetsockoptInt(int(s.file.Fd()), unix.SOL_SOCKET, unix.SO_PRIORITY); got != want {
				t.Errorf("class %d has priority %#x (%v), want %#x", class, got, err, want)
			}
			s.close()
		}
		return nil
	})
}
