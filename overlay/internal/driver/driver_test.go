package driver

import (
	"context"
	"errors"
	"net/netip"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// direct is the simplest overlay: an address is an endpoint, and a multicast goes to the group.
type direct struct {
	core.Env
	group netip.AddrPort
	due   time.Duration
	ticks *atomic.Int64
}

func (d *direct) Start(now time.Duration)       { d.due = now + time.Millisecond }
func (d *direct) Advance(now time.Duration)     { d.ticks.Add(1); d.Start(now) }
func (d *direct) Deadline() time.Duration       { return d.due }
func (d *direct) Stop(time.Duration)            {}
func (d *direct) Neighbors() []overlay.Neighbor { return nil }
func (d *direct) Status() overlay.Status        { return overlay.Status{State: overlay.Stable} }

func (d *direct) Receive(_ time.Duration, in core.Datagram) {
	if in.Grouped {
		d.Out.Deliver("group", in.Data)
	} else {
		d.Out.Deliver(overlay.Address(in.From.String()), in.Data)
	}
}

func (d *direct) Multicast(_ time.Duration, payload []byte) error {
	d.Out.Send(d.group, payload)
	return nil
}

func (d *direct) Unicast(_ time.Duration, to overlay.Address, payload []byte) error {
	d.Out.Send(netip.MustParseAddrPort(string(to)), payload)
	return nil
}

var (
	loopback = netip.MustParseAddrPort("127.0.0.1:0")
	group    = netip.MustParseAddrPort("239.255.77.1:19472")
)

func newDirect(t *testing.T, p Plan) (*Member, *atomic.Int64) {
	ticks := new(atomic.Int64)
	p.Build = func(env core.Env) core.Node { return &direct{Env: env, group: p.Group, ticks: ticks} }
	m, err := NewMember(p)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = m.Leave(context.Background()) })
	return m, ticks
}

func joined(t *testing.T, p Plan) *Member {
	m, _ := newDirect(t, p)
	if err := m.Join(t.Context()); err != nil {
		t.Fatal(err)
	}
	return m
}

func receive(t *testing.T, m *Member) []overlay.Message {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	messages, err := m.Receive(ctx)
	if err != nil {
		t.Fatal(err)
	}
	return messages
}

func addressOf(m *Member) overlay.Address { return overlay.Address(m.Status().Endpoint.String()) }

func TestDatagramsTravelInOrderAndNameTheirSender(t *testing.T) {
	a, b := joined(t, Plan{Listen: loopback, Group: group}), joined(t, Plan{Listen: loopback, Group: group})
	if err := a.Unicast(addressOf(b), []byte("one")); err != nil {
		t.Fatal(err)
	}
	if got := receive(t, b); got[0].From != addressOf(a) || string(got[0].Payload) != "one" {
		t.Errorf("got %v", got)
	}
	payloads := make([][]byte, 2*batchSize+1)
	for i := range payloads {
		payloads[i] = []byte{byte(i)}
	}
	if err := a.Multicast(payloads...); err != nil {
		t.Fatal(err)
	}
	for next := 0; next < len(payloads); {
		for _, m := range receive(t, b) {
			if m.From != "group" || m.Payload[0] != byte(next) {
				t.Fatalf("number %d is %v", next, m)
			}
			next++
		}
	}
}

func TestAMemberLeavesAndJoinsAgain(t *testing.T) {
	m, ticks := newDirect(t, Plan{Servers: []string{"127.0.0.1:9"}})
	for range 2 {
		if _, err := m.Receive(t.Context()); !errors.Is(err, overlay.ErrNotJoined) || m.Multicast([]byte("x")) != err || m.Status().State != overlay.Outside {
			t.Fatalf("outside, it gives %v and %+v", err, m.Status())
		}
		if err := m.Join(t.Context()); err != nil || m.Join(t.Context()) == nil || m.Status().Endpoint.Addr() != loopback.Addr() {
			t.Fatalf("joining gave %v and %+v, or could be done twice", err, m.Status())
		}
		woken, before := make(chan error), ticks.Load()
		go func() { _, err := m.Receive(t.Context()); woken <- err }()
		labtest.Eventually(t, "timers fire", func() bool { return ticks.Load() > before+3 })
		if err := errors.Join(m.Leave(t.Context()), m.Leave(t.Context())); err != nil || !errors.Is(<-woken, overlay.ErrNotJoined) {
			t.Fatalf("leaving gave %v, or did not end Receive", err)
		}
	}
}

func TestLossesAreCounted(t *testing.T) {
	a, b := joined(t, Plan{Listen: loopback}), joined(t, Plan{Listen: loopback})
	labtest.Eventually(t, "an application that does not read loses messages", func() bool {
		for range 20 {
			_ = a.Unicast(addressOf(b), make([]byte, 8000))
		}
		return b.Status().Dropped[string(core.NotRead)] > 0
	})
	if held := len(receive(t, b)) * 8000; held > inboxBytes || held < inboxBytes*9/10 {
		t.Errorf("%d bytes were waiting", held)
	}
	if _ = a.Unicast(addressOf(b), make([]byte, 70_000)); a.Status().Dropped[string(core.NotSent)] != 1 {
		t.Errorf("a failed send shows as %v", a.Status().Dropped)
	}
}

func TestBadPlansAreExplained(t *testing.T) {
	for want, p := range map[string]Plan{
		"needs a unicast IPv4":         {Listen: netip.MustParseAddrPort("[::1]:0")},
		"not an IPv4 multicast group":  {Group: netip.MustParseAddrPort("127.0.0.1:9")},
		"is not HOST:PORT":             {Servers: []string{"localhost"}},
		"not the IPv4 address of a ho": {Servers: []string{"0.0.0.0:9"}},
		"TTL":                          {TTL: 256},
	} {
		if _, err := NewMember(p); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v gave %v", p, err)
		}
	}
	second, _ := newDirect(t, Plan{Listen: joined(t, Plan{Listen: loopback}).Status().Endpoint})
	if err := second.Join(t.Context()); !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), "choose another") {
		t.Errorf("a port in use gave %v", err)
	}
}

func TestTheInterfaceForAGroup(t *testing.T) {
	lab := labtest.New(t)
	host, other := lab.Node("host"), lab.Node("other")
	expect := func(want string) {
		t.Helper()
		var got string
		host.Do(func() error {
			addr, err := addressFor(group)
			if got = addr.String(); err != nil {
				got = err.Error()
			}
			return nil
		})
		if !strings.Contains(got, want) {
			t.Errorf("got %q, not %q", got, want)
		}
	}
	expect("no interface")
	lab.Wire(host.End("a", "10.0.1.1/24"), other.End("a", "10.0.1.2/24"))
	expect("10.0.1.1")
	lab.Wire(host.End("b", "10.0.2.1/24"), other.End("b", "10.0.2.2/24"))
	expect("add a route")
	host.Route("default", "10.0.2.2", 0)
	expect("10.0.2.1")
}
