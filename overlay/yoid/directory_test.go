package yoid

import (
	"context"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// listAt is what a rendezvous tells the stub q, sorted.
func (g *grove) listAt(server string) string {
	if g.hosts["q"] == nil {
		g.startApart("q", groveConfig(0))
		g.forget(g.hosts["q"])
	}
	names := strings.Split(g.spell(g.inquire("q", server, wire.WantTransits).Transits), "")
	return strings.Join(slices.Sorted(slices.Values(names)), "")
}

func (g *grove) rootsAt(at string) (names string) {
	d := g.hosts[at].Machine.(*server).directories[testGroup]
	d.now = g.Now()
	d.expire()
	for _, l := range d.roots {
		names += g.nameOf(l.Member)
	}
	return names
}

func TestRendezvousListsTransitMembersButNotTheAsker(t *testing.T) {
	g := plantGrove(t, "R(A s)", groveConfig(3))
	g.want("the list", g.listAt("0"), "AR")
	g.want("the list for A", g.spell(g.inquire("A", "0", wire.WantTransits).Transits), "R")
	for _, name := range "BCDEFGHIJKLM" {
		g.start(string(name), groveConfig(3))
		g.Run(50 * time.Millisecond)
	}
	g.want("the size of the list", len(g.listAt("0")), 10)
	g.want("that it keeps the root", strings.Contains(g.listAt("0"), "R"), true)
}

func TestNewcomerLearnsTheGroupsValuesFromTheRendezvous(t *testing.T) {
	w := newWorld(t, 1, 1)
	w.servers[0].Kill()
	w.terms = groupTerms{1000, 2000, 3 * time.Second}
	w.servers[0] = w.startServer(0)
	g := newGrove(w).plant("R(A)", groveConfig(3))
	g.want("the values", parseTerms(g.inquire("R", "A", wire.WantGroup).Group), w.terms)
}

func TestOneRendezvousKeepsItsGroupsApart(t *testing.T) {
	w, other := newWorld(t, 1, 1), wire.Group{Name: testGroup.Name, Subname: "other", Port: testGroup.Port}
	w.servers[0].Kill()
	tuning, _ := newTuning(2*time.Second, nil)
	w.AddAt(w.Servers[0], func(env core.Env) core.Machine {
		return newServer(env, tuning, groupTerms{}, []served{{testGroup, env.Self}, {other, env.Self}})
	})
	w.grow(2, Config{})
	var strangers []*node
	for _, group := range []wire.Group{other, {Name: testGroup.Name, Subname: "not served"}} {
		strangers = append(strangers, nodeOf(w.Add(func(env core.Env) core.Machine {
			return newNode(env, &clock{}, env.Self, settings{group: group, tuning: tuning, fanout: 3, datagramSize: defaultDatagram})
		})))
	}
	if w.settle(time.Minute); !strangers[0].root || strangers[0].hasChildren() || strangers[1].attached {
		t.Errorf("the members of other groups are %q and %q", strangers[0].Status().Detail, strangers[1].Status().Detail)
	}
}

func TestRendezvousThatKnowsNobodyWaitsUnlessItIsTheOnlyOne(t *testing.T) {
	for servers, wait := range map[int]time.Duration{1: 0, 2: 3 * time.Second} {
		g := newGrove(newWorld(t, 1, servers))
		g.start("R", groveConfig(3))
		g.until("a root", 5*time.Second, func() bool { return g.node("R").root })
		g.want("the wait", g.Now().Round(time.Second), wait)
	}
}

// startVia makes a newcomer that asks a given rendezvous first.
func (g *grove) startVia(name string, server int) {
	all := g.Servers
	g.Servers = all[server : server+1]
	g.start(name, groveConfig(3))
	g.Servers, g.node(name).server = all, server
}

func TestSimultaneousNewcomersAtTwoRendezvousAreToldOfEachOther(t *testing.T) {
	g := newGrove(newWorld(t, 1, 2))
	g.Run(10 * time.Second)
	g.startVia("A", 0)
	g.startVia("B", 1)
	g.Run(3100 * time.Millisecond)
	news := g.find(func(n treeNote) bool { return n.delivery == wire.Multicast && n.Transits != nil })
	g.want("the number of multicasts", len(news), 2)
	for _, n := range g.find(func(n treeNote) bool { return n.Transits != nil && !n.amongServers }) {
		g.want("the list for "+n.to, n.from+g.spell(n.Transits), map[string]string{"A": "0B", "B": "1A"}[n.to])
	}
	g.settle(10 * time.Second)
}

func TestSeveralRendezvousStayInStepAsOneStopsAndStartsAgain(t *testing.T) {
	eachSeed(t, func(w *world) {
		g := newGrove(newWorld(t, w.seed, 3))
		g.Run(20 * time.Second)
		g.startVia("R", 1)
		g.Run(5 * time.Second)
		g.startVia("A", 2)
		g.Run(time.Second)
		for _, server := range []string{"0", "1", "2"} {
			g.want("the list and roots at "+server, g.listAt(server)+" "+g.rootsAt(server), "AR R")
		}
		down := int(w.seed % 3)
		g.servers[down].Crash()
		g.Run(time.Minute)
		g.startVia("B", down)
		g.settle(30 * time.Second)
		g.hosts[string(rune('0'+down))] = g.startServer(down)
		g.Run(30 * time.Second)
		g.startVia("C", (down+1)%3)
		g.Run(time.Second)
		for _, server := range []string{"0", "1", "2"} {
			g.want("that "+server+" knows the newcomer, and the roots", []any{strings.Contains(g.listAt(server), "C"), g.rootsAt(server)}, []any{true, "R"})
		}
	})
}

func TestRendezvousKeepsItsListFreshByPairwiseKnowledge(t *testing.T) {
	g := plantGrove(t, "R(A(B) C)", groveConfig(3, "mesh-links", "3"))
	g.Run(10 * time.Minute)
	g.want("the list, long after they were newcomers", g.listAt("0"), "ABCR")
	probe := g.queries(wire.Pairwise, wire.CreateRendezvous)[0]
	g.want("the probe", []any{probe.from, probe.delivery, probe.stream}, []any{"0", wire.MeshAnycast, false})
	g.hosts["B"].Do(g.node("B").Quit)
	g.Run(20 * time.Millisecond)
	g.want("the list after a Destroy", g.listAt("0"), "ACR")
	g.crash(g.hosts["C"])
	g.Run(11 * time.Second)
	g.want("the list after a crash", g.listAt("0"), "AR")
	g.Run(30 * time.Minute)
	g.want("that it lists more than the root after two lifetimes", g.listAt("0"), "AR")
}

func TestRootStaysListedWhileItAnnouncesItself(t *testing.T) {
	g := plantGrove(t, "R", groveConfig(3))
	for range 200 {
		g.Run(100 * time.Millisecond)
		g.want("the roots", g.rootsAt("0"), "R")
	}
	g.want("that it was probed meanwhile", len(g.node("R").patrons), 1)
	g.do("R", func(n *node) { n.stop(&n.rootTimer) })
	g.Run(31 * time.Second)
	g.want("the roots after three periods of silence", g.rootsAt("0"), "")
	g.do("R", (*node).announceRoot)
	g.Run(time.Second)
	g.do("R", func(n *node) { n.resign(); n.restFor(time.Minute) })
	g.Run(time.Second)
	g.want("the roots after Not Root", g.rootsAt("0"), "")
}

func TestServeRefusesABadConfiguration(t *testing.T) {
	for want, c := range map[string]ServerConfig{
		"needs its host":    {Names: []string{"demo"}},
		"name of each":      {Host: "127.0.0.1", Names: []string{""}},
		"is kept for":       {Host: "127.0.0.1", Names: []string{"demo.Rendezvous"}},
		"negative":          {Host: "127.0.0.1", Names: []string{"demo"}, MinBuffer: -1},
		"the host and port": {Host: "127.0.0.1", Names: []string{"demo"}, Servers: []string{"127.0.0.1:1"}},
	} {
		c.Listen = netip.MustParseAddr("127.0.0.1")
		s, err := Serve(context.Background(), c)
		if err == nil {
			_ = s.Close()
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
