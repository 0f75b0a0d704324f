package yoid

import (
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// fund gives one member alone the credit of a stream, for so long.
func (g *grove) fund(name string, d time.Duration) {
	for range d / time.Second {
		g.do(name, func(n *node) { n.earn(125_000) })
		g.Run(time.Second)
	}
}

// probesBy gives the first hop of each of a member's anycasts.
func (g *grove) probesBy(name string) []treeNote {
	return g.find(func(n treeNote) bool { return n.delivery == wire.TreeAnycast && n.source == name && n.from == name })
}

func TestProbeAnycastsUpwardMeasuresAndMovesToACloserParent(t *testing.T) {
	g := lineGrove(t, "R(A(X(K)) B(C(D)))", "R=0 A=10 X=100 K=101 B=60 C=80 D=99")
	g.fund("X", time.Minute)
	g.wantShape("R(A B(C(D(X(K)))))")
	first := g.probesBy("X")[0]
	g.want("where the anycast went", first.to, "A")
	g.want("whether it asks for statistics", *first.Wants&wire.WantStatistics != 0, true)
	g.wantHops("the intents", g.queries(wire.Intent, wire.IntentAsk)[:1], "X>A")
}

func TestSmallGainIsNoReasonToMove(t *testing.T) {
	for _, c := range []struct {
		places, want string
		tune         []string
	}{
		{"R=0 A=40 B=39 x=-60", "R(A B(x))", []string{"gain-percent", "1"}},
		{"R=0 A=40 B=39 x=-60", "R(A(x) B)", nil},
		{"R=0 A=2 B=1 x=0", "R(A B(x))", nil},
		{"R=0 A=2 B=1 x=0", "R(A(x) B)", []string{"gain-us", "4000"}},
	} {
		// R is full, and a stub makes no switch.
		g := lineGrove(t, "R(A(x) B)", c.places+" R=0/2", c.tune...)
		g.fund("x", time.Minute)
		g.wantShape(c.want)
	}
}

func TestCloserParentAtTheEndOfALongPathIsNotBetter(t *testing.T) {
	g := lineGrove(t, "R(X F(N))", "R=0 X=20 F=150 N=21")
	g.fund("X", time.Minute)
	g.wantShape("R(X F(N))")

	g = lineGrove(t, "R(F(N(X)))", "R=0 X=20 F=150 N=21")
	g.fund("X", time.Minute)
	g.wantShape("R(F(N) X)")
}

func TestProbeThatFindsAFullMemberSwitches(t *testing.T) {
	g := lineGrove(t, "R(C(y) X)", "R=0 C=100/1 y=60 X=99")
	g.fund("X", time.Minute)
	g.wantShape("R(C(X(y)))")
}

func TestSearchSlowsWithEachFailureAndQuickensWithANewParent(t *testing.T) {
	g := lineGrove(t, "R(X)", "R=0 X=100 N=90", "search-last", "80s")
	g.fund("X", 6*time.Minute)
	probes, period := g.probesBy("X"), 10*time.Second
	for i := 1; i < 7; i, period = i+1, min(2*period, 80*time.Second) {
		if gap := probes[i].at - probes[i-1].at; gap < period*3/4 || gap > min(period*5/4, 80*time.Second)+time.Second {
			t.Fatalf("probe %d came after %v, want about %v", i, gap, period)
		}
	}
	g.startUnder("N", "R", groveConfig(3))
	for range 90 {
		if g.parentOf("X") != "N" {
			g.fund("X", time.Second)
		}
	}
	g.notes = nil
	g.fund("X", 7*time.Second)
	g.wantShape("R(N(X))")
	g.wantHops("the probes", g.probesBy("X"), "X>N")
}

func TestIdleMemberProbesOnceInTheLongestPeriod(t *testing.T) {
	g := lineGrove(t, "R(X)", "", "search-last", "10m")
	g.Run(3 * time.Hour)
	last := time.Duration(0)
	for _, probe := range append(g.probesBy("X"), treeNote{at: g.Now()}) {
		if gap := probe.at - last; gap > 10*time.Minute+10*time.Second || gap < 7*time.Minute && probe.Message != nil {
			t.Fatalf("a probe came at %v, after %v", probe.at, gap)
		}
		last = probe.at
	}
}

func TestDeepMembersDoNotAllStartToProbeWithTheStream(t *testing.T) {
	g := lineGrove(t, "R(A(B(C(D(E(F(G H I J K L)))))))", "F=0/6")
	for range 30 {
		for _, h := range g.members[7:] {
			h.Do(func(time.Duration) { nodeOf(h).earn(125_000) })
		}
		g.Run(time.Second)
	}
	started := slices.DeleteFunc([]string{"G", "H", "I", "J", "K", "L"}, func(name string) bool { return len(g.probesBy(name)) == 0 })
	g.want("whether most still wait", len(started) < 3, true)
}

func TestSmallFramesEarnNoMoreThanTheirShare(t *testing.T) {
	n := lineGrove(t, "R", "").node("R")
	for range 1000 {
		n.earn(1)
	}
	if n.balance() != 100 {
		t.Errorf("1000 bytes earned %d", n.balance())
	}
}

// mappedWorld has few pings, so that nearly all of its control traffic is the optimizer's.
func mappedWorld(t *testing.T, seed uint64, members, share int) *world {
	w := newWorld(t, seed, 1)
	w.Use(sim.NewMap(seed, members))
	w.grow(members, Config{Tune: map[string]string{"ping": "1h", "dead": "4h", "mesh-links": "0", "relatives": "0", "share-percent": strconv.Itoa(share)}})
	w.settle(time.Minute)
	return w
}

func TestBackgroundTrafficKeepsToItsShareInBytesOnTheWire(t *testing.T) {
	const rate = 8000
	// What is sent with no share at all is for the rendezvous.
	base := mappedWorld(t, 1, 40, 0).runUnderLoad(rate, 1000, 6*time.Minute).meanRate
	for _, share := range []int{3, 10} {
		w, switches := mappedWorld(t, 1, 40, share), 0
		var parser wire.Parser
		w.WatchStream = func(_ *sim.Host, _ netip.AddrPort, data []byte) {
			var f wire.Frame
			if _, err := parser.Frame(data, &f); err == nil && f.Protocol == wire.YTMP && wire.Type(f.Data[0]) == wire.Switch {
				switches++
			}
		}
		spent, most := w.runUnderLoad(rate, 1000, 6*time.Minute).meanRate-base, float64(rate*share/100)
		if spent < most/4 || spent > most || switches == 0 {
			t.Errorf("with a share of %.0f bit/s, members sent %.0f bit/s and %d Switches", most, spent, switches)
		}
	}
}

func TestOptimizationShortensBothLinksAndPaths(t *testing.T) {
	w := mappedWorld(t, 1, 100, 10)
	before, err := w.Sample(w.members, 2*time.Second)
	w.must(err)
	w.runUnderLoad(40_000, 1000, 3*time.Minute)
	w.awaitCalm()
	after, err := w.Sample(w.members, 2*time.Second)
	w.must(err)
	if after.Link > before.Link/2 || after.Delay > before.Delay*9/10 {
		t.Errorf("links went from %v to %v, and paths from %v to %v", before.Link, after.Link, before.Delay, after.Delay)
	}
}
