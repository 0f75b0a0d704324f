package test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/stagent/status"
)

// linkTimes are the worst of each kind.
type linkTimes struct {
	// late, rebuilt and flapped run from a link's being ready until the feed flows on it.
	late, rebuilt, flapped time.Duration
	// carrierGap and silenceGap are gaps at the target.
	carrierGap, silenceGap time.Duration
}

func unsteadyLinks(t testing.TB) (times linkTimes) {
	d := newBed(t).diamond(2, 4)
	startAgents("rate=100M", d.agents()...)
	c := d.offerBroadcast(t1Address, t2Address, "--retry")
	c.origin.Await("NoRouteToDest")

	d.connect(5, 2, 1)
	ready := time.Now()
	c.start()
	times.late = time.Since(ready)
	d.awaitPath(d.r1)

	// With no other way yet, only --retry can bring the feed back.
	d.Must(d.o.Netlink().LinkDel(must(d.o.Netlink().LinkByName("to-R1"))))
	c.origin.Await(t1Address + ":7 lost")
	d.connect(1)
	ready = time.Now()
	c.t1.AwaitFlow(c.feed)
	times.rebuilt = time.Since(ready)
	d.awaitPath(d.r1)

	// Each flap forces the feed onto the link that has only just come back.
	d.connect(4, 3)
	ready = time.Now()
	d.Eventually("there is another way", func() bool {
		return !slices.ContainsFunc([]*host{d.o, d.r2, d.t1}, func(h *host) bool {
			up := slices.DeleteFunc(must(h.Links(d.ctx)), func(l status.Link) bool { return l.State != "up" })
			return len(up) != map[*host]int{d.o: 3, d.r2: 2, d.t1: 2}[h]
		})
	})
	c.t1.ForgetGaps()
	for flap := range 20 {
		active := []int{1, 3}[flap%2]
		d.setCarrier(active, false)
		c.t1.AwaitFlow(c.feed)
		times.flapped = max(times.flapped, time.Since(ready))
		d.setCarrier(active, true)
		ready = time.Now()
		d.Eventually("O sees the carrier return", func() bool {
			_, router := d.ends(active)
			return d.link(d.o, "to-"+router.Name).State == "up"
		})
	}
	times.carrierGap = c.t1.Reception().LongestGap
	d.awaitPath(d.r1)

	c.t1.ForgetGaps()
	d.silence(2)
	c.t1.AwaitFlow(c.feed)
	times.silenceGap = c.t1.Reception().LongestGap
	d.awaitPath(d.r2)
	c.finish()
	return times
}

func TestLinksMayComeLateBeRebuiltFlapAndFallSilent(t *testing.T) {
	t.Parallel()
	unsteadyLinks(t)
}

func BenchmarkUnsteadyLinks(b *testing.B) {
	times := unsteadyLinks(b)
	within(b, "a late link is in use after", times.late, 2*time.Second)
	within(b, "a rebuilt link is in use after", times.rebuilt, 2*time.Second)
	within(b, "a link that flapped is in use after", times.flapped, 2*time.Second)
	within(b, "the longest gap in 20 flaps is", times.carrierGap, 50*time.Millisecond)
	within(b, "the gap on silence is", times.silenceGap, defaultRecovery+100*time.Millisecond)
}

// within prints a time, and fails unless it is under limit.
func within(b *testing.B, what string, took, limit time.Duration) {
	fmt.Printf("%s %.3f s\n", what, took.Seconds())
	if took >= limit {
		b.Errorf("%s %v, which is not under %v", what, took, limit)
	}
}
