package lab_test

import (
	"context"
	"errors"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/lab"
	"github.com/st2-net/st2/internal/lab/labtest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(t *testing.T, n *labtest.Node) (conn *net.UDPConn) {
	t.Helper()
	n.Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", &net.UDPAddr{Port: 5000})
		return err
	})
	t.Cleanup(func() { must(t, conn.Close()) })
	return conn
}

// a --- switch --- r --- b
func TestFirstPacketCrossesBridgeAndRouter(t *testing.T) {
	l := labtest.New(t)
	a, sw, r, b := l.Node("a"), l.Node("switch"), l.Node("r"), l.Node("b")
	l.Wire(a.End("eth0", "10.0.1.1/24"), sw.End("a", ""))
	l.Wire(r.End("eth0", "10.0.1.2/24"), sw.End("r", ""))
	l.Wire(r.End("eth1", "10.0.2.2/24"), b.End("eth0", "10.0.2.1/24"))
	r.Sysctl("net.ipv4.ip_forward", "1")
	a.Route("default", "10.0.1.2", 0)
	// Without this, a second ARP request would hide the loss of the first.
	a.Sysctl("net.ipv4.neigh.eth0.mcast_solicit", "1")
	from, to := listen(t, a), listen(t, b)
	sw.Bridge("br0", "a", "r")

	_, err := from.WriteToUDP([]byte("hello"), &net.UDPAddr{IP: net.IPv4(10, 0, 2, 1), Port: 5000})
	must(t, err)
	must(t, to.SetReadDeadline(time.Now().Add(10*time.Second)))
	buf := make([]byte, 16)
	n, err := to.Read(buf)
	if err != nil || string(buf[:n]) != "hello" {
		t.Fatalf("read %q, %v", buf[:n], err)
	}
}

func TestWireEndsHaveDifferentIndexes(t *testing.T) {
	l := labtest.New(t)
	a, b := l.Node("a"), l.Node("b")
	l.Wire(a.End("x", ""), b.End("x", ""))
	l.Wire(b.End("y", ""), a.End("y", ""))
	for _, name := range []string{"x", "y"} {
		link, err := a.Netlink().LinkByName(name)
		must(t, err)
		if at := link.Attrs(); at.Index == at.ParentIndex {
			t.Errorf("both ends of %s have index %d", name, at.Index)
		}
	}
}

func TestProcessRunsInNode(t *testing.T) {
	n := labtest.New(t).Node("a")
	var want string
	n.Do(func() (err error) {
		want, err = os.Readlink("/proc/thread-self/ns/net")
		return err
	})
	if own, err := os.Readlink("/proc/self/ns/net"); err != nil || own == want {
		t.Fatalf("the test is in %s (%v), and the node is %s", own, err, want)
	}
	cmd := exec.Command("sh", "-c", "readlink /proc/self/ns/net; cat >&2; exit 3")
	cmd.Stdin = strings.NewReader("input")
	p := n.Start(cmd)
	if code, err := p.Wait(t.Context()); code != 3 || err != nil || p.Output() != want+"\ninput" {
		t.Errorf("got status %d, %v, output %q", code, err, p.Output())
	}
	if _, err := n.Node.Start(exec.Command("/no/such/program")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("starting a missing program: %v", err)
	}
}

func TestCloseEndsEverything(t *testing.T) {
	labtest.New(t)
	l := lab.New()
	t.Cleanup(func() { must(t, l.Close()) })
	n, err := l.Node("a")
	must(t, err)
	silent, w := io.Pipe()
	defer func() { must(t, w.Close()) }()
	cmd := exec.Command("sh", "-c", "sleep 60 & echo $!; wait")
	cmd.Stdin = silent
	p, err := n.Start(cmd)
	must(t, err)
	labtest.Eventually(t, "the grandchild's pid", func() bool { return strings.HasSuffix(p.Output(), "\n") })
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := p.Wait(ended); !errors.Is(err, context.Canceled) {
		t.Errorf("Wait on a running process: %v", err)
	}

	var wg sync.WaitGroup
	for range 3 {
		wg.Go(func() {
			if err := l.Close(); err != nil || !errors.Is(p.Signal(syscall.Signal(0)), os.ErrProcessDone) {
				t.Errorf("Close returned %v before the process was reaped", err)
			}
		})
	}
	wg.Wait()
	if code, err := p.Wait(t.Context()); code != 128+int(syscall.SIGKILL) || err != nil {
		t.Errorf("got status %d, %v", code, err)
	}
	labtest.Eventually(t, "the grandchild to die", func() bool {
		stat, err := os.ReadFile("/proc/" + strings.TrimSpace(p.Output()) + "/stat")
		return err != nil || strings.Contains(string(stat), ") Z ")
	})
	if _, err := n.Start(exec.Command("true")); !errors.Is(err, lab.ErrClosed) {
		t.Errorf("Start after Close: %v", err)
	}
}

func TestClosedHandleDoesNotActInTheCallersNamespace(t *testing.T) {
	l := labtest.New(t)
	closed := l.Node("closed")
	l.Close()
	labtest.New(t).Node("caller").Do(func() error {
		if closed.Node.SetMTU("lo", 2000) == nil {
			return errors.New("SetMTU succeeded on a closed node")
		}
		return nil
	})
}

func TestSysctlKeepsToTheNamespace(t *testing.T) {
	n := labtest.New(t).Node("a")
	for _, key := range []string{"no.such.key", "net/../no/such/key"} {
		if err := n.Node.Sysctl(key, "1"); err == nil || !strings.Contains(err.Error(), "only keys under net") {
			t.Errorf("%s: %v", key, err)
		}
	}
}
