package test

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/testbed"
	"github.com/st2-net/st2/stagent/client"
	"github.com/st2-net/st2/stagent/status"
)

// overlayURLs has each kind's URL. The server, where there is one, is a host of its own.
var overlayURLs = map[string]string{
	"hypercube": "hypercube://239.255.0.1:9472/tv",
	"delaunay":  "delaunay://10.0.1.100:8081/tv",
	"yoid":      "yoid://10.0.1.100:7000/tv",
}

// swarm is hosts M0, M1 and so on, from 10.0.1.1 up, on one switch and in one overlay.
type swarm struct {
	*bed
	kind, heartbeat, options string
	bridge, server           *host
	members                  []*host
}

func eachOverlay(t *testing.T, test func(t *testing.T, kind string)) {
	t.Parallel()
	for kind := range overlayURLs {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			test(t, kind)
		})
	}
}

// newSwarm's switch passes no multicast for Yoid, whose members would all share one copy.
func newSwarm(t testing.TB, kind string, size int) *swarm {
	s := newLANSwarm(t, kind, size)
	if kind == "yoid" {
		s.firewall(s.bridge, "bridge", "ip daddr 224.0.0.0/4")
	}
	return s
}

func newLANSwarm(t testing.TB, kind string, size int) *swarm {
	s, hosts := &swarm{bed: newBed(t), kind: kind, heartbeat: "100ms"}, map[string]byte{"S": 100}
	for i := range size {
		hosts[fmt.Sprint("M", i)] = byte(1 + i)
		s.members = append(s.members, s.Host(fmt.Sprint("M", i)))
	}
	s.bridge, s.server = s.LAN("lan", "10.0.1.0/24", hosts), s.Host("S")
	return s
}

func (s *swarm) address(h *host) string { return fmt.Sprint("10.0.1.", 1+slices.Index(s.members, h)) }

func (s *swarm) flag() string { return "--overlay " + s.url() }

func (s *swarm) url() string { return overlayURLs[s.kind] + ",heartbeat=" + s.heartbeat + s.options }

func (s *swarm) startServer() {
	if s.kind != "hypercube" {
		flag, _, _ := strings.Cut(s.url(), ",mode=")
		start(s.server, "--rendezvous "+flag)
	}
}

// start gives the first members more flags, and waits until the overlay has settled.
func (s *swarm) start(flags ...string) *swarm {
	s.startServer()
	for i, h := range s.members {
		start(h, s.flag()+" "+append(flags, make([]string, len(s.members))...)[i])
	}
	s.awaitSettled()
	return s
}

func (s *swarm) overlay(h *host) status.Overlay { return must(h.Overlays(s.ctx))[0] }

func (s *swarm) alive() []*host {
	return slices.DeleteFunc(slices.Clone(s.members), func(h *host) bool { return h.Agent == nil || h.Agent.Exited() })
}

// awaitSettled waits until all are stable, agree on who is whose neighbor, and are connected.
func (s *swarm) awaitSettled() {
	s.Eventually("the overlay settles", func() bool {
		views, reached := map[netip.AddrPort]status.Overlay{}, []netip.AddrPort{}
		for _, h := range s.alive() {
			view := s.overlay(h)
			views[view.Endpoint], reached = view, append(reached[:0], view.Endpoint)
		}
		for i := 0; i < len(reached); i++ {
			view := views[reached[i]]
			for _, n := range view.Neighbors {
				if other := views[n.Endpoint]; other.Address != n.Address || !hasNeighbor(other, view.Endpoint.Addr().String()) {
					return false
				}
				if !slices.Contains(reached, n.Endpoint) {
					reached = append(reached, n.Endpoint)
				}
			}
			if view.State != "stable" {
				return false
			}
		}
		return len(reached) == len(s.alive())
	})
}

func hasNeighbor(o status.Overlay, host string) bool {
	return slices.ContainsFunc(o.Neighbors, func(n status.OverlayNeighbor) bool { return n.Endpoint.Addr().String() == host })
}

func (s *swarm) to(targets []*host) (flags string) {
	for _, h := range targets {
		flags += " --to " + s.address(h) + ":7"
	}
	return flags
}

// sendFile sends 300 packets to each target, and checks every byte.
func (s *swarm) sendFile(origin *host, targets []*host, flags string) {
	s.RandomFile("file", 300*1000)
	var commands []*process
	var copies []string
	for _, h := range targets {
		commands, copies = append(commands, h.StartTarget("--sap", "7", "--once", h.Name)), append(copies, h.Name)
	}
	run(origin, "st-origin --rate 4M --size 1000 "+flags+s.to(targets)+" file").Expect(0, "unreserved")
	for _, command := range commands {
		command.Expect(0)
	}
	s.SameFiles("file", copies...)
}

// busiestRelay is the member other than M0 that has passed on the most.
func (s *swarm) busiestRelay() *host {
	relay := slices.MaxFunc(s.alive()[1:], func(a, b *host) int { return int(s.overlay(a).Relayed) - int(s.overlay(b).Relayed) })
	if s.overlay(relay).Relayed < 100 {
		s.t.Fatalf("nobody relays: %+v", s.overlay(relay))
	}
	return relay
}

// overlayAudience is a live feed from M0 to the other members.
type overlayAudience struct {
	*swarm
	origin  *process
	feed    *testbed.Feed
	viewers map[*host]*testbed.Viewer
}

func (s *swarm) watch() *overlayAudience {
	a := &overlayAudience{swarm: s, viewers: map[*host]*testbed.Viewer{}}
	for _, h := range s.members[1:] {
		a.viewers[h] = h.Viewer(viewPort)
		h.StartTarget("--sap", "7", viewURL)
	}
	a.origin = run(s.members[0], "st-origin --rate 4M --burst 2000000 --recovery 20s --size 200"+s.to(s.members[1:])+" "+feedURL)
	s.Eventually("all accept", func() bool { return strings.Count(a.origin.Output(), "accepted") == len(a.viewers) })
	a.feed = s.members[0].Feed(feedPort)
	s.Eventually("all receive", func() bool { return a.viewers[s.members[1]].Reception().Received > 200 })
	a.awaitFlow()
	return a
}

func (a *overlayAudience) awaitFlow() {
	for _, viewer := range a.viewers {
		viewer.AwaitFlow(a.feed)
	}
}

// kill returns the longest gap at any other member.
func (a *overlayAudience) kill(victim *host) (longest time.Duration) {
	delete(a.viewers, victim)
	for _, viewer := range a.viewers {
		viewer.ForgetGaps()
	}
	victim.Agent.Stop(syscall.SIGKILL, 128+int(syscall.SIGKILL))
	a.awaitFlow()
	a.awaitSettled()
	a.awaitFlow()
	for _, viewer := range a.viewers {
		longest = max(longest, viewer.Reception().LongestGap)
	}
	if a.origin.Exited() {
		a.t.Fatalf("the origin's program gave up:\n%s", a.origin.Output())
	}
	return longest
}

func TestTwelveAgentsShareAStreamOverAnOverlay(t *testing.T) {
	eachOverlay(t, func(t *testing.T, kind string) {
		s := newSwarm(t, kind, 12).start()
		origin := s.members[0]
		wire := s.capture(origin, "lan")
		s.sendFile(origin, s.members[1:], "--over tv")
		view, copies := s.overlay(origin), map[string]int{}
		for _, p := range wire.decoded() {
			if from, to, udp := udpOf(p); from == "10.0.1.1" && len(udp.Payload) > 1000 {
				copies[to]++
			}
		}
		for to, count := range copies {
			if count != 300 || !hasNeighbor(view, to) {
				t.Errorf("%d data packets went to %s, and the neighbors are %v", count, to, view.Neighbors)
			}
		}
		if len(copies) == 0 || len(copies) > map[string]int{"delaunay": 8, "hypercube": 4, "yoid": 4}[kind] {
			t.Errorf("the origin sent %d copies for 11 targets", len(copies))
		}

		// A member that is no target relays, and its program gets nothing.
		relay := s.busiestRelay()
		before, bystander := s.overlay(relay).Relayed, relay.StartTarget("--sap", "7", "nothing")
		s.sendFile(origin, slices.DeleteFunc(slices.Clone(s.members[1:]), func(h *host) bool { return h == relay }), "")
		s.awaitEmpty()
		if file, err := os.Stat(s.Path("nothing")); s.overlay(relay).Relayed < before+300 || err == nil && file.Size() > 0 || strings.Contains(bystander.Output(), "10.0.1.1") {
			t.Errorf("the bystander has %+v, and says %s", s.overlay(relay), bystander.Output())
		}
		bystander.Stop(syscall.SIGTERM, 0)

		// Yoid hears of a killed process at once, for its connections close.
		if gap := s.watch().kill(relay); gap < 100*time.Millisecond && kind != "yoid" {
			t.Errorf("the longest gap was %v, so nobody depended on the relay", gap)
		}
	})
}

func TestTargetsComeAndGoOnAnOverlay(t *testing.T) {
	eachOverlay(t, func(t *testing.T, kind string) {
		s := newSwarm(t, kind, 4).start()
		request := voice
		request.Rate, request.Size, request.Burst = 4_000_000, testbed.DatagramSize, 2_000_000
		stream := must(s.members[0].Open(s.ctx, client.Options{Request: request, Over: "tv"}))
		defer stream.Abort()
		feed := s.relayFeed(s.members[0], stream)
		var viewers []*testbed.Viewer
		for i, h := range s.members[1:] {
			viewers = append(viewers, h.Viewer(viewPort))
			h.StartTarget("--sap", "7", viewURL)
			s.Must(stream.Add(s.ctx, must(client.ParseTarget(s.address(h)+":7"))))
			viewers[i].AwaitFlow(feed)
		}
		missed, second := viewers[0].Missing(), must(client.ParseTarget("10.0.1.3:7"))
		s.Must(stream.Drop(s.ctx, second))
		s.Eventually("the dropped target holds nothing", func() bool { return len(s.streams(s.members[2])) == 0 })
		had := viewers[1].Reception().Received
		viewers[2].AwaitFlow(feed)
		if viewers[0].AwaitFlow(feed); viewers[1].Reception().Received != had {
			t.Error("the dropped target still receives")
		}
		s.Must(stream.Add(s.ctx, second))
		viewers[1].AwaitFlow(feed)
		if lost := viewers[0].Finish(feed) - missed; lost > 0 {
			t.Errorf("the first target lost %d datagrams meanwhile", lost)
		}
	})
}

func TestTwoOriginsWithOneHIDOnAnOverlay(t *testing.T) {
	t.Parallel()
	s := newSwarm(t, "delaunay", 4).start()
	var inputs []*os.File
	var commands []*process
	for i, origin := range s.members[:2] {
		target := s.members[2+i]
		s.RandomFile(origin.Name, 200_000)
		commands = append(commands, target.StartTarget("--sap", "7", "--once", target.Name))
		sender, input := s.pipeTo(origin, "--rate", "4M", "--to", s.address(target)+":7")
		name := s.awaitStream(origin, 1).Name
		run(target, "stctl rehid "+name+" --hid 1190").Expect(0)
		s.Eventually("the HID is 1190", func() bool { return s.awaitStream(origin, 1).NextHops[0].HID == 1190 })
		inputs, commands = append(inputs, input), append(commands, sender)
	}
	for i, input := range inputs {
		go func() {
			_, _ = input.Write(must(os.ReadFile(s.Path(s.members[i].Name))))
			_ = input.Close()
		}()
	}
	for _, command := range commands {
		command.Expect(0)
	}
	s.SameFiles("M0", "M2")
	s.SameFiles("M1", "M3")
	if heard := s.overlay(s.members[2]).Received; heard < 2*200_000/1316 {
		t.Errorf("a target heard only %d packets, so the streams never met", heard)
	}
}

// O --- M0 ~~~ overlay ~~~ M1 --- T
func TestAStreamCrossesAnOverlayBetweenLinks(t *testing.T) {
	eachOverlay(t, func(t *testing.T, kind string) {
		s := newSwarm(t, kind, 3)
		origin, target := s.Host("O"), s.Host("T")
		s.Wire(2, origin, s.members[0])
		s.Wire(3, s.members[1], target)
		origin.Via("10.0.2.2", 0, "default")
		startAgents("rate=100M", origin, target)
		for _, h := range s.members {
			h.Via("10.0.1.100", 0, "default")
		}
		s.start("--link to-O", "--link to-T,rate=100M")
		s.RandomFile("file", 300_000)
		far, near := target.StartTarget("--sap", "7", "--once", "far"), s.members[2].StartTarget("--sap", "7", "--once", "near")
		sender, input := s.pipeTo(origin, "--rate", "8M", "--to", "10.0.3.2:7", "--to", "10.0.1.3:7")
		s.awaitStream(origin, 2)
		if relayed := s.awaitStream(s.members[1], 1); relayed.PreviousHop.Carrier != "overlay" || !relayed.PreviousHop.Unreserved || s.link(s.members[1], "to-T").Reserved < 8e6 {
			t.Errorf("the member with the link has %+v", relayed)
		}
		must(input.Write(must(os.ReadFile(s.Path("file")))))
		s.Must(input.Close())
		for _, command := range []*process{sender, far, near} {
			command.Expect(0)
		}
		s.SameFiles("file", "far", "near")
	})
}

func TestAGroupIsExportedOverAnOverlay(t *testing.T) {
	eachOverlay(t, func(t *testing.T, kind string) {
		needTUN(t)
		asks := "--import 239.0.0.0/8,from=10.0.1.1"
		s := newSwarm(t, kind, 4).start("--export "+channel+",rate=4M,burst=2M,to=10.0.1.4", asks, asks, "--import "+channel)
		feed := s.members[0].FeedTo(channelAt)
		var viewers []*testbed.Viewer
		for i, h := range s.members[1:] {
			viewers = append(viewers, h.ViewerAt(channelAt))
			viewers[i].AwaitFlow(feed)
		}
		s.awaitServed(s.members[0], channel, 3)
		missed := viewers[0].Missing()
		viewers[1].Close()
		s.awaitServed(s.members[0], channel, 2)
		if lost := viewers[0].Finish(feed) - missed; lost > 0 {
			t.Errorf("%d datagrams were lost", lost)
		}
	})
}

func TestAnOperatorIsToldWhatAnOverlayLacks(t *testing.T) {
	t.Parallel()
	s := newSwarm(t, "delaunay", 3)
	first, second, twin := s.members[0], s.members[1], s.members[2]
	start(first, s.flag()+",listen=7000")
	s.awaitShown(first, "stctl overlays", "tv  delaunay, joining", "10.0.1.100:8081", "SCMP at 10.0.1.1:7001")
	run(first, "st-origin --rate 1M --over vt --to 10.0.1.2:7 /dev/null").Expect(1, `no overlay or link named "vt"`, "tv")
	run(first, "st-agent --socket other.sock "+s.flag()+",listen=7000").Expect(1, "address already in use")
	run(first, "st-agent --socket other.sock "+s.flag()+",listen=6999").Expect(1, "10.0.1.1:7000", "the port after listen's")
	run(first, "st-agent --socket other.sock --overlay delaunay://127.0.1.1:8081/tv").Expect(1, "add listen=ADDR")
	run(first, "st-agent --overlay hypercube://10.0.1.1:9/tv").Expect(2, "GROUP:PORT")

	start(s.server, "--rendezvous delaunay://0.0.0.0:8081/tv,heartbeat=100ms --rendezvous delaunay://0.0.0.0:8081/radio,heartbeat=100ms")
	start(second, s.flag())
	start(twin, s.flag()+" --address 10.0.1.1")
	s.awaitSettled()
	s.Eventually("a twin is noticed", func() bool {
		return strings.Contains(s.overlay(first).Warning+s.overlay(twin).Warning, "own --address")
	})
	s.awaitShown(s.server, "stctl overlays", "tv  delaunay, serving", "radio  delaunay, serving", "knows 0 members")
	run(first, "st-origin --rate 1M --to 10.0.1.9:7 /dev/null").Expect(1, "no member of overlay tv answers", "stctl overlays")

	// The overlay outlives its server.
	s.server.Agent.Stop(syscall.SIGKILL, 128+int(syscall.SIGKILL))
	twin.Agent.Stop(syscall.SIGTERM, 0)
	s.awaitSettled()
	s.sendFile(first, []*host{second}, "--ptp")
}

func TestAnOverlayFollowsReloadsAndAddresses(t *testing.T) {
	t.Parallel()
	s := newSwarm(t, "delaunay", 2)
	first, second := s.members[0], s.members[1]
	table := func(kind, name string) string {
		return fmt.Sprintf("[[%s]]\nurl = 'delaunay://10.0.1.1:8081/%s'\nheartbeat = '100ms'\n", kind, name)
	}
	tv, radio := table("overlay", "tv"), table("overlay", "radio")
	// The second starts before it has a network.
	s.ip(second, "address flush dev lan")
	second.StartAgent("--config", s.writeConfig(second, tv))
	s.awaitShown(second, "stctl overlays", "joining: cannot reach the server 10.0.1.1:8081")
	first.StartAgent("--config", s.writeConfig(first, tv+table("rendezvous", "tv")))
	s.ip(second, "address add 10.0.1.2/24 dev lan")
	s.awaitSettled()
	a := s.watch()

	s.expectReload(first, tv+radio+table("rendezvous", "tv")+table("rendezvous", "radio"), "reloaded")
	s.expectReload(second, tv+radio, "reloaded")
	s.Eventually("the second overlay forms", func() bool { return len(must(second.Overlays(s.ctx))[1].Neighbors) == 1 })
	s.expectReload(second, tv, "reloaded")
	s.Eventually("it is left", func() bool { return len(must(first.Overlays(s.ctx))[1].Neighbors) == 0 })
	if lost := a.viewers[second].Finish(a.feed); lost > 0 {
		t.Errorf("the reloads cost %d datagrams", lost)
	}

	s.ip(second, "address flush dev lan", "address add 10.0.1.22/24 dev lan")
	s.Eventually("the member is back at its new address", func() bool { return hasNeighbor(s.overlay(first), "10.0.1.22") })
	s.awaitSettled()
	second.StartTarget("--sap", "8", "/dev/null")
	run(first, "st-origin --rate 1M --to 10.0.1.22:8 /dev/null").Expect(0)
}
