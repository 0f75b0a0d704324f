package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"runtime"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// A Node is one network namespace: a host, a router or a switch.
type Node struct {
	Name string

	lab *Lab
	ns  netns.NsHandle
	nl  *netlink.Handle
}

// Netlink returns a routing-netlink handle in the node, for whatever the other
// methods do not cover. The lab closes it.
func (n *Node) Netlink() *netlink.Handle { return n.nl }

// Do runs f on a thread inside the node and returns its error. Sockets opened
// by f stay in the node for life; goroutines started by f are not in it.
func (n *Node) Do(f func() error) error {
	return onSpareThread(func() error {
		if err := n.lab.whileOpen(func() error { return netns.Set(n.ns) }); err != nil {
			return fmt.Errorf("enter node %s: %w", n.Name, err)
		}
		return f()
	})
}

// Sysctl sets a kernel parameter such as "net.ipv4.ip_forward". Write the key
// with slashes if an interface name in it has a dot. Keys outside "net" are
// refused, because they would change the host.
func (n *Node) Sysctl(key, value string) error {
	return n.wrap("set "+key, n.Do(func() error { return writeSysctl(key, value) }))
}

func writeSysctl(key, value string) error {
	if !strings.Contains(key, "/") {
		key = strings.ReplaceAll(key, ".", "/")
	}
	file := path.Join("/proc/sys", key)
	if !strings.HasPrefix(file, "/proc/sys/net/") {
		return errors.New("only keys under net belong to a namespace")
	}
	return os.WriteFile(file, []byte(value), 0)
}

// create moves the calling thread into a new namespace and makes it the node's.
func (n *Node) create() (err error) {
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return fmt.Errorf("make a network namespace: %w (run as root, or under `unshare -Ur`)", err)
	}
	// A new namespace may inherit these settings from the host.
	for _, conf := range []string{"all", "default", "lo"} {
		if err := writeSysctl("net.ipv4.conf."+conf+".rp_filter", "0"); err != nil {
			return fmt.Errorf("turn rp_filter off: %w (/proc/sys must be writable)", err)
		}
		err := writeSysctl("net.ipv6.conf."+conf+".disable_ipv6", "1")
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("turn IPv6 off: %w", err)
		}
	}
	if n.ns, err = netns.GetFromPath("/proc/thread-self/ns/net"); err != nil {
		return fmt.Errorf("hold the namespace: %w (/proc must be mounted)", err)
	}
	if n.nl, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
		return errors.Join(fmt.Errorf("open netlink: %w", err), n.ns.Close())
	}
	if err := n.withLink("lo", n.nl.LinkSetUp); err != nil {
		return errors.Join(fmt.Errorf("bring lo up: %w", err), n.release())
	}
	return nil
}

func (n *Node) release() error {
	// A closed Handle forgets its sockets and opens new ones in the caller's
	// namespace, so a late call would reconfigure the host. Closing a copy
	// leaves the original with dead sockets, on which every call fails.
	handle := *n.nl
	handle.Close()
	return n.wrap("close namespace", n.ns.Close())
}

func (n *Node) wrap(op string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s on node %s: %w", op, n.Name, err)
}

// onSpareThread runs f on a thread that ends with it, so that no other
// goroutine can inherit the namespace that f leaves it in.
func onSpareThread(f func() error) error {
	result := make(chan error, 1)
	go func() {
		// This is the answer if f ends the goroutine, as a test's Fatal does.
		err := errors.New("the function exited its goroutine")
		defer func() { result <- err }()
		runtime.LockOSThread()
		if unix.Gettid() != unix.Getpid() {
			err = f()
			return
		}
		// The main thread cannot end, and /proc/self shows its namespace.
		// Occupying it sends the second attempt to another thread.
		defer runtime.UnlockOSThread()
		err = onSpareThread(f)
	}()
	return <-result
}
