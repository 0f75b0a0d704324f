package delaunay

import (
	"crypto/sha256"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/sim"
)

func TestOverlayEndsAsTheTriangulation(t *testing.T) {
	for name, l := range layouts {
		for _, loss := range []float64{0, 0.1} {
			t.Run(fmt.Sprint(name, ", loss ", loss), func(t *testing.T) {
				eachSeed(t, 1, func(w *world) { liveThrough(w, l, loss) })
			})
		}
	}
}

func liveThrough(w *world, l layout, loss float64) {
	points := l.points(w.Rand, 36)
	for _, stage := range []struct {
		name string
		run  func()
	}{
		{"start", func() { w.join(points[:28]...) }},
		{"crashes", func() {
			for range 7 {
				w.crash(w.anyMember())
			}
		}},
		{"leaves and joins", func() {
			for _, p := range points[28:] {
				w.leave(w.anyMember())
				w.join(p)
				w.Run(100 * time.Millisecond)
			}
		}},
		{"merge", func() { splitAndHeal(w) }},
	} {
		w.Loss = loss
		stage.run()
		w.settle(stage.name)
		w.carries(stage.name)
	}
}

// splitAndHeal scatters members over two sides, of which only one has the server.
func splitAndHeal(w *world) {
	var served []*sim.Host
	for i, h := range w.members {
		if h.Side = min(i, w.Rand.IntN(2)); h.Side == 0 {
			served = append(served, h)
		}
	}
	w.Run(15 * time.Second)
	w.settleAmong("partition", served)
	for _, h := range w.members {
		h.Side = 0
	}
}

func TestOverlaysThatFormedApartMerge(t *testing.T) {
	eachSeed(t, 2, func(w *world) {
		// There are more members than a cache holds, and the two overlays lie across each other.
		w.join(layouts["random"].points(w.Rand, 240)...)
		for _, h := range append(slices.Clone(w.members[120:]), w.servers[1]) {
			h.Side = 1
		}
		w.settleAmong("one side", w.members[:120])
		w.settleAmong("the other side", w.members[120:])
		for _, h := range append(slices.Clone(w.members), w.servers[1]) {
			h.Side = 0
		}
		w.settle("merge")
	})
}

func TestCrowdOnOnePointSpreadsOut(t *testing.T) {
	w := newWorld(t, 0, core.DesignHeartbeat, 1)
	w.join(layouts["one point"].points(w.Rand, 200)...)
	if took := w.settle("start"); took > 30*time.Second {
		t.Errorf("it took %v", took)
	}
}

func TestCenterOfARingHasEveryoneAsNeighbor(t *testing.T) {
	const ring, radius = 150, 1e9
	w := newWorld(t, 0, core.DesignHeartbeat, 1)
	w.join(Point{1 << 31, 1 << 31})
	for i := range ring {
		sin, cos := math.Sincos(2 * math.Pi * float64(i) / ring)
		w.join(Point{uint32(1<<31 + radius*cos), uint32(1<<31 + radius*sin)})
	}
	w.settle("start")
	if got := len(w.members[0].Node().Neighbors()); got != ring {
		t.Errorf("the center has %d neighbors", got)
	}
	w.crash(w.members[0])
	w.settle("without the center")
}

func TestOverlayOutlivesItsServer(t *testing.T) {
	eachSeed(t, 1, func(w *world) {
		w.join(layouts["random"].points(w.Rand, 30)...)
		w.settle("start")
		w.servers[0].Crash()
		for len(w.members) > 2 {
			if h := w.anyMember(); len(w.members)%2 == 0 {
				w.crash(h)
			} else {
				w.leave(h)
			}
			w.settle("one fewer")
		}
		w.carries("two left")
	})
}

func TestServersThatComeAndGoLeaveOneOverlay(t *testing.T) {
	eachSeed(t, 2, func(w *world) {
		first, points := w.servers[0], layouts["random"].points(w.Rand, 24)
		w.join(points[:8]...)
		w.settle("both servers")
		first.Crash()
		w.join(points[8:16]...)
		w.settle("the first is dead")
		w.Run(time.Minute)
		// It comes back knowing nobody, and its first caller is above all the others.
		w.AddAt(first.Endpoint, serverWith(w.heartbeat))
		w.join(Point{5000, 20000})
		w.settle("the first is back")
		w.servers[1].Crash()
		w.join(points[16:]...)
		w.carries("the second is dead")
	})
}

func TestMembersThatReachDifferentServersFormOneOverlay(t *testing.T) {
	eachSeed(t, 2, func(w *world) {
		w.join(layouts["random"].points(w.Rand, 20)...)
		w.cut(w.servers[0], w.members[:10])
		w.carries("half cannot reach the first server")
	})
}

func TestSameSeedGivesTheSameRun(t *testing.T) {
	run := func(seed uint64) string {
		w, trace := newWorld(t, seed, core.DesignHeartbeat, 2), sha256.New()
		w.Watch = func(from *sim.Host, to netip.AddrPort, packet []byte) bool {
			_, err := fmt.Fprintln(trace, w.Now(), from.Endpoint, to, string(packet))
			return err == nil
		}
		w.Loss = 0.1
		w.join(layouts["duplicates"].points(w.Rand, 20)...)
		w.settle("start")
		w.crash(w.anyMember())
		w.carries("crash")
		return string(trace.Sum(nil))
	}
	if first := run(1); first != run(1) || first == run(2) {
		t.Error("the seed alone should decide the run")
	}
}

func TestALeaderThatHearsOnlyTheServerHindersNobody(t *testing.T) {
	eachSeed(t, 1, func(w *world) {
		deaf := w.Add(w.nodeAt(Point{5000, 9999}))
		w.Watch = func(from *sim.Host, to netip.AddrPort, _ []byte) bool {
			return to != deaf.Endpoint || from.Endpoint == w.Servers[0]
		}
		for range 12 {
			w.join(Point{2 + w.Rand.Uint32N(9000), 2 + w.Rand.Uint32N(9000)})
		}
		w.settle("beside a deaf Leader")
	})
}
