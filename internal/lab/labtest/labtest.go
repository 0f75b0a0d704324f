// Package labtest is package lab for tests: an error ends the test, and the
// network is removed when the test is over. Like Fatal, its methods must be
// called from the test's own goroutine.
package labtest

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/lab"
)

// patience only ever delays a failure, so it allows for a very busy machine.
const patience = 30 * time.Second

// A Lab is a lab.Lab that belongs to one test.
type Lab struct {
	t   testing.TB
	lab *lab.Lab
}

// A Node is a lab.Node whose errors end the test. The embedded node has the
// methods that return them.
type Node struct {
	*lab.Node
	t testing.TB
}

// An End is one end of a wire.
type End struct {
	Node *Node
	Name string // of the interface
	Addr string // such as "10.0.0.1/24", or "" for none
}

var probe = sync.OnceValue(func() error {
	l := lab.New()
	_, err := l.Node("probe")
	return errors.Join(err, l.Close())
})

// New returns an empty lab, or calls Skip if namespaces cannot be made here.
func New(t testing.TB) *Lab {
	t.Helper()
	err := probe()
	for _, forbidden := range []error{fs.ErrPermission, syscall.EROFS, syscall.ENOSPC, syscall.EINVAL, syscall.ENOSYS} {
		if errors.Is(err, forbidden) {
			Skip(t, err.Error())
		}
	}
	must(t, err)
	l := &Lab{t: t, lab: lab.New()}
	t.Cleanup(func() {
		if err := l.lab.Close(); err != nil {
			t.Error(err)
		}
	})
	return l
}

// Skip skips the test. With CI=true it fails instead, so that a runner which
// lacks something cannot pass by testing nothing.
func Skip(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("cannot skip when CI=true: %s", why)
	}
	t.Skip(why)
}

// NeedProgram returns the path of a program, or calls Skip if there is none.
func NeedProgram(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Skip(t, "needs "+name+" in PATH")
	}
	return path
}

// Eventually polls cond until it holds, and ends the test if it never does.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	deadline := time.Now().Add(patience)
	for pause := time.Millisecond; !cond(); pause = min(2*pause, 20*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for: %s", patience, what)
		}
		time.Sleep(pause)
	}
}

// Node adds a namespace.
func (l *Lab) Node(name string) *Node {
	l.t.Helper()
	n, err := l.lab.Node(name)
	must(l.t, err)
	return &Node{Node: n, t: l.t}
}

// Wire joins two nodes with a veth pair.
func (l *Lab) Wire(a, b End) {
	l.t.Helper()
	must(l.t, l.lab.Wire(a.end(), b.end()))
}

func (e End) end() lab.End { return lab.End{Node: e.Node.Node, Name: e.Name, Addr: e.Addr} }

// Close removes the lab before the end of the test.
func (l *Lab) Close() {
	l.t.Helper()
	must(l.t, l.lab.Close())
}

// End names an interface of the node and its address, for Wire.
func (n *Node) End(name, addr string) End { return End{Node: n, Name: name, Addr: addr} }

// Bridge joins interfaces in a default Linux bridge.
func (n *Node) Bridge(name string, ports ...string) {
	n.t.Helper()
	must(n.t, n.Node.Bridge(name, ports...))
}

// Route adds a route through a gateway.
func (n *Node) Route(prefix, via string, metric int) {
	n.t.Helper()
	must(n.t, n.Node.Route(prefix, via, metric))
}

// SetMTU sets the MTU of an interface.
func (n *Node) SetMTU(name string, mtu int) {
	n.t.Helper()
	must(n.t, n.Node.SetMTU(name, mtu))
}

// SetUp brings an interface up or down.
func (n *Node) SetUp(name string, up bool) {
	n.t.Helper()
	must(n.t, n.Node.SetUp(name, up))
}

// Sysctl sets a kernel parameter under "net".
func (n *Node) Sysctl(key, value string) {
	n.t.Helper()
	must(n.t, n.Node.Sysctl(key, value))
}

// Do runs f inside the node. As f has its own goroutine, it should return an
// error rather than call Fatal.
func (n *Node) Do(f func() error) {
	n.t.Helper()
	must(n.t, n.Node.Do(f))
}

// Start runs cmd in the node. If the test fails, its output is logged.
func (n *Node) Start(cmd *exec.Cmd) *lab.Process {
	n.t.Helper()
	p, err := n.Node.Start(cmd)
	must(n.t, err)
	n.t.Cleanup(func() {
		if out := p.Output(); n.t.Failed() && out != "" {
			const most = 16 << 10
			n.t.Logf("output of %s on %s:\n%s", cmd, n.Name, out[max(0, len(out)-most):])
		}
	})
	return p
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
