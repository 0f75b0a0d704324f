package hypercube

import (
	"fmt"
	"testing"
	"time"
)

// BenchmarkSimulated prints a table of simulated times. Run it with -benchtime 1x.
func BenchmarkSimulated(b *testing.B) {
	for b.Loop() {
		fmt.Println("| Simulated nodes | Time to settle | Repair after one crash | Mean hops | Max hops | Control kbit/s per node |")
		fmt.Println("| --- | --- | --- | --- | --- | --- |")
		for _, size := range []int{100, 1000, 1024} {
			fmt.Println(simulatedRow(b, size))
		}
	}
}

// simulatedRow starts all nodes together, and crashes the one in the middle.
func simulatedRow(b *testing.B, size int) string {
	c := newCube(b, 1, 2*time.Second)
	c.grow(size)
	settled := c.settle(20 + 6*size)
	rate, _ := c.Traffic(c.members, time.Minute)
	mean, most := c.hops()
	c.crash(c.at(size / 2))
	repaired := c.settle(50)
	return fmt.Sprintf("| %d | %.0f s | %.0f s | %.2f | %d | %.2f |", size, settled.Seconds(), repaired.Seconds(), mean, most, rate/1000)
}

// hops measures a multicast from every member.
func (c *cube) hops() (mean float64, most int) {
	for _, root := range c.members {
		reach, err := c.Spread(root, c.members, crossing)
		c.must(err)
		mean, most = mean+reach.MeanHops/float64(len(c.members)), max(most, reach.MaxHops)
	}
	return mean, most
}
