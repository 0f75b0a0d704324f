package delaunay

import (
	"fmt"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/sim"
)

// BenchmarkSimulatedMap prints rows of the table that compares the overlays on one delay map.
// Run it with -benchtime 1x. Derived points ignore the map. Points that follow it are
// the best that whoever configures the members could do.
func BenchmarkSimulatedMap(b *testing.B) {
	for b.Loop() {
		m := sim.NewMap(sim.SurveySeed, sim.SurveyMembers)
		fmt.Println(sim.SurveyHeading)
		fmt.Println(surveyMap(b, "Delaunay, derived points", m, func(*world, int) Point { return noPoint }))
		fmt.Println(surveyMap(b, "Delaunay, points from the map", m, func(w *world, member int) Point {
			const mapWidth, siteWidth = 1_000_000, 10_000
			x, y := m.Position(member)
			return Point{2 + uint32(x*mapWidth) + w.Rand.Uint32N(siteWidth), 2 + uint32(y*mapWidth) + w.Rand.Uint32N(siteWidth)}
		}))
	}
}

func surveyMap(b *testing.B, name string, m *sim.Map, pointOf func(*world, int) Point) sim.Survey {
	w, s := newWorld(b, sim.SurveySeed, core.DesignHeartbeat, 1), sim.Survey{Name: name}
	w.Use(m)
	for i := range sim.SurveyMembers {
		w.join(pointOf(w, i))
	}
	s.Join = w.settle("start")
	s.MeanRate, s.MostRate = w.Traffic(w.members, time.Minute)
	var err error
	s.Reach, err = w.Sample(w.members, 5*time.Second)
	w.must("multicast", err)
	w.crash(sim.Busiest(w.members))
	s.Repair = w.settle("crash")
	return s
}
