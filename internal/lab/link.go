package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
)

const (
	// firstWireIndex is far above the indexes that the kernel picks itself.
	firstWireIndex = 10000
	upTimeout      = 10 * time.Second
)

// An End is one end of a wire.
type End struct {
	Node *Node
	Name string // of the interface
	Addr string // such as "10.0.0.1/24", or "" for none
}

// Wire joins two nodes with a veth pair, and returns once both ends can carry
// packets. After an error neither end exists.
func (l *Lab) Wire(a, b End) error {
	if err := l.wire(a, b); err != nil {
		return fmt.Errorf("wire %s of %s to %s of %s: %w", a.Name, a.Node.Name, b.Name, b.Node.Name, err)
	}
	return nil
}

func (l *Lab) wire(a, b End) error {
	if a.Node.lab != l || b.Node.lab != l {
		return errors.New("both nodes must belong to this lab")
	}
	attrs := netlink.NewLinkAttrs()
	attrs.Name = a.Name
	// The kernel delays news of a lost carrier by up to a second, unless the
	// two ends have different indexes.
	attrs.Index = firstWireIndex + int(l.wires.Add(1))
	veth := netlink.NewVeth(attrs)
	veth.PeerName = b.Name
	err := l.whileOpen(func() error {
		veth.PeerNamespace = netlink.NsFd(b.Node.ns)
		return a.Node.nl.LinkAdd(veth)
	})
	if err != nil {
		return err
	}
	for _, step := range []func() error{a.configure, b.configure, a.awaitUp, b.awaitUp} {
		if err := step(); err != nil {
			return errors.Join(err, a.Node.nl.LinkDel(veth))
		}
	}
	return nil
}

func (e End) configure() error {
	return e.Node.withLink(e.Name, func(link netlink.Link) error {
		if e.Addr != "" {
			addr, err := netlink.ParseAddr(e.Addr)
			if err != nil {
				return fmt.Errorf("%w (write it like 10.0.0.1/24)", err)
			}
			if err := e.Node.nl.AddrAdd(link, addr); err != nil {
				return fmt.Errorf("add address %s: %w", e.Addr, err)
			}
		}
		return e.Node.nl.LinkSetUp(link)
	})
}

func (e End) awaitUp() error {
	for deadline := time.Now().Add(upTimeout); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		link, err := e.Node.nl.LinkByName(e.Name)
		if err != nil {
			return err
		}
		if link.Attrs().OperState == netlink.OperUp {
			// The kernel sets the state before it starts the queue and tells
			// bridges, all under one lock. A change that does nothing takes
			// that lock, and so waits for the rest.
			return e.Node.nl.LinkSetUp(link)
		}
	}
	return fmt.Errorf("%s has no carrier after %v (is its far end down?)", e.Name, upTimeout)
}

// Bridge joins the named interfaces, which must be up, in a Linux bridge with
// default settings. It is forwarding on return.
func (n *Node) Bridge(name string, ports ...string) error {
	return n.wrap("add bridge "+name, n.bridge(name, ports))
}

func (n *Node) bridge(name string, ports []string) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs()}
	bridge.Name = name
	if err := n.nl.LinkAdd(bridge); err != nil {
		return err
	}
	for _, port := range ports {
		err := n.withLink(port, func(link netlink.Link) error { return n.nl.LinkSetMaster(link, bridge) })
		if err != nil {
			return fmt.Errorf("add port %s: %w", port, err)
		}
	}
	// Spanning tree is off by default, so ports forward as the bridge comes up.
	if err := n.nl.LinkSetUp(bridge); err != nil || len(ports) == 0 {
		return err
	}
	link, err := n.nl.LinkByName(name)
	// A bridge whose carrier never had to change stays in the unknown state.
	if err != nil || link.Attrs().OperState == netlink.OperUnknown {
		return err
	}
	return End{Node: n, Name: name}.awaitUp()
}

// Route adds a route to prefix, which may be "default", through the gateway
// via. Among routes with the same prefix and metric, the first added wins.
func (n *Node) Route(prefix, via string, metric int) error {
	op := fmt.Sprintf("add route to %s via %s", prefix, via)
	if prefix == "default" {
		prefix = "0.0.0.0/0"
	}
	_, dst, err := net.ParseCIDR(prefix)
	if err != nil {
		return n.wrap(op, err)
	}
	gateway, err := netip.ParseAddr(via)
	if err != nil {
		return n.wrap(op, err)
	}
	return n.wrap(op, n.nl.RouteAppend(&netlink.Route{Dst: dst, Gw: gateway.AsSlice(), Priority: metric}))
}

// SetMTU sets the MTU of one interface; the far end keeps its own.
func (n *Node) SetMTU(name string, mtu int) error {
	err := n.withLink(name, func(link netlink.Link) error { return n.nl.LinkSetMTU(link, mtu) })
	return n.wrap(fmt.Sprintf("set MTU %d for %s", mtu, name), err)
}

// SetUp brings an interface up or down. Going down, it loses its gateway routes
// for good, while the far end only loses carrier.
func (n *Node) SetUp(name string, up bool) error {
	if up {
		return n.wrap("bring up "+name, n.withLink(name, n.nl.LinkSetUp))
	}
	return n.wrap("take down "+name, n.withLink(name, n.nl.LinkSetDown))
}

func (n *Node) withLink(name string, f func(netlink.Link) error) error {
	link, err := n.nl.LinkByName(name)
	if err != nil {
		return err
	}
	return f(link)
}
