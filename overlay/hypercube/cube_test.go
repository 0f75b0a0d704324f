package hypercube

import (
	"flag"
	"fmt"
	"math/bits"
	"net/netip"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/hypercast"
	"github.com/st2-net/st2/overlay/internal/sim"
)

var seeds = flag.Uint64("seeds", 5, "how many seeds each simulation runs with")

const beat = 100 * time.Millisecond

func demoSettings(heartbeat time.Duration) settings {
	return settings{hash: hypercast.OverlayHash("demo"), group: defaultGroup, timers: newTimers(heartbeat)}
}

// cube is an overlay on a simulated network.
type cube struct {
	*sim.Network
	settings
	t       testing.TB
	seed    uint64
	members []*sim.Host
}

func newCube(t testing.TB, seed uint64, heartbeat time.Duration) *cube {
	return &cube{Network: sim.New(seed), settings: demoSettings(heartbeat), t: t, seed: seed}
}

// settledCube starts its members together.
func settledCube(t testing.TB, seed uint64, size int) *cube {
	t.Helper()
	c := newCube(t, seed, beat)
	c.grow(size)
	c.settle(20 + 6*size)
	return c
}

func (c *cube) build(env core.Env) core.Machine { return newNode(env, c.settings) }

// grow picks endpoints at random, because their order decides each Duel.
func (c *cube) grow(by int) (added []*sim.Host) {
	for range by {
		r := c.Rand.Uint64()
		addr := netip.AddrFrom4([4]byte{10, byte(r), byte(r >> 8), byte(r >> 16)})
		added = append(added, c.startAt(netip.AddrPortFrom(addr, uint16(r>>24)|1)))
	}
	return added
}

func (c *cube) startAt(e netip.AddrPort) *sim.Host {
	h := c.AddAt(e, c.build, c.group)
	c.members = append(c.members, h)
	return h
}

func (c *cube) crash(h *sim.Host) {
	h.Crash()
	c.members = slices.DeleteFunc(c.members, func(m *sim.Host) bool { return m == h })
}

func (c *cube) leave(h *sim.Host) {
	h.Do(h.Machine.Stop)
	c.crash(h)
}

func (c *cube) at(i int) *sim.Host {
	return c.members[slices.IndexFunc(c.members, func(h *sim.Host) bool { return addressOf(h) == decimal(i) })]
}

func (c *cube) anyone() *sim.Host { return c.members[c.Rand.IntN(len(c.members))] }

// runUpTo lets a random time pass.
func (c *cube) runUpTo(beats int) {
	c.Run(time.Duration(c.Rand.Int64N(int64(beats) * int64(c.heartbeat))))
}

func (c *cube) must(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatalf("seed %d, %d members, at %v: %v", c.seed, len(c.members), c.Now(), err)
	}
}

// settle waits for a sound cube that stays so for longer than any timer runs.
func (c *cube) settle(beats int) time.Duration {
	c.t.Helper()
	took, err := c.Settle(c.heartbeat/2, 17*c.heartbeat, time.Duration(beats)*c.heartbeat, c.check)
	c.must(err)
	return took
}

func (c *cube) check() error {
	_, err := checkCube(c.members, func(h *sim.Host) viewer { return h.Node() })
	return err
}

func addressOf(h *sim.Host) overlay.Address { return h.Node().Status().Address }

func decimal(i int) overlay.Address { return overlay.Address(strconv.Itoa(i)) }

// viewer is what an application sees of a member, real or simulated.
type viewer interface {
	Status() overlay.Status
	Neighbors() []overlay.Neighbor
}

// checkCube orders the members of a settled cube by index. It uses none of the
// package's own arithmetic.
func checkCube[M any](members []M, view func(M) viewer) ([]M, error) {
	byIndex, endpoints := make([]M, len(members)), make([]netip.AddrPort, len(members))
	for _, m := range members {
		s := view(m).Status()
		switch i, _ := strconv.Atoi(string(s.Address)); {
		case s.State != overlay.Stable:
			return nil, fmt.Errorf("%v at %q is %s: %s", s.Endpoint, s.Address, s.State, s.Detail)
		case i >= len(members):
			return nil, fmt.Errorf("not compact: %d is in use", i)
		case endpoints[i].IsValid():
			return nil, fmt.Errorf("not consistent: two members have %d", i)
		case (s.Detail == "HRoot/Stable") != (i == len(members)-1):
			return nil, fmt.Errorf("%d is %s", i, s.Detail)
		default:
			byIndex[i], endpoints[i] = m, s.Endpoint
		}
	}
	for i, m := range byIndex {
		if got, want := view(m).Neighbors(), neighborsOf(i, endpoints); !slices.Equal(got, want) {
			return nil, fmt.Errorf("not connected: %d has the neighbors %v, want %v", i, got, want)
		}
	}
	return byIndex, nil
}

func neighborsOf(i int, endpoints []netip.AddrPort) (neighbors []overlay.Neighbor) {
	for j, e := range endpoints {
		if bits.OnesCount(uint(i^i>>1^j^j>>1)) == 1 {
			neighbors = append(neighbors, overlay.Neighbor{Address: decimal(j), Endpoint: e})
		}
	}
	return neighbors
}

// crossing is ample for a packet to cross a simulated cube.
const crossing = 60 * time.Millisecond

// checkDelivery multicasts from each member, and unicasts between each pair.
func (c *cube) checkDelivery() {
	c.t.Helper()
	for _, from := range c.members {
		_, err := c.Spread(from, c.members, crossing)
		c.must(err)
		c.must(c.unicastToAll(from))
	}
}

func (c *cube) unicastToAll(from *sim.Host) error {
	for _, to := range c.members {
		from.Do(func(now time.Duration) { c.must(from.Node().Unicast(now, addressOf(to), []byte(to.Endpoint.String()))) })
	}
	c.Run(crossing)
	for _, to := range c.members {
		if got := to.Delivered; len(got) != 1 || got[0].From != addressOf(from) || string(got[0].Payload) != to.Endpoint.String() {
			return fmt.Errorf("a unicast from %s reached %s as %v", addressOf(from), addressOf(to), got)
		}
	}
	return nil
}
