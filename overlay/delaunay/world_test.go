package delaunay

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/sim"
)

var seeds = flag.Uint64("seeds", 3, "how many seeds each simulation runs with")

const testHash = 0x916a8d1d

// world is a simulated overlay with its servers.
type world struct {
	*sim.Network
	tb               testing.TB
	seed             uint64
	heartbeat        core.Heartbeat
	servers, members []*sim.Host
	// The oracle's last question and answer.
	sites     []site
	links     [][]int
	ambiguity error
}

func newWorld(tb testing.TB, seed uint64, heartbeat core.Heartbeat, servers int) *world {
	w := &world{Network: sim.New(seed), tb: tb, seed: seed, heartbeat: heartbeat}
	for range servers {
		h := w.Add(serverWith(heartbeat))
		w.servers, w.Servers = append(w.servers, h), append(w.Servers, h.Endpoint)
	}
	return w
}

func eachSeed(t *testing.T, servers int, run func(*world)) {
	for seed := range *seeds {
		run(newWorld(t, seed, core.DesignHeartbeat, servers))
	}
}

func serverWith(heartbeat core.Heartbeat) func(core.Env) core.Machine {
	return func(env core.Env) core.Machine { return newServer(env, []uint32{testHash}, heartbeat) }
}

func (w *world) nodeAt(p Point) func(core.Env) core.Machine {
	return func(env core.Env) core.Machine { return newNode(env, testHash, p, w.heartbeat) }
}

func (w *world) join(points ...Point) {
	for _, p := range points {
		w.members = append(w.members, w.Add(w.nodeAt(p)))
	}
}

func (w *world) crash(h *sim.Host) {
	h.Crash()
	w.members = slices.DeleteFunc(w.members, func(m *sim.Host) bool { return m == h })
}

// leave closes the socket right after the Goodbyes, as the driver does.
func (w *world) leave(h *sim.Host) {
	h.Do(h.Machine.Stop)
	w.crash(h)
}

func (w *world) anyMember() *sim.Host { return w.members[w.Rand.IntN(len(w.members))] }

func (w *world) must(what string, err error) {
	if w.tb.Helper(); err != nil {
		w.tb.Fatalf("seed %d, %s: %v", w.seed, what, err)
	}
}

// triangulated passes if the members are stable, and linked as the oracle links their points.
func (w *world) triangulated(members []*sim.Host) error {
	sites := make([]site, len(members))
	for i, h := range members {
		s := h.Node().Status()
		if s.State != overlay.Stable {
			return fmt.Errorf("%s is %s (%s)", s.Address, s.State, s.Detail)
		}
		if _, err := fmt.Sscanf(string(s.Address), "%d,%d", &sites[i][0], &sites[i][1]); err != nil {
			return err
		}
	}
	if !slices.Equal(sites, w.sites) {
		w.sites = sites
		w.links, w.ambiguity = triangulate(sites)
	}
	for i, links := range w.links {
		got := members[i].Node().Neighbors()
		lacks := func(j int) bool {
			at := overlay.Address(fmt.Sprintf("%d,%d", sites[j][0], sites[j][1]))
			return !slices.Contains(got, overlay.Neighbor{Address: at, Endpoint: members[j].Endpoint})
		}
		if len(got) != len(links) || slices.ContainsFunc(links, lacks) {
			return fmt.Errorf("%v has the neighbors %v, and should have the members %v", sites[i], got, links)
		}
	}
	return w.ambiguity
}

func (w *world) settle(what string) time.Duration {
	w.tb.Helper()
	return w.settleAmong(what, w.members)
}

func (w *world) settleAmong(what string, members []*sim.Host) time.Duration {
	w.tb.Helper()
	scale := w.heartbeat.Scale
	took, err := w.Settle(scale(250*time.Millisecond), scale(2500*time.Millisecond), scale(90*time.Second),
		func() error { return w.triangulated(members) })
	w.must(what, err)
	return took
}

// crossing is time enough for data to pass through every member.
func (w *world) crossing() time.Duration {
	return time.Duration(min(len(w.members), 255)) * 5 * time.Millisecond
}

// carries ends any loss, and sends from every member to all, and to one.
func (w *world) carries(what string) {
	w.tb.Helper()
	w.Loss = 0
	w.settle(what)
	for _, from := range w.members {
		_, err := w.Spread(from, w.members, w.crossing())
		w.must(what, err)
		w.must(what, w.unicast(from, w.anyMember()))
	}
}

func (w *world) unicast(from, to *sim.Host) (err error) {
	source, destination := from.Node().Status().Address, to.Node().Status().Address
	if from.Do(func(now time.Duration) { err = from.Node().Unicast(now, destination, []byte("one")) }); err != nil {
		return err
	}
	w.Run(w.crossing())
	for _, h := range w.members {
		got := h.Delivered
		if h.Delivered = nil; h != to && len(got) > 0 || h == to && (len(got) != 1 || got[0].From != source) {
			return fmt.Errorf("a unicast from %s to %s reached %v as %v", source, destination, h.Endpoint, got)
		}
	}
	return nil
}

// cut loses what passes between the server and the given members.
func (w *world) cut(server *sim.Host, members []*sim.Host) {
	w.Watch = func(from *sim.Host, to netip.AddrPort, _ []byte) bool {
		return !slices.ContainsFunc(members, func(m *sim.Host) bool {
			return from == m && to == server.Endpoint || from == server && to == m.Endpoint
		})
	}
}

// A layout gives the point of member i.
type layout func(r *rand.Rand, i uint32) Point

func (l layout) points(r *rand.Rand, count int) (points []Point) {
	for _, i := range r.Perm(count) {
		points = append(points, l(r, uint32(i)))
	}
	return points
}

var layouts = map[string]layout{
	"derived":    func(*rand.Rand, uint32) Point { return noPoint },
	"random":     func(r *rand.Rand, _ uint32) Point { return Point{2 + r.Uint32N(9998), 2 + r.Uint32N(9998)} },
	"full range": func(r *rand.Rand, _ uint32) Point { return Point{r.Uint32(), r.Uint32()} },
	"grid":       func(_ *rand.Rand, i uint32) Point { return Point{100 + i%6*100, 100 + i/6*100} },
	"tight grid": func(_ *rand.Rand, i uint32) Point { return Point{2 + i%6, i / 6} },
	"widest grid": func(_ *rand.Rand, i uint32) Point {
		return Point{math.MaxUint32 - i%6*(math.MaxUint32/5), math.MaxUint32 - i/6*(math.MaxUint32/6)}
	},
	"collinear": func(_ *rand.Rand, i uint32) Point { return Point{100 + 30*i, 5000 - 70*i} },
	"two lines": func(_ *rand.Rand, i uint32) Point { return Point{100 + 50*i, 100 + i%2*900} },
	"cocircular": func(_ *rand.Rand, i uint32) Point {
		const scale = 30_000_000
		return Point{uint32(1<<31 + circle65[i][0]*scale), uint32(1<<31 + circle65[i][1]*scale)}
	},
	"duplicates":   func(r *rand.Rand, _ uint32) Point { return Point{500 + r.Uint32N(3)*700, 500 + r.Uint32N(3)*400} },
	"one point":    func(*rand.Rand, uint32) Point { return Point{500, 500} },
	"lowest point": func(*rand.Rand, uint32) Point { return Point{0, 1} },
	"far corner":   func(*rand.Rand, uint32) Point { return Point{math.MaxUint32, math.MaxUint32} },
}

// circle65 is the 36 integer points at a distance of 65 from the origin.
var circle65 = func() (sites []site) {
	for x := int64(-65); x <= 65; x++ {
		for y := int64(-65); y <= 65; y++ {
			if x*x+y*y == 65*65 {
				sites = append(sites, site{x, y})
			}
		}
	}
	return sites
}()
