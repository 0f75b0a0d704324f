package route

import (
	"fmt"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/lab/labtest"
)

var ip = netip.MustParseAddr

// A fixture is a Table on host, which has two wires to peer:
//
//	host  a 10.0.1.1/24 ------ 10.0.1.2/24 a  peer
//	      b 10.0.2.1/24 ------ 10.0.2.2/24 b
type fixture struct {
	*Table
	t          *testing.T
	lab        *labtest.Lab
	host, peer *labtest.Node
}

func newFixture(t *testing.T) *fixture {
	l := labtest.New(t)
	f := &fixture{t: t, lab: l, host: l.Node("host"), peer: l.Node("peer")}
	l.Wire(f.host.End("a", "10.0.1.1/24"), f.peer.End("a", "10.0.1.2/24"))
	l.Wire(f.host.End("b", "10.0.2.1/24"), f.peer.End("b", "10.0.2.2/24"))
	f.Table = f.open()
	return f
}

func (f *fixture) open() (table *Table) {
	f.host.Do(func() (err error) {
		table, err = Open()
		return err
	})
	f.t.Cleanup(func() { must(f.t, table.Close()) })
	return table
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run gives commands to ip(8) on the host, and returns what it prints.
func (f *fixture) run(commands ...string) string {
	f.t.Helper()
	cmd := exec.Command(labtest.NeedProgram(f.t, "ip"), "-batch", "-")
	cmd.Stdin = strings.NewReader(strings.Join(commands, "\n") + "\n")
	p := f.host.Start(cmd)
	if code, err := p.Wait(f.t.Context()); code != 0 || err != nil {
		f.t.Fatalf("ip: status %d, %v", code, err)
	}
	return p.Output()
}

func (f *fixture) link(name string) Interface {
	for _, i := range f.Interfaces() {
		if i.Name == name {
			return i
		}
	}
	return Interface{}
}

// await looks again only when Changed says to, so a missing signal fails too.
func (f *fixture) await(what, want string, got func() string) {
	f.t.Helper()
	timeout := time.After(20 * time.Second)
	for got() != want {
		select {
		case <-f.Changed():
		case <-timeout:
			f.t.Fatalf("%s: got %q, want %q", what, got(), want)
		}
	}
}

func gateways(t *Table, dest string) string {
	var all []string
	for _, h := range t.NextHops(ip(dest)) {
		all = append(all, h.Addr.String())
	}
	return strings.Join(all, " ")
}

// expect waits for the next hops to dest, and checks that a fresh dump agrees.
func (f *fixture) expect(dest, want string) {
	f.t.Helper()
	f.await("next hops to "+dest, want, func() string { return gateways(f.Table, dest) })
	fresh := f.open()
	if got := gateways(fresh, dest); got != want {
		f.t.Fatalf("next hops to %s in a new table: got %q, want %q", dest, got, want)
	}
	must(f.t, fresh.Close())
}

// settle waits until both mirrors have applied everything that came before.
func (f *fixture) settle() {
	f.t.Helper()
	for _, verb := range []string{"add", "del"} {
		f.run("addr "+verb+" 10.255.0.1/32 dev lo", "route "+verb+" 10.255.0.2/32 dev lo")
		f.await("markers", fmt.Sprint(verb == "add", verb == "add"), func() string {
			hops := f.NextHops(ip("10.255.0.2"))
			return fmt.Sprint(f.IsLocal(ip("10.255.0.1")), len(hops) > 0 && hops[0].Bits == 32)
		})
	}
}

// stalled runs change while the Table can apply nothing.
func (f *fixture) stalled(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

// overflowed reports whether the kernel has dropped a notification.
func (f *fixture) overflowed() bool {
	p := f.host.Start(exec.Command("cat", "/proc/net/netlink"))
	_, err := p.Wait(f.t.Context())
	must(f.t, err)
	for _, line := range strings.Split(p.Output(), "\n")[1:] {
		const dropsColumn = 8
		if fields := strings.Fields(line); len(fields) > dropsColumn && fields[dropsColumn] != "0" {
			return true
		}
	}
	return false
}
