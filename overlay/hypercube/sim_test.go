package hypercube

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/sim"
)

func TestEverySmallCubeFormsAndShrinks(t *testing.T) {
	for seed := range *seeds {
		c := settledCube(t, seed, 18)
		for len(c.members) > 1 {
			c.checkDelivery()
			if c.runUpTo(1); c.Rand.IntN(2) == 0 {
				c.crash(c.anyone())
			} else {
				c.leave(c.anyone())
			}
			c.settle(40)
		}
	}
}

// Each disturbance befalls a settled cube of 2 to 40 members.
var disturbances = []struct {
	name  string
	apply func(*cube)
}{
	{"crowd joins", func(c *cube) { c.grow(10) }},
	{"many crash", func(c *cube) {
		for range 1 + c.Rand.IntN(len(c.members)-1) {
			c.crash(c.anyone())
		}
	}},
	{"many leave", func(c *cube) {
		for range 1 + c.Rand.IntN(len(c.members)-1) {
			c.leave(c.anyone())
			c.runUpTo(2)
		}
	}},
	{"brief partition", func(c *cube) { c.split(2); c.runUpTo(30); c.split(1) }},
	{"long partition", func(c *cube) {
		c.split(3)
		c.settleSides(3)
		c.split(1)
	}},
	{"two cubes merge", func(c *cube) {
		for _, h := range c.grow(1 + c.Rand.IntN(20)) {
			h.Side = 1
		}
		c.settleSides(2)
		c.split(1)
	}},
	{"heavy loss", func(c *cube) {
		usual := c.Loss
		c.Loss = 0.85
		c.runUpTo(100)
		c.Loss = usual
	}},
	{"reordering", func(c *cube) {
		usual := c.Delay
		c.Delay = func(_, _ *sim.Host) time.Duration { return time.Duration(c.Rand.Int64N(int64(2 * beat))) }
		churn(c)
		c.settle(patience)
		c.Delay = usual
	}},
	{"churn", churn},
}

// patience is how many heartbeats a cube has to recover from any disturbance.
const patience = 400

func churn(c *cube) {
	for range 20 {
		switch h := c.anyone(); c.Rand.IntN(4) {
		case 0:
			c.crash(h)
			c.startAt(h.Endpoint)
		case 1:
			c.crash(h)
			c.grow(1)
		case 2:
			c.leave(h)
			c.grow(1)
		case 3:
			h.Side = 1 - h.Side
		}
		c.runUpTo(8)
	}
	c.split(1)
}

// split puts each member on a random one of so many sides.
func (c *cube) split(sides int) {
	for _, h := range c.members {
		h.Side = c.Rand.IntN(sides)
	}
}

func (c *cube) settleSides(sides int) {
	c.t.Helper()
	for side := range sides {
		part := *c
		part.members = slices.DeleteFunc(slices.Clone(c.members), func(h *sim.Host) bool { return h.Side != side })
		part.settle(patience)
	}
}

func TestCubeRecovers(t *testing.T) {
	for _, d := range disturbances {
		for _, loss := range []float64{0, 0.05} {
			t.Run(fmt.Sprintf("%s, loss %v", d.name, loss), func(t *testing.T) {
				var worst time.Duration
				for seed := range *seeds {
					c := newCube(t, seed, beat)
					c.Loss = loss
					c.grow(2 + c.Rand.IntN(39))
					c.settle(patience)
					d.apply(c)
					worst = max(worst, c.settle(patience))
					c.Loss = 0
					c.settle(patience)
					c.checkDelivery()
				}
				t.Logf("slowest: %d heartbeats", worst/beat)
			})
		}
	}
}

var departures = []struct {
	name  string
	apply func(*cube, *sim.Host)
}{
	{"crash", (*cube).crash},
	{"leave", (*cube).leave},
	{"crash and restart", func(c *cube, h *sim.Host) { c.crash(h); c.runUpTo(20); c.startAt(h.Endpoint) }},
	{"leave and restart", func(c *cube, h *sim.Host) { c.leave(h); c.runUpTo(20); c.startAt(h.Endpoint) }},
	{"crash and newcomer", func(c *cube, h *sim.Host) { c.crash(h); c.runUpTo(20); c.grow(1) }},
}

// Every index goes in turn, and each member is then a sender. Nine members are the
// case in which the HRoot has one neighbor to lose.
func TestOneDepartureIsMendedInTime(t *testing.T) {
	for _, size := range []int{9, 12} {
		for _, d := range departures {
			t.Run(fmt.Sprintf("%s of one in %d", d.name, size), func(t *testing.T) {
				var worst time.Duration
				for seed := range *seeds {
					for victim := range size {
						worst = max(worst, timeToMend(settledCube(t, seed*100+uint64(victim), size), victim, d.apply))
					}
				}
				if t.Logf("slowest: %v", worst); worst > 4*time.Second {
					t.Errorf("took %v, want at most 4s", worst)
				}
			})
		}
	}
}

func timeToMend(c *cube, victim int, depart func(*cube, *sim.Host)) time.Duration {
	c.runUpTo(1)
	start := c.Now()
	depart(c, c.at(victim))
	took := c.Now() - start
	took += c.settle(patience)
	for _, root := range c.members {
		_, err := c.Spread(root, c.members, crossing)
		c.must(err)
	}
	return took
}

func TestRepairMovesOnlyTheHRoot(t *testing.T) {
	for seed := range *seeds {
		for victim := range 11 {
			c := settledCube(t, seed, 12)
			want := map[*sim.Host]overlay.Address{}
			for _, h := range c.members {
				want[h] = addressOf(h)
			}
			want[c.at(11)] = decimal(victim)
			c.crash(c.at(victim))
			c.settle(25)
			for _, h := range c.members {
				if got := addressOf(h); got != want[h] {
					t.Errorf("seed %d: after %d crashed, %s is at %s", seed, victim, want[h], got)
				}
			}
		}
	}
}

func TestJoinerDoesNotChallengeACubeThatLostItsHRoot(t *testing.T) {
	for seed := range *seeds {
		c := settledCube(t, seed, 12)
		c.crash(c.at(11))
		c.Watch = func(from *sim.Host, _ netip.AddrPort, _ []byte) bool {
			if addressOf(from) == "0" && from.Number == 12 {
				t.Fatalf("seed %d: the joiner founded a cube", seed)
			}
			return true
		}
		c.grow(1)
		c.settle(25)
	}
}

func TestNoMemberIsStableWhileATearIsKnown(t *testing.T) {
	c := settledCube(t, 1, 12)
	c.crash(c.at(2))
	c.Run(7 * beat)
	for range 7 {
		for _, h := range c.members {
			if s := h.Node().Status(); s.State != overlay.Settling {
				t.Fatalf("at %v, %s is %s: %s", c.Now(), s.Address, s.State, s.Detail)
			}
		}
		c.Run(beat)
	}
}

func TestOverlaysShareAGroupWithoutMixing(t *testing.T) {
	first := newCube(t, 1, beat)
	second := *first
	second.hash++
	first.grow(5)
	second.grow(6)
	for _, c := range []*cube{first, &second} {
		c.settle(60)
		c.checkDelivery()
	}
}

func TestSeedDecidesTheRun(t *testing.T) {
	run := func(seed uint64) string {
		c, trace := newCube(t, seed, beat), sha256.New()
		c.Loss = 0.05
		c.Watch = func(from *sim.Host, to netip.AddrPort, packet []byte) bool {
			trace.Write(fmt.Appendln(nil, c.Now(), from.Endpoint, to, packet))
			return true
		}
		c.grow(12)
		churn(c)
		c.settle(patience)
		return string(trace.Sum(nil))
	}
	if first := run(1); first != run(1) || first == run(2) {
		t.Error("the packets must be the same for one seed, and differ for another")
	}
}

func TestAHostThatGetsNoUnicastHindersNobody(t *testing.T) {
	for seed := range *seeds {
		c := settledCube(t, seed, 12)
		deaf := c.grow(1)[0]
		c.members = c.members[:12]
		c.Watch = func(_ *sim.Host, to netip.AddrPort, _ []byte) bool { return to != deaf.Endpoint }
		c.runUpTo(40)
		c.crash(c.anyone())
		c.settle(100)
		c.grow(3)
		c.settle(100)
	}
}
