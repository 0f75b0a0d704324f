package test

import (
	"fmt"
	"net"
	"os"
	"testing"

	"github.com/st2-net/st2/internal/lab/labtest"
)

// The dead time is long because only carrier loss is meant to end an adjacency.
const birdConfig = `
router id 0.0.0.%d;
log stderr all;
protocol device {}
protocol kernel { ipv4 { export all; }; }
protocol ospf v2 {
	area 0 {
		interface "lo" { stub; };
		interface "to-R2" { type ptp; hello 1; retransmit 2; dead 30; cost 50; };
		interface "to-*" { type ptp; hello 1; retransmit 2; dead 30; cost 10; };
	};
}
`

func TestAFeedFollowsRoutesFromOSPF(t *testing.T) {
	t.Parallel()
	d := newBed(t).diamond()
	bird := labtest.NeedProgram(t, "bird")
	d.plug(1, 2, 3, 4, 5)
	for i, h := range []*host{d.o, d.r1, d.r2, d.t1} {
		d.Must(os.WriteFile(d.Path(h.Name+".conf"), fmt.Appendf(nil, birdConfig, i+1), 0o600))
		h.Run(bird, "-f", "-c", h.Name+".conf", "-s", h.Name+".bird")
	}
	startAgents("rate=100M", d.agents()...)
	for h, gateway := range map[*host]string{d.o: "10.0.1.2", d.r1: "10.0.2.2", d.r2: "10.0.4.2"} {
		d.Eventually(h.Name+" learns its route to T1", func() bool {
			routes, err := h.Netlink().RouteGet(net.ParseIP(t1Address))
			return err == nil && routes[0].Gw.String() == gateway
		})
	}
	// BIRD gives the kernel only its best route, so until it has found the next
	// there is no way to T1, and the origin must keep asking.
	c := d.offerBroadcast(t1Address, t2Address, "--retry").start()
	d.awaitPath(d.r1)

	d.setCarrier(1, false)
	c.t1.AwaitFlow(c.feed)
	d.awaitPath(d.r2)
	c.finish()
	c.expectOneStream()
}
