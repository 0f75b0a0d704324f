package hypercube

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
)

func TestNewChecksItsConfig(t *testing.T) {
	endpoint := netip.MustParseAddrPort
	for name, c := range map[string]Config{
		"no name":            {},
		"negative heartbeat": {Name: "a", Heartbeat: -1},
		"unicast group":      {Name: "a", Group: endpoint("127.0.0.1:9472")},
		"group with no port": {Name: "a", Group: endpoint("239.1.1.1:0")},
		"port with no group": {Name: "a", Group: netip.AddrPortFrom(netip.Addr{}, 9472)},
		"IPv6":               {Name: "a", Listen: endpoint("[::1]:0")},
		"TTL":                {Name: "a", TTL: 256},
	} {
		if m, err := New(c); err == nil || m != nil {
			t.Errorf("%s: got %v, %v, want only an error", name, m, err)
		}
	}
	for _, c := range []Config{{Name: "a"}, {Hash: new(uint32)}} {
		if m, err := New(c); err != nil || m.Status().State != overlay.Outside {
			t.Errorf("%+v: got %v, want a member that is outside", c, err)
		}
	}
}

func TestTwelveMembersOnLoopback(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	var members []overlay.Member
	for range 12 {
		members = append(members, joinOnLoopback(t))
	}
	members = awaitCube(ctx, t, members)
	exchange(ctx, t, members)
	if err := members[0].Leave(ctx); err != nil {
		t.Fatal(err)
	}
	exchange(ctx, t, awaitCube(ctx, t, members[1:]))
}

func joinOnLoopback(t *testing.T) overlay.Member {
	m, err := New(Config{
		Name:   fmt.Sprint(t.Name(), os.Getpid()),
		Listen: netip.MustParseAddrPort("127.0.0.1:0"), Heartbeat: 50 * time.Millisecond,
	})
	if err == nil {
		err = m.Join(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := m.Leave(context.Background()); err != nil {
			t.Error(err)
		}
	})
	return m
}

// awaitCube returns the members in order of index, once they have settled.
func awaitCube(ctx context.Context, t *testing.T, members []overlay.Member) []overlay.Member {
	t.Helper()
	for poll := time.Tick(10 * time.Millisecond); ; <-poll {
		byIndex, err := checkCube(members, func(m overlay.Member) viewer { return m })
		if err == nil {
			return byIndex
		}
		if ctx.Err() != nil {
			t.Fatal(err)
		}
	}
}

// exchange has each member multicast, and the first then unicast to the last.
func exchange(ctx context.Context, t *testing.T, byIndex []overlay.Member) {
	t.Helper()
	for i, sender := range byIndex {
		if err := sender.Multicast([]byte("to all")); err != nil {
			t.Fatal(err)
		}
		for _, m := range slices.Concat(byIndex[:i], byIndex[i+1:]) {
			expectMessage(ctx, t, m, decimal(i), "to all")
		}
	}
	last := len(byIndex) - 1
	if err := byIndex[0].Unicast(decimal(last), []byte("to one")); err != nil {
		t.Fatal(err)
	}
	expectMessage(ctx, t, byIndex[last], "0", "to one")
}

func expectMessage(ctx context.Context, t *testing.T, m overlay.Member, from overlay.Address, payload string) {
	t.Helper()
	got, err := m.Receive(ctx)
	if err != nil || len(got) != 1 || got[0].From != from || string(got[0].Payload) != payload {
		t.Fatalf("%s received %v, %v, want %q from %s", m.Status().Address, got, err, payload, from)
	}
}
