package delaunay

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/sim"
)

const quickHeartbeat = core.Heartbeat(100 * time.Millisecond)

// Each of the twelve is the victim in turn, which takes in the Leader and, on a line,
// every cut vertex. The server may have a slower heartbeat than the members.
func TestTwelveMembersRepairWithinFiveSeconds(t *testing.T) {
	restart := func(at func(*world, Point) Point) func(*world, *sim.Host) {
		return func(w *world, h *sim.Host) {
			w.crash(h)
			w.Run(between(w.Rand, 0, 700*time.Millisecond) * time.Duration(w.Rand.IntN(2)))
			w.members = append(w.members, w.AddAt(h.Endpoint, w.nodeAt(at(w, pointAt(h)))))
		}
	}
	for fate, befall := range map[string]func(*world, *sim.Host){
		"crash":             (*world).crash,
		"leave":             (*world).leave,
		"restart":           restart(func(_ *world, p Point) Point { return p }),
		"restart elsewhere": restart(func(w *world, _ Point) Point { return layouts["random"](w.Rand, 0) }),
	} {
		for _, name := range []string{"random", "collinear", "grid"} {
			t.Run(fate+", "+name, func(t *testing.T) {
				var worst time.Duration
				for run := range *seeds * 12 {
					w := newWorld(t, run, quickHeartbeat, 0)
					serverBeat := []core.Heartbeat{quickHeartbeat, 4 * quickHeartbeat, core.DesignHeartbeat}[run/12%3]
					w.Servers = append(w.Servers, w.Add(serverWith(serverBeat)).Endpoint)
					w.join(layouts[name].points(w.Rand, 12)...)
					worst = max(worst, timeRepair(w, int(run%12), befall))
				}
				t.Log("worst repair:", worst)
			})
		}
	}
}

func pointAt(h *sim.Host) Point { return h.Machine.(*node).table.self.at }

func timeRepair(w *world, rank int, befall func(*world, *sim.Host)) time.Duration {
	w.settle("start")
	w.Run(between(w.Rand, 0, time.Duration(w.heartbeat)))
	slices.SortFunc(w.members, func(a, b *sim.Host) int { return int(pointAt(a).Y) - int(pointAt(b).Y) })
	befall(w, w.members[rank])
	took, err := w.Settle(25*time.Millisecond, 600*time.Millisecond, 5*time.Second, func() error { return w.triangulated(w.members) })
	w.must(fmt.Sprint("victim ", rank), err)
	for _, root := range w.members {
		_, err := w.Spread(root, w.members, w.crossing())
		w.must("after the repair", err)
	}
	return took
}
