package hypercube

import (
	"fmt"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
)

// BenchmarkSimulatedMap prints a row of the table that compares the overlays on one delay map.
// Run it with -benchtime 1x. The map does not delay Beacons, which go to a group.
func BenchmarkSimulatedMap(b *testing.B) {
	for b.Loop() {
		c, s := newCube(b, sim.SurveySeed, 2*time.Second), sim.Survey{Name: "Hypercube"}
		c.Use(sim.NewMap(sim.SurveySeed, sim.SurveyMembers))
		c.grow(sim.SurveyMembers)
		s.Join = c.settle(20 + 6*sim.SurveyMembers)
		s.MeanRate, s.MostRate = c.Traffic(c.members, time.Minute)
		var err error
		s.Reach, err = c.Sample(c.members, 2*time.Second)
		c.must(err)
		c.crash(sim.Busiest(c.members))
		s.Repair = c.settle(50)
		fmt.Println(sim.SurveyHeading)
		fmt.Println(s)
	}
}
