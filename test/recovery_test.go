package test

import (
	"fmt"
	"net/netip"
	"syscall"
	"testing"
	"time"

	"github.com/st2-net/st2/scmp"
)

const (
	defaultRecovery = 2 * time.Second
	killed          = 128 + int(syscall.SIGKILL)
)

// failure is a way to break the diamond's path through R1.
type failure struct {
	name string
	// wire is where it shows, and switched whether that needs a switch in it.
	wire     int
	switched bool
	// missed is the end of the wire, 1 or 2, whose silence the other must wait
	// out. It is 0 if both learn of the failure at once.
	missed int
	cause  func(*diamond)
}

func failures() []failure {
	all := []failure{
		{name: "R1 is killed", wire: 1, missed: 2, cause: func(d *diamond) { d.r1.Agent.Stop(syscall.SIGKILL, killed) }},
		{name: "R1 gets SIGTERM", cause: func(d *diamond) { d.r1.Agent.Stop(syscall.SIGTERM, 0) }},
	}
	for i, ends := range [][2]string{{"O", "R1"}, {"R1", "T1"}} {
		wire, name := i+1, ends[0]+"-"+ends[1]
		all = append(all,
			failure{name: name + " loses carrier at both ends", cause: func(d *diamond) { d.setCarrier(wire, false) }},
			failure{name: name + " goes silent", wire: wire, switched: true, missed: 2, cause: func(d *diamond) { d.silence(wire) }})
		for j, end := range ends {
			all = append(all, failure{name: name + " loses carrier at " + end, wire: wire, switched: true, missed: j + 1, cause: func(d *diamond) {
				d.Must(d.switches[wire].SetUp("to-"+end, false))
			}})
		}
	}
	return all
}

// awaitHello returns just after the last HELLO that will be heard, for a failure
// then takes longest to notice.
func (f failure) awaitHello(d *diamond) {
	near, far := d.ends(f.wire)
	sender := netip.AddrFrom4([4]byte{10, 0, byte(f.wire), byte(f.missed)})
	d.capture(near, "to-"+far.Name).await("a HELLO", func(p frame) bool {
		return p.Control != nil && p.Control.Op == scmp.Hello && p.Control.Sender == sender
	})
}

// survive returns the longest gap at T1. There is no --retry, so the repair is
// the agents' own.
func survive(t testing.TB, f failure, flags ...string) time.Duration {
	d := newBed(t).diamond()
	if f.switched {
		d.switched = []int{f.wire}
	}
	d.connect(1, 2, 3, 4, 5)
	startAgents("rate=100M", d.agents()...)
	c := d.offerBroadcast(t1Address, t2Address, flags...).start()
	d.awaitPath(d.r1)

	if f.missed != 0 {
		f.awaitHello(d)
	}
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
			if f.missed != 0 {
				survive(t, f)
			} else if gap := survive(t, f, "--recovery", "50s"); gap > 20*time.Second {
				t.Errorf("a gap of %v shows that an agent waited for a timeout", gap)
			}
		})
	}
}

// T2 here shares its first hop with T1, either before the repair or after it.
func TestARepairSparesTheOtherTargetOfARouter(t *testing.T) {
	t.Parallel()
	for _, wire := range []int{1, 3} {
		t.Run(fmt.Sprintf("beyond wire %d", wire), func(t *testing.T) {
			t.Parallel()
			d := newBed(t).diamond()
			d.connect(1, 2, 3, 4)
			_, router := d.ends(wire)
			d.Wire(5, router, d.t2)
			d.o.Via(fmt.Sprintf("10.0.%d.2", wire), 0, t2Address+"/32")
			startAgents("rate=100M", d.agents()...)
			c := d.offerBroadcast(t1Address, t2Address).start()
			d.awaitStream(d.r1, map[*host]int{d.r1: 2, d.r2: 1}[router])

			d.setCarrier(2, false)
			d.awaitStream(d.r2, map[*host]int{d.r1: 1, d.r2: 2}[router])
			c.t1.AwaitFlow(c.feed)
			c.finish()
			c.expectOneStream()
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
				if f.missed == 0 {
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
