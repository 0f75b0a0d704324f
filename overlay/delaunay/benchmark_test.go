package delaunay

import (
	"fmt"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
)

// BenchmarkSimulated prints a table of figures taken on the simulated clock. Run it with
// -benchtime 1x. The bound on traffic is for the mean: a node sends in proportion to
// its neighbors, and the Leader sends its requests as well.
func BenchmarkSimulated(b *testing.B) {
	const mostTime, mostMeanRate = 30 * time.Second, 3000
	for b.Loop() {
		fmt.Println("| Simulated nodes | Time to settle | Repair after one crash | Mean hops | Most hops | Mean control kbit/s | Highest control kbit/s |")
		fmt.Println("| --- | --- | --- | --- | --- | --- | --- |")
		for _, nodes := range []int{100, 1000, 10_000} {
			f := measure(b, nodes)
			fmt.Printf("| %d | %.1f s | %.1f s | %.1f | %d | %.2f | %.2f |\n",
				nodes, f.settle.Seconds(), f.repair.Seconds(), f.meanHops, f.mostHops, f.meanRate/1000, f.highestRate/1000)
			if f.settle >= mostTime || f.meanRate >= mostMeanRate {
				b.Errorf("%d nodes should settle in under %v, and then send under %d bit/s on average", nodes, mostTime, mostMeanRate)
			}
		}
	}
}

type figures struct {
	settle, repair        time.Duration
	meanHops              float64
	mostHops              int
	meanRate, highestRate float64
}

func measure(b *testing.B, nodes int) (f figures) {
	const roots = 10
	w := newWorld(b, 1, core.DesignHeartbeat, 1)
	w.join(layouts["derived"].points(w.Rand, nodes)...)
	f.settle = w.settle("start")
	f.meanRate, f.highestRate = w.Traffic(w.members, 10*time.Second)
	for range roots {
		reach, err := w.Spread(w.anyMember(), w.members, w.crossing())
		w.must("multicast", err)
		f.meanHops, f.mostHops = f.meanHops+reach.MeanHops/roots, max(f.mostHops, reach.MaxHops)
	}
	w.crash(w.anyMember())
	f.repair = w.settle("crash")
	return f
}
