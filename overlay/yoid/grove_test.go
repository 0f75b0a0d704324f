package yoid

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// grove is a world whose members have letters for names, and in which all YTMP is recorded.
// A small letter is a stub, and the rendezvous are 0, 1 and so on.
type grove struct {
	*world
	hosts map[string]*sim.Host
	names map[netip.AddrPort]string
	notes []treeNote
	// looped is set if the members' parents have ever made a loop.
	looped bool
}

// treeNote is a YTMP message on one hop.
type treeNote struct {
	*wire.Message
	at               time.Duration
	from, to, source string
	delivery         wire.Delivery
	stream           bool
	// amongServers marks the traffic of the rendezvous group.
	amongServers bool
}

// groveConfig has nothing going on in the background, but for what tune turns on.
func groveConfig(fanout int, tune ...string) Config {
	c := Config{Fanout: fanout, NoCluster: true, Tune: map[string]string{"relatives": "0", "mesh-links": "0", "search-last": "24h"}}
	for pair := range slices.Chunk(tune, 2) {
		c.Tune[pair[0]] = pair[1]
	}
	return c
}

func newGrove(w *world) *grove {
	g := &grove{world: w, hosts: map[string]*sim.Host{}, names: map[netip.AddrPort]string{}}
	for i, h := range w.servers {
		g.hosts[fmt.Sprint(i)], g.names[h.Endpoint] = h, fmt.Sprint(i)
	}
	var parser wire.Parser
	record := func(from *sim.Host, to netip.AddrPort, raw []byte, stream bool) {
		var f wire.Frame
		if _, err := parser.Frame(slices.Clone(raw), &f); err == nil && f.Protocol == wire.YTMP {
			m, _, err := parser.Message(f.Data)
			w.must(err)
			_, toServer := slices.BinarySearchFunc(w.Servers, to, netip.AddrPort.Compare)
			amongServers := toServer && slices.Contains(w.Servers, from.Endpoint)
			g.notes = append(g.notes, treeNote{m, w.Now(), g.names[from.Endpoint], g.names[to], g.nameOf(f.Source.Member), f.Delivery, stream, amongServers})
		}
	}
	w.Watch = func(from *sim.Host, to netip.AddrPort, packet []byte) bool {
		_, raw, _ := parser.Hop(packet)
		record(from, to, raw, false)
		return true
	}
	w.WatchStream = func(from *sim.Host, to netip.AddrPort, data []byte) {
		// A member writes to a new parent at once, so no loop is too brief to be seen here.
		g.looped = g.looped || g.isInLoop(from)
		record(from, to, data, true)
	}
	return g
}

// plantGrove builds a tree that is written as "R(A(B c) D)".
func plantGrove(t *testing.T, shape string, c Config) *grove {
	return newGrove(newWorld(t, 1, 1)).plant(shape, c)
}

func (g *grove) plant(shape string, c Config) *grove {
	g.t.Helper()
	var above []string
	for i, letter := range shape {
		switch name := string(letter); name {
		case " ":
		case "(":
			above = append(above, shape[i-1:i])
		case ")":
			above = above[:len(above)-1]
		default:
			if g.start(name, c); len(above) > 0 {
				g.place(name, above[len(above)-1])
			}
			g.Run(200 * time.Millisecond)
		}
	}
	g.wantShape(shape)
	g.notes = nil
	return g
}

func (g *grove) start(name string, c Config) *sim.Host {
	if name == strings.ToLower(name) {
		c.Stub, c.Fanout, c.StubSlots = true, 0, 0
	}
	h := g.add(c)
	g.hosts[name], g.names[h.Endpoint] = h, name
	return h
}

// startApart makes a member that seeks no parent by itself.
func (g *grove) startApart(name string, c Config) {
	g.start(name, c)
	g.do(name, func(n *node) { n.abandonPursuit(); n.restFor(time.Hour) })
}

func (g *grove) place(name, parent string) {
	g.do(name, func(n *node) { n.abandonPursuit(); n.moveTo(g.reportOf(parent), moveTerms{}, func(outcome) {}) })
}

func (g *grove) node(name string) *node { return nodeOf(g.hosts[name]) }

func (g *grove) nameOf(m wire.Member) string {
	addr, _ := netip.ParseAddr(m.Name)
	return g.names[netip.AddrPortFrom(addr, m.UDP)]
}

func (g *grove) spell(entries []wire.Entry) (names string) {
	for _, e := range entries {
		if names += g.nameOf(e.Member); !e.Known() {
			names += "-"
		}
	}
	return names
}

func (g *grove) entries(names string) (entries []wire.Entry) {
	for _, name := range names {
		entries = append(entries, wire.Entry{Member: g.node(string(name)).self, RTT: wire.UnknownRTT})
	}
	return entries
}

func (g *grove) do(name string, f func(*node)) {
	n := g.node(name)
	g.hosts[name].Do(func(now time.Duration) { n.event(now, func() { f(n); n.dirty = true }) })
}

func (g *grove) reportOf(name string) *report {
	n := g.node(name)
	return &report{Member: n.self, rtt: wire.UnknownRTT, flags: n.flags(), Capacity: n.capacity(), path: n.rootPath()}
}

// move gives a change of parent two seconds.
func (g *grove) move(name, to string, terms moveTerms) (result outcome) {
	g.do(name, func(n *node) { n.moveTo(g.reportOf(to), terms, func(o outcome) { result = o }) })
	g.Run(2 * time.Second)
	return result
}

// ask returns the reply to a query by stream, or nil.
func (g *grove) ask(from, to string, m *wire.Message) (reply *wire.Message) {
	target := anyoneAt(g.hosts[to].Endpoint)
	if n, ok := g.hosts[to].Machine.(*node); ok {
		target = n.self
	}
	g.do(from, func(n *node) {
		n.askOn(n.connTo(target), m, 100*time.Millisecond, func(in *incoming) {
			if in != nil {
				reply = in.Message
			}
		}).from = wire.ID{}
	})
	g.Run(100 * time.Millisecond)
	return reply
}

func (g *grove) inquire(from, to string, wants wire.Items) *wire.Message {
	return g.ask(from, to, &wire.Message{Type: wire.Information, Wants: &wants})
}

func (g *grove) isInLoop(h *sim.Host) bool {
	for range len(g.members) + 1 {
		if h == nil {
			return false
		}
		n, ok := h.Machine.(*node)
		if !ok || n.parent() == nil {
			return false
		}
		h = g.hostOf(n.parent().ID)
	}
	return true
}

func (g *grove) neighbors(name, role string) (names []string) {
	for _, neighbor := range g.node(name).Neighbors() {
		if neighbor.Role == role {
			names = append(names, g.names[neighbor.Endpoint])
		}
	}
	return names
}

func (g *grove) parentOf(name string) string { return strings.Join(g.neighbors(name, "parent"), "") }

// shape writes each tree from its top, with the children in the order that they came.
func (g *grove) shape() string {
	var write func(names []string) string
	write = func(names []string) string {
		for i, name := range names {
			if children := g.neighbors(name, "child"); len(children) > 0 {
				names[i] += "(" + write(children) + ")"
			}
		}
		return strings.Join(names, " ")
	}
	return write(slices.DeleteFunc(slices.Sorted(maps.Keys(g.hosts)), func(name string) bool {
		return !slices.Contains(g.members, g.hosts[name]) || g.parentOf(name) != ""
	}))
}

func (g *grove) wantShape(want string) {
	g.t.Helper()
	g.want("the tree", g.shape(), want)
}

func (g *grove) want(what string, got, want any) {
	if g.t.Helper(); fmt.Sprint(got) != fmt.Sprint(want) {
		g.t.Fatalf("seed %d at %v: %s is %q, want %q", g.seed, g.Now(), what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func (g *grove) wantState(name, state string) {
	if g.t.Helper(); !strings.Contains(g.node(name).Status().Detail, state) {
		g.t.Fatalf("seed %d at %v: %s is %q, want %q", g.seed, g.Now(), name, g.node(name).Status().Detail, state)
	}
}

func (g *grove) find(which func(treeNote) bool) []treeNote {
	return slices.DeleteFunc(slices.Clone(g.notes), func(n treeNote) bool { return !which(n) })
}

func (g *grove) queries(kind wire.Type, subtype uint8) []treeNote {
	return g.find(func(n treeNote) bool { return n.Type == kind && n.Subtype == subtype && !n.Reply && !n.amongServers })
}

func (g *grove) replies(kind wire.Type, subtype uint8) []treeNote {
	return g.find(func(n treeNote) bool { return n.Type == kind && n.Subtype == subtype && n.Reply && !n.amongServers })
}

// wantHops takes the hops as "A>B B>C".
func (g *grove) wantHops(what string, notes []treeNote, want string) {
	g.t.Helper()
	var hops []string
	for _, n := range notes {
		hops = append(hops, n.from+">"+n.to)
	}
	g.want(what, strings.Join(hops, " "), want)
}

// until runs in steps of a millisecond.
func (g *grove) until(what string, limit time.Duration, done func() bool) {
	g.t.Helper()
	for end := g.Now() + limit; !done(); g.Run(time.Millisecond) {
		if g.Now() > end {
			g.t.Fatalf("seed %d at %v: still waiting for %s, in %s", g.seed, g.Now(), what, g.shape())
		}
	}
}
