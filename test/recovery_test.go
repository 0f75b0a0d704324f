package test

import (
	"fmt"
	"syscall"
	"testing"
	"time"
)

const (
	defaultRecovery = 2 * time.Second
	killed          = 128 + int(syscall.SIGKILL)
)

// failure is a way to break the diamond's path through R1.
type failure struct {
	name string
	// switched is the wire that needs a switch in it, if any.
	switched int
	// seenByBoth is set if no agent has to wait for a timeout.
	seenByBoth bool
	cause      func(*diamond)
}

func failures() []failure {
	all := []failure{
		{name: "R1 is killed", cause: func(d *diamond) { d.r1.Agent.Stop(syscall.SIGKILL, killed) }},
		{name: "R1 is stopped", cause: func(d *diamond) { d.r1.Agent.Stop(syscall.SIGTERM, 0) }},
	}
	for i, ends := range [][2]string{{"O", "R1"}, {"R1", "T1"}} {
		wire, name := i+1, ends[0]+"-"+ends[1]
		all = append(all,
			failure{name: name + " loses carrier at both ends", seenByBoth: true, cause: func(d *diamond) { d.setCarrier(wire, false) }},
			failure{name: name + " goes silent", switched: wire, cause: func(d *diamond) { d.silence(wire) }})
		for _, end := range ends {
			all = append(all, failure{name: name + " loses carrier at " + end, switched: wire, cause: func(d *diamond) {
				d.Must(d.switches[wire].SetUp("to-"+end, false))
			}})
		}
	}
	return all
}

// survive returns the longest gap at T1. There is no --retry, so the repair is
// the agents' own.
func survive(t testing.TB, f failure, flags ...string) time.Duration {
	d := newBed(t).diamond(f.switched)
	d.connect(1, 2, 3, 4, 5)
	startAgents("rate=100M", d.agents()...)
	c := d.offerBroadcast(t1Address, t2Address, flags...).start()
	d.awaitPath(d.r1)

	c.t1.ForgetGaps()
	f.cause(d)
	c.t1.AwaitFlow(c.feed)
	d.awaitPath(d.r2)
	// Clearing up the old path must not harm the new one.
	c.t1.AwaitFlow(c.feed)
	c.finish()
	c.expectOneStream()
	return c.t1.Reception().LongestGap
}

func TestAFeedCarriesOnByTheOtherRouter(t *testing.T) {
	t.Parallel()
	for _, f := range failures() {
		t.Run(f.name, func(t *testing.T) {
			t.Parallel()
			survive(t, f)
		})
	}
}

func BenchmarkRecovery(b *testing.B) {
	for _, recovery := range []time.Duration{200 * time.Millisecond, defaultRecovery} {
		var flags []string
		if recovery != defaultRecovery {
			flags = []string{"--recovery", recovery.String()}
		}
		for _, f := range failures() {
			b.Run(fmt.Sprintf("%v/%s", recovery, f.name), func(b *testing.B) {
				limit := recovery + 100*time.Millisecond
				if f.seenByBoth {
					limit = 50 * time.Millisecond
				}
				gap := survive(b, f, flags...)
				fmt.Printf("recovery %-5v  %-32s  longest gap %6.1f ms\n", recovery, f.name, gap.Seconds()*1000)
				if gap >= limit {
					b.Errorf("that is not under %v", limit)
				}
			})
		}
	}
}
