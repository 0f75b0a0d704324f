package delaunay

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/st2-net/st2/overlay"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var loopback = netip.MustParseAddrPort("127.0.0.1:0")

func waitFor(t *testing.T, what string, done func() bool) {
	t.Helper()
	for tick, limit := time.Tick(5*time.Millisecond), time.After(10*time.Second); !done(); {
		select {
		case <-tick:
		case <-limit:
			t.Fatal("gave up waiting for ", what)
		}
	}
}

func succeed(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

// linked holds once the members' tables are the triangulation of their points.
func linked(members []overlay.Member) bool {
	var sites []site
	for _, m := range members {
		s := m.Status()
		if s.State != overlay.Stable {
			return false
		}
		sites = append(sites, siteOf(must(parseAddress(s.Address))))
	}
	links, err := triangulate(sites)
	for i, want := range links {
		var got []int
		for _, n := range members[i].Neighbors() {
			got = append(got, slices.Index(sites, siteOf(must(parseAddress(n.Address)))))
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return false
		}
	}
	return err == nil
}

func expectMessage(t *testing.T, at, from overlay.Member, payload string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
	defer cancel()
	got, err := at.Receive(ctx)
	if err != nil || len(got) != 1 || got[0].From != from.Status().Address || string(got[0].Payload) != payload {
		t.Fatalf("%s received %v, %v; want %q", at.Status().Address, got, err, payload)
	}
}

func exchange(t *testing.T, members []overlay.Member) {
	t.Helper()
	waitFor(t, "the triangulation", func() bool { return linked(members) })
	for i, from := range members {
		others := slices.Concat(members[i+1:], members[:i])
		succeed(t, from.Multicast([]byte("all")))
		for _, m := range others {
			expectMessage(t, m, from, "all")
		}
		succeed(t, from.Unicast(others[0].Status().Address, []byte("one")))
		expectMessage(t, others[0], from, "one")
	}
}

func TestTwelveMembersOnLoopback(t *testing.T) {
	const heartbeat = 100 * time.Millisecond
	server := must(Serve(ServerConfig{Listen: loopback, Names: []string{"demo", "idle"}, Heartbeat: heartbeat}))
	t.Cleanup(func() { succeed(t, server.Close()) })
	var members []overlay.Member
	for range 12 {
		m := must(New(Config{Name: "demo", Servers: []string{server.Endpoint().String()}, Listen: loopback, Heartbeat: heartbeat}))
		succeed(t, m.Join(t.Context()))
		t.Cleanup(func() { succeed(t, m.Leave(context.Background())) })
		members = append(members, m)
	}
	exchange(t, members)
	if server.Cached("demo") == 0 || server.Cached("idle") != 0 || server.Cached("unknown") != 0 {
		t.Errorf("the caches hold %d, %d and %d", server.Cached("demo"), server.Cached("idle"), server.Cached("unknown"))
	}

	succeed(t, server.Close())
	succeed(t, members[0].Leave(t.Context()))
	exchange(t, members[1:])
	equal(t, "sending after Leave fails", errors.Is(members[0].Multicast([]byte("x")), overlay.ErrNotJoined), true)
}

func TestHashStandsInForAName(t *testing.T) {
	hash := uint32(0)
	server := must(Serve(ServerConfig{Listen: loopback, Hashes: []uint32{hash}}))
	defer func() { succeed(t, server.Close()) }()
	m := must(New(Config{Hash: &hash, Servers: []string{server.Endpoint().String()}, At: Point{3, 4}}))
	succeed(t, m.Join(t.Context()))
	defer func() { succeed(t, m.Leave(t.Context())) }()
	waitFor(t, "the server's answer", func() bool { return m.Status().State == overlay.Stable })
	equal(t, "the address", m.Status().Address, "3,4")
}

func TestBadConfigsAreRefused(t *testing.T) {
	servers := []string{"127.0.0.1:8081"}
	for want, c := range map[string]Config{
		"needs a name":        {Servers: servers},
		"needs a server":      {Name: "a"},
		"not HOST:PORT":       {Name: "a", Servers: []string{"localhost"}},
		"kept for the server": {Name: "a", Servers: servers, At: Point{1, 1}},
		"heartbeat":           {Name: "a", Servers: servers, Heartbeat: -1},
		"IPv4":                {Name: "a", Servers: servers, Listen: netip.MustParseAddrPort("[::1]:0")},
	} {
		if m, err := New(c); m != nil || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("New gave %v; want %q", err, want)
		}
	}
	for want, c := range map[string]ServerConfig{
		"needs the name": {Listen: loopback},
		"needs a name":   {Listen: loopback, Names: []string{""}},
		"the same hash":  {Listen: loopback, Names: []string{"av", "if"}},
		"heartbeat":      {Listen: loopback, Names: []string{"a"}, Heartbeat: time.Hour},
		"IPv4":           {Names: []string{"a"}},
	} {
		if _, err := Serve(c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("Serve gave %v; want %q", err, want)
		}
	}
}
