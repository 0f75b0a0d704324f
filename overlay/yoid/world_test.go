package yoid

import (
	"cmp"
	"flag"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

var (
	seeds     = flag.Uint64("seeds", 4, "how many seeds each simulation runs with")
	firstSeed = flag.Uint64("first", 0, "the first of them")
)

var testGroup = wire.Group{Name: "rendezvous.example", Subname: "demo", Port: 7000}

// world is a group on the simulated network, with the specification's own timers.
type world struct {
	*sim.Network
	t       testing.TB
	seed    uint64
	servers []*sim.Host
	members []*sim.Host
	terms   groupTerms
	// lans counts the LANs given out. A member is alone on its own, unless the test says otherwise.
	lans int
}

func eachSeed(t *testing.T, run func(w *world)) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		run(newWorld(t, seed, 1))
	}
}

func newWorld(t testing.TB, seed uint64, servers int) *world {
	w := &world{Network: sim.New(seed), t: t, seed: seed, lans: 1000}
	for i := range servers {
		w.Servers = append(w.Servers, netip.AddrPortFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + i)}), testGroup.Port))
	}
	for i := range servers {
		w.servers = append(w.servers, w.startServer(i))
	}
	return w
}

func (w *world) startServer(i int) *sim.Host {
	t, _ := newTuning(2*time.Second, nil)
	return w.AddAt(w.Servers[i], func(env core.Env) core.Machine { return newServer(env, t, w.terms, []served{{testGroup, env.Self}}) })
}

func (w *world) must(err error) {
	if w.t.Helper(); err != nil {
		w.t.Fatalf("seed %d at %v: %v", w.seed, w.Now(), err)
	}
}

// add starts a member on a LAN of its own.
func (w *world) add(c Config) *sim.Host {
	w.lans++
	return w.addOn(w.lans, c)
}

func (w *world) addOn(lan int, c Config) *sim.Host {
	c.Rendezvous, c.Name, c.Heartbeat = fmt.Sprint(testGroup.Name, ":", testGroup.Port), testGroup.Subname, cmp.Or(c.Heartbeat, 2*time.Second)
	s, err := c.settings()
	w.must(err)
	h := w.Add(func(env core.Env) core.Machine { return newNode(env, &clock{}, env.Self, s) }, testGroup.Cluster())
	h.LAN, w.members = lan, append(w.members, h)
	return h
}

func (w *world) grow(count int, c Config) (added []*sim.Host) {
	for range count {
		added = append(added, w.add(c))
	}
	return added
}

func nodeOf(h *sim.Host) *node { return h.Machine.(*node) }

func (w *world) hostOf(id wire.ID) *sim.Host {
	if i := slices.IndexFunc(w.members, func(h *sim.Host) bool { return nodeOf(h).self.ID == id }); i >= 0 {
		return w.members[i]
	}
	return nil
}

func (w *world) anyone() *sim.Host { return w.members[w.Rand.IntN(len(w.members))] }

func (w *world) forget(h *sim.Host) {
	w.members = slices.DeleteFunc(w.members, func(other *sim.Host) bool { return other == h })
}

// crash is the host's, and kill only the process's, which closes its connections.
func (w *world) crash(h *sim.Host) { h.Crash(); w.forget(h) }
func (w *world) kill(h *sim.Host)  { h.Kill(); w.forget(h) }

// leave starts a graceful quit, and ends the process when that is over.
func (w *world) leave(h *sim.Host) {
	h.Do(nodeOf(h).Quit)
	w.forget(h)
	var check func()
	check = func() {
		if nodeOf(h).Gone() {
			h.Kill()
		} else {
			w.After(10*time.Millisecond, check)
		}
	}
	check()
}

func (w *world) send(h *sim.Host, f Frame) (err error) {
	h.Do(func(now time.Duration) { err = nodeOf(h).Send(now, f) })
	return err
}

// checkTree goes only by what members report: one root, no loop, links that both ends
// agree on, and nobody over its capacity.
func checkTree(members []*sim.Host) error {
	up, down, roots := map[overlay.Address]overlay.Address{}, map[[2]overlay.Address]bool{}, 0
	for _, h := range members {
		status, config, children, feet := h.Node().Status(), nodeOf(h).config, 0, 0
		if up[status.Address] = ""; status.State != overlay.Stable {
			return fmt.Errorf("%s is %s: %s", status.Address, status.State, status.Detail)
		}
		for _, n := range h.Node().Neighbors() {
			switch n.Role {
			case "parent", "head":
				if up[status.Address] != "" {
					return fmt.Errorf("%s has two ways up", status.Address)
				}
				up[status.Address] = n.Address
			case "child":
				children, down[[2]overlay.Address{status.Address, n.Address}] = children+1, true
			default:
				feet, down[[2]overlay.Address{status.Address, n.Address}] = 1, true
			}
		}
		if children > 0 && children+feet > max(config.fanout, 2*feet)+config.stubSlots {
			return fmt.Errorf("%s has %d children", status.Address, children)
		}
		if up[status.Address] == "" {
			roots++
		}
	}
	for member, above := range up {
		if above != "" && !down[[2]overlay.Address{above, member}] {
			return fmt.Errorf("%s is not known to %s above it", member, above)
		}
		for steps := 0; above != ""; above, steps = up[above], steps+1 {
			if steps > len(up) {
				return fmt.Errorf("%s is in or below a loop", member)
			}
		}
	}
	if roots != 1 || len(down) != len(members)-1 {
		return fmt.Errorf("%d members have %d roots and %d links", len(members), roots, len(down))
	}
	return nil
}

// settle returns how long it took until the tree was sound, and stayed so for ten seconds.
func (w *world) settle(limit time.Duration) time.Duration {
	w.t.Helper()
	took, err := w.Settle(250*time.Millisecond, 10*time.Second, limit, func() error { return checkTree(w.members) })
	w.must(err)
	return took
}

// carries checks that a multicast from each of a few members reaches all others exactly once.
func (w *world) carries() {
	w.t.Helper()
	for range 3 {
		_, err := w.Spread(w.anyone(), w.members, time.Second)
		w.must(err)
	}
}
