package demo

import (
	"cmp"
	"fmt"
	"slices"
	"syscall"

	"github.com/st2-net/st2/internal/testbed"
	"github.com/st2-net/st2/stagent/status"
)

const overlayPicture = `Six hosts in network namespaces, on a network that routes no ST. They relay for each other.

   A     B     C     D     E     F
   +-----+-----+-----+-----+-----+--- lan, 192.0.2.0/24

Each runs: st-agent --overlay %s
`

// Overlay is how the demo's hosts join one. The zero Overlay is none.
type Overlay struct {
	url, options string
	served       bool
}

// Overlays are by the name of their protocol.
var Overlays = map[string]Overlay{
	// In a cluster, all would share one multicast copy and nobody would relay.
	"yoid":      {url: "yoid://192.0.2.1:7000/demo,heartbeat=100ms", options: ",cluster=off,fanout=2", served: true},
	"delaunay":  {url: "delaunay://192.0.2.1:8081/demo,heartbeat=100ms", served: true},
	"hypercube": {url: "hypercube://239.255.0.1:9472/demo,heartbeat=100ms"},
}

// member is a host other than the origin.
type member struct {
	*testbed.Host
	address string
	viewer  *testbed.Viewer
}

func (d *demo) runOverlay(o Overlay) tour {
	d.printf(overlayPicture, o.url+o.options)
	members := d.buildOverlay(o)
	d.printf("\nThe overlay has formed:\n")
	d.show(d.Host("A").Run("stctl", "overlays"), 0)
	members = d.killRelay(members, d.feedMembers(members))
	return tour{via: members[0].Name, listings: []string{"overlays", "neighbors"}, flags: " --over demo", targets: members[:2]}
}

func (d *demo) buildOverlay(o Overlay) (members []member) {
	hosts := map[string]byte{"A": 1}
	for i, name := range []string{"B", "C", "D", "E", "F"} {
		hosts[name] = byte(2 + i)
		members = append(members, member{Host: d.Host(name), address: fmt.Sprint("192.0.2.", 2+i)})
	}
	d.LAN("lan", "192.0.2.0/24", hosts)
	flags := []string{"--overlay", o.url + o.options}
	if o.served {
		d.printf("A introduces them to each other, with --rendezvous.\n")
		d.Host("A").StartAgent(append(flags, "--rendezvous", o.url)...)
	} else {
		d.Host("A").StartAgent(flags...)
	}
	for _, m := range members {
		m.StartAgent(flags...)
	}
	d.awaitStable(members)
	return members
}

func (d *demo) overlayAt(h *testbed.Host) status.Overlay {
	overlays, err := h.Overlays(d.ctx)
	d.Must(err)
	return overlays[0]
}

func (d *demo) awaitStable(members []member) {
	unsettled := func(m member) bool {
		o := d.overlayAt(m.Host)
		return o.State != "stable" || len(o.Neighbors) == 0
	}
	d.Eventually("the overlay settles", func() bool {
		return !unsettled(member{Host: d.Host("A")}) && !slices.ContainsFunc(members, unsettled)
	})
}

func (d *demo) feedMembers(members []member) *testbed.Feed {
	d.printf("\nA sends a live feed to all the others, a numbered datagram every millisecond:\n")
	args := []string{"--over", "demo", "--rate", "4M", "--retry", "udp://127.0.0.1:5000"}
	for i, m := range members {
		members[i].viewer = m.Viewer(6000)
		m.StartTarget("--sap", "5006", "udp://127.0.0.1:6000")
		args = append(args, "--to", m.address+":5006")
	}
	d.live = d.Host("A").Run("st-origin", args...)
	d.printf("\n%s\n", d.live.Label)
	for _, m := range members {
		d.live.Await(m.address + ":5006 accepted")
	}
	feed := d.Host("A").Feed(5000)
	for _, m := range members {
		m.viewer.AwaitFlow(feed)
		m.viewer.ForgetGaps()
	}
	d.show(d.Host("A").Run("stctl", "streams"), 0)
	return feed
}

// killRelay returns the members that are left.
func (d *demo) killRelay(members []member, feed *testbed.Feed) []member {
	victim := slices.MaxFunc(members, func(a, b member) int { return cmp.Compare(d.overlayAt(a.Host).Relayed, d.overlayAt(b.Host).Relayed) })
	d.printf("\n%s has relayed the most, %d packets. It is killed without warning, and the overlay mends:\n", victim.Name, d.overlayAt(victim.Host).Relayed)
	victim.Agent.Stop(syscall.SIGKILL, 128+int(syscall.SIGKILL))
	members = slices.DeleteFunc(members, func(m member) bool { return m == victim })
	for _, m := range members {
		m.viewer.AwaitFlow(feed)
	}
	d.awaitStable(members)
	d.show(d.Host("A").Run("stctl", "overlays"), 0)
	feed.Stop()
	d.printf("\n")
	for _, m := range members {
		r := m.viewer.Reception()
		d.printf("%s carried on. Its longest gap was %d ms; it lost %d datagrams, and got %d twice.\n", m.Name, r.LongestGap.Milliseconds(), m.viewer.Missing(), r.Repeated)
	}
	return members
}
