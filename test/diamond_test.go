package test

import (
	"fmt"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/testbed"
	"github.com/st2-net/st2/stagent/status"
)

const (
	feedPort, feedURL = 5000, "udp://127.0.0.1:5000"
	viewPort, viewURL = 6000, "udp://127.0.0.1:6000"
	// t1Address is on no wire, so it outlives any of them.
	t1Address, t2Address = "10.9.0.1", "10.0.5.2"
)

// diamond has two ways to T1, of which R1's is preferred, and a branch to T2
// that no failure touches. Wire n is 10.0.n.0/24.
//
//	           +-1- R1 -2-+
//	T2 --5-- O +          + T1
//	           +-3- R2 -4-+
type diamond struct {
	*bed
	o, r1, r2, t1, t2 *host
	// switched lists the wires that have a switch in the middle.
	switched []int
	switches map[int]*host
}

// diamond makes the hosts, but none of the wires.
func (b *bed) diamond(switched ...int) *diamond {
	d := &diamond{b, b.Host("O"), b.Host("R1"), b.Host("R2"), b.Host("T1"), b.Host("T2"), switched, map[int]*host{}}
	links := d.t1.Netlink()
	b.Must(links.AddrAdd(must(links.LinkByName("lo")), must(netlink.ParseAddr(t1Address+"/32"))))
	return d
}

func (d *diamond) agents() []*host { return []*host{d.o, d.r1, d.r2, d.t1, d.t2} }

func (d *diamond) ends(wire int) (near, far *host) {
	ends := [][2]*host{1: {d.o, d.r1}, {d.r1, d.t1}, {d.o, d.r2}, {d.r2, d.t1}, {d.o, d.t2}}[wire]
	return ends[0], ends[1]
}

// plug makes wires, with no routes.
func (d *diamond) plug(wires ...int) {
	for _, n := range wires {
		if near, far := d.ends(n); slices.Contains(d.switched, n) {
			d.switches[n] = d.WireThroughSwitch(n, near, far)
		} else {
			d.Wire(n, near, far)
		}
	}
}

// connect makes wires, and the static routes across them.
func (d *diamond) connect(wires ...int) {
	for _, n := range wires {
		d.plug(n)
		if near, far := d.ends(n); far != d.t2 {
			near.Via(fmt.Sprintf("10.0.%d.2", n), 10*n, t1Address+"/32")
		}
	}
}

// setCarrier works on the far end of a plain wire, so the near end keeps its routes.
func (d *diamond) setCarrier(wire int, up bool) {
	near, far := d.ends(wire)
	d.Must(far.SetUp("to-"+near.Name, up))
}

// silence makes a switched wire drop every frame, with both carriers up.
func (d *diamond) silence(wire int) {
	dropped := d.firewall(d.switches[wire], "bridge", "")
	d.Eventually("the switch drops frames", func() bool { return dropped() > 0 })
}

// awaitPath waits until the stream goes to T1 by router and to T2, and every
// link holds the reservation for that and no more.
func (d *diamond) awaitPath(router *host) {
	want := []string{"O to-" + router.Name, "O to-T2", router.Name + " to-T1"}
	d.Eventually("the only reservations are "+strings.Join(want, ", "), func() bool {
		var got []string
		for _, h := range d.agents() {
			if h.Agent.Exited() {
				continue
			}
			streams, held := d.streams(h), map[string]flowspec.Rate{}
			if onPath := h == router || h != d.r1 && h != d.r2; len(streams) != map[bool]int{true: 1}[onPath] {
				return false
			}
			for _, s := range streams {
				if slices.ContainsFunc(s.Targets, func(t status.Target) bool { return t.State != "accepted" }) {
					return false
				}
				for _, hop := range s.NextHops {
					held[hop.Link] += hop.Reserved
					got = append(got, h.Name+" "+hop.Link)
				}
			}
			if slices.ContainsFunc(must(h.Links(d.ctx)), func(l status.Link) bool {
				reserved, used := held[l.Name]
				return l.Reserved != reserved || used && reserved == 0
			}) {
				return false
			}
		}
		slices.Sort(got)
		return slices.Equal(got, want)
	})
}

// broadcast is a live feed from O to T1 and T2, through the commands.
type broadcast struct {
	bed              *bed
	origin, receiver *process
	feed             *testbed.Feed
	t1, t2           *testbed.Viewer
}

// offerBroadcast starts the commands, but not yet the feed. The addresses are
// those of T1 and T2, and flags go to st-origin.
func (b *bed) offerBroadcast(first, second string, flags ...string) *broadcast {
	c := &broadcast{bed: b, t1: b.Host("T1").Viewer(viewPort), t2: b.Host("T2").Viewer(viewPort)}
	c.receiver = b.Host("T1").StartTarget("--sap", "7", "--retry", viewURL)
	b.Host("T2").StartTarget("--sap", "7", "--retry", viewURL)
	// The burst covers all that could pile up while a busy machine stalls a process.
	// The size fits either carrier, so that it has no say in the choice of path.
	c.origin = b.Host("O").Run("st-origin", append(flags, "--to", first+":7", "--to", second+":7", "--rate", "4M", "--size", "1316", "--burst", "2000000", feedURL)...)
	return c
}

// start feeds the stream once both targets are there, so that each is owed all of it.
func (c *broadcast) start() *broadcast {
	c.bed.Eventually("both targets accept", func() bool { return strings.Count(c.origin.Output(), ":7 accepted") >= 2 })
	c.feed = c.bed.Host("O").Feed(feedPort)
	c.t1.AwaitFlow(c.feed)
	c.t2.AwaitFlow(c.feed)
	return c
}

// finish checks that nothing came twice and that T2 got everything, and returns
// how many datagrams T1 lost.
func (c *broadcast) finish() uint64 {
	if lost := c.t2.Finish(c.feed); lost > 0 {
		c.bed.t.Errorf("T2 lost %d datagrams", lost)
	}
	return c.t1.Finish(c.feed)
}

// expectOneStream fails if T1's program had to accept the stream anew.
func (c *broadcast) expectOneStream() {
	if out := c.receiver.Output(); strings.Count(out, "accepted stream") != 1 || c.receiver.Exited() {
		c.bed.t.Errorf("T1's program did not keep its stream:\n%s", out)
	}
}
