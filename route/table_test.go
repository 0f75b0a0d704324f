package route

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/lab/labtest"
	"golang.org/x/sys/unix"
)

func TestInterfaces(t *testing.T) {
	f := newFixture(t)
	f.run("link set dev a address 02:00:00:00:00:0a mtu 1280", "addr add 10.0.4.1 peer 10.0.5.0/24 dev a",
		"link set dev b down", "link set dev b name c address 02:00:00:00:00:0c")
	want := "1 lo 65536 true true  [127.0.0.1/8]\n" +
		fmt.Sprint(f.link("a").Index) + " a 1280 true false 02:00:00:00:00:0a [10.0.1.1/24 10.0.4.1/32]\n" +
		fmt.Sprint(f.link("a").Index+1) + " c 1500 false false 02:00:00:00:00:0c [10.0.2.1/24]\n"
	f.await("interfaces", want, func() (s string) {
		for _, i := range f.Interfaces() {
			if i.Loopback || len(i.Name) == 1 { // some kernels add tunl0 and the like
				s += fmt.Sprintln(i.Index, i.Name, i.MTU, i.Up, i.Loopback, i.HardwareAddr, i.Addrs)
			}
		}
		return s
	})
	for addr, want := range map[string]bool{
		"10.0.1.1": true, "10.0.2.1": true, "10.0.4.1": true, "127.9.9.9": true,
		"10.0.1.2": false, "10.0.5.0": false, "::1": false,
	} {
		if f.IsLocal(ip(addr)) != want {
			t.Errorf("IsLocal(%s) is not %v", addr, want)
		}
	}
}

func TestLeavingABridgeIsNotDeletion(t *testing.T) {
	f := newFixture(t)
	want := f.link("a")
	f.host.Bridge("br0", "a")
	f.run("link set dev a nomaster")
	f.settle()
	if got := f.link("a"); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestDeleteAndRecreate(t *testing.T) {
	f := newFixture(t)
	old := f.link("a").Index
	f.run("route add default via 10.0.1.2", "neigh add 10.0.1.2 lladdr 02:00:00:00:00:01 dev a")
	f.awaitMAC("10.0.1.2", "02:00:00:00:00:01")
	f.run("link del dev a")
	f.settle()
	if _, ok := f.HardwareAddr(old, ip("10.0.1.2")); ok || f.IsLocal(ip("10.0.1.1")) || f.link("a").Index != 0 {
		t.Fatal("something of the deleted interface remains")
	}
	f.lab.Wire(f.host.End("a", "10.0.1.1/24"), f.peer.End("a", "10.0.1.2/24"))
	f.expect("10.0.1.7", "10.0.1.7")
	if got := f.NextHops(ip("10.0.1.7"))[0].Index; got == old || got != f.link("a").Index {
		t.Errorf("the hop is on interface %d; the old one was %d", got, old)
	}
}

// The kernel's slow path takes a second, so the bound need not be tight.
func TestCarrierLossIsPrompt(t *testing.T) {
	f := newFixture(t)
	isUp := func() string { return fmt.Sprint(f.link("a").Up) }
	const flaps = 20
	var total time.Duration
	for range flaps {
		began := time.Now()
		f.peer.SetUp("a", false)
		f.await("up", "false", isUp)
		total += time.Since(began)
		f.peer.SetUp("a", true)
		f.await("up", "true", isUp)
	}
	t.Logf("mean time to notice: %v", total/flaps)
	if total/flaps > 250*time.Millisecond {
		t.Error("carrier loss is noticed late")
	}
}

func TestLinkOverflow(t *testing.T) {
	f := newFixture(t)
	f.stalled(func() {
		f.run("addr add 10.0.7.1/24 dev a")
		for i := range 4000 {
			f.host.SetMTU("a", 1400+i%2)
		}
		f.run("addr del 10.0.7.1/24 dev a", "link del dev b", "neigh add 10.0.1.9 lladdr 02:00:00:00:00:09 dev a")
	})
	if !f.overflowed() {
		t.Fatal("the subscription did not overflow")
	}
	f.awaitMAC("10.0.1.9", "02:00:00:00:00:09")
	if got, want := f.Interfaces(), f.open().Interfaces(); !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func (f *fixture) awaitMAC(addr, want string) {
	f.t.Helper()
	f.await("link address of "+addr, want, func() string {
		mac, _ := f.HardwareAddr(f.link("a").Index, ip(addr))
		return mac.String()
	})
}

func TestResolve(t *testing.T) {
	f := newFixture(t)
	index := f.link("a").Index
	far, err := f.peer.Netlink().LinkByName("a")
	must(t, err)
	must(t, f.Resolve(index, ip("10.0.1.2")))
	f.awaitMAC("10.0.1.2", far.Attrs().HardwareAddr.String())
	must(t, f.Resolve(index, ip("10.0.1.2")))

	f.run("neigh del 10.0.1.2 dev a")
	f.settle()
	f.awaitMAC("10.0.1.2", far.Attrs().HardwareAddr.String())

	must(t, f.peer.Netlink().LinkSetHardwareAddr(far, []byte{2, 0, 0, 0, 0, 7}))
	must(t, f.Resolve(index, ip("10.0.1.2")))
	f.awaitMAC("10.0.1.2", "02:00:00:00:00:07")

	if err := f.Resolve(999, ip("10.0.1.2")); !errors.Is(err, unix.ENODEV) {
		t.Errorf("on a missing interface: %v", err)
	}
	if f.Resolve(index, netip.Addr{}) == nil {
		t.Error("resolved the zero address")
	}
}

func TestResolveSparesPinnedEntries(t *testing.T) {
	f := newFixture(t)
	for _, how := range []string{"nud permanent", "nud noarp", "nud stale extern_learn"} {
		f.run("neigh replace 10.0.1.2 lladdr 02:00:00:00:00:01 dev a " + how)
		before := f.run("neigh show 10.0.1.2 nud all")
		must(t, f.Resolve(f.link("a").Index, ip("10.0.1.2")))
		if after := f.run("neigh show 10.0.1.2 nud all"); after != before {
			t.Errorf("%q became %q", before, after)
		}
	}
}

func TestExpiredNeighborsAreBoundedAndNotNews(t *testing.T) {
	var s neighbors
	const last = 5 * generationSize
	for i := range last + 1 {
		n := neighbor{neighborKey: neighborKey{index: i}, mac: "mac"}
		if !s.set(n) || s.set(n) {
			t.Fatal("only the first sighting is news")
		}
		s.expire(n.neighborKey)
	}
	if size := len(s.live) + len(s.expired) + len(s.older); size > 2*generationSize {
		t.Errorf("%d entries are kept", size)
	}
	if s.set(neighbor{neighborKey: neighborKey{index: last - generationSize}, mac: "mac"}) {
		t.Error("a recently expired entry was forgotten")
	}
}

func TestClose(t *testing.T) {
	f := newFixture(t)
	must(t, f.Close())
	labtest.Eventually(t, "the watchers to end", func() bool {
		stacks := make([]byte, 1<<20)
		return !strings.Contains(string(stacks[:runtime.Stack(stacks, true)]), "(*watcher)")
	})
	if got := gateways(f.Table, "10.0.1.2"); got != "10.0.1.2" {
		t.Errorf("next hops after Close: %q", got)
	}
	if f.Resolve(f.link("a").Index, ip("10.0.1.2")) == nil {
		t.Error("Resolve succeeded after Close")
	}
}
