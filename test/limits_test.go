package test

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/client"
)

func TestARouterNamesTheLimitThatItRefusesFor(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		flags            []string
		streams, targets int
		want             string
	}{
		{[]string{"--max-streams", "2"}, 3, 1, "max-streams of 2"},
		{[]string{"--max-targets", "3"}, 1, 4, "max-targets of 3"},
		{[]string{"--max-pending", "3"}, 1, 4, "max-pending of 3"},
		{[]string{"--control-rate", "10"}, 200, 1, "control-rate of 10"},
		{[]string{"--link", "to-O,max-precedence=8"}, 1, 1, "max-precedence is 8"},
	} {
		t.Run(c.want, func(t *testing.T) {
			t.Parallel()
			b := newBed(t)
			hosts := b.chain("O", "R", "T")
			startAgents("", hosts[0], hosts[2])
			hosts[1].StartAgent(append(c.flags, "--link", "to-*")...)
			b.audience(hosts[2], c.targets, c.streams*c.targets)
			options := client.Options{Request: voice}
			options.Request.Precedence = 9
			for sap := range c.targets {
				options.Targets = append(options.Targets, must(client.ParseTarget(fmt.Sprintf("10.0.2.2:%d", sap+1))))
			}
			var streams []*client.Stream
			for range c.streams {
				streams = append(streams, must(hosts[0].Open(b.ctx, options)))
				t.Cleanup(streams[len(streams)-1].Abort)
			}
			var answers []string
			for _, stream := range streams {
				for range c.targets {
					event := must(stream.Event(b.ctx))
					if event.Kind == client.Refused && strings.Contains(string(event.UserData), c.want) {
						return
					}
					answers = append(answers, event.String())
				}
			}
			t.Errorf("no refusal names the limit: %q", answers)
		})
	}
}

// floodControl sends count control messages to the router as fast as one thread can:
// requests that each cost it an answer, HELLOs, and damaged ones.
func (b *bed) floodControl(from, router *host, to netip.Addr, count int) {
	var port *encap.Port
	var mac encap.MAC
	var own netip.Addr
	b.Must(router.Do(func() error {
		mac = encap.MAC(must(net.InterfaceByName("to-lan")).HardwareAddr)
		return nil
	}))
	b.Must(from.Do(func() (err error) {
		lan := must(net.InterfaceByName("to-lan"))
		own = netip.MustParsePrefix(must(lan.Addrs())[0].String()).Addr()
		port, err = encap.OpenPort(lan.Index, lan.HardwareAddr)
		return err
	}))
	defer func() { b.Must(port.Close()) }()

	var packets [][]byte
	for i := range uint16(1000) {
		name := []scmp.Param{scmp.Name{ID: i, Addr: own, Timestamp: 1}}
		for _, m := range []scmp.Message{
			{Op: scmp.Status, Reference: i + 1, Params: name},
			{Op: scmp.Disconnect, Options: scmp.OptGlobal, Reference: i + 1, SVLId: 9, Reason: scmp.ApplAbort, Params: name},
			{Op: scmp.Hello, Reference: i + 1},
			{Op: scmp.Connect, Reference: i + 1, SVLId: 9, Params: name},
		} {
			m.Sender, m.Detector = own, own
			packets = append(packets, must(m.AppendBinary(nil)))
		}
	}
	var writer encap.Writer
	var failures atomic.Uint64
	path := port.Direct(mac, encap.IP{From: own, To: to})
	for i := range count {
		writer.Add(path, nil, packets[i%len(packets)], &failures)
	}
	writer.Flush()
}

// withstand runs a feed from O through R while one of R's neighbors floods it,
// and returns the longest gap and the flood's rate.
func withstand(t testing.TB, flooder string, count int, recovery time.Duration, limit ...string) (gap time.Duration, perSecond float64) {
	b := newBed(t)
	b.LAN("to-lan", "10.0.1.0/24", map[string]byte{"O": 1, "R": 2, "X": 3})
	origin, router, target := b.Host("O"), b.Host("R"), b.Host("T")
	b.Wire(2, router, target)
	origin.Via("10.0.1.2", 0, "default")
	startAgents("rate=100M,encap=ip", origin, target)
	// Its answers to the flood would more than fill the link.
	router.StartAgent(append(limit, "--link", "to-*,rate=10M,encap=ip")...)
	viewer, receiver := target.Viewer(viewPort), target.StartTarget("--sap", "7", viewURL)
	origin.Run("st-origin", "--to", "10.0.2.2:7", "--rate", "4M", "--burst", "2000000", "--recovery", recovery.String(), feedURL).Await("accepted")
	feed := origin.Feed(feedPort)
	viewer.AwaitFlow(feed)

	started := time.Now()
	b.floodControl(b.Host(flooder), router, netip.MustParseAddr("10.0.1.2"), count)
	perSecond = float64(count) / time.Since(started).Seconds()
	viewer.AwaitFlow(feed)
	if lost := viewer.Finish(feed); lost > 0 || strings.Contains(receiver.Output(), "suspended") {
		t.Errorf("%d datagrams were lost:\n%s", lost, receiver.Output())
	}
	if drops := b.link(router, "to-lan").Drops; drops["DropLimits"]+drops["DropNoResrc"] == 0 {
		t.Errorf("the flood was too weak to show anything: %v", drops)
	}
	if classes := b.tc(router, "-s class show dev to-lan"); regexp.MustCompile(`dropped [1-9]`).MatchString(classes) {
		t.Errorf("messages to other neighbors were at risk:\n%s", classes)
	}
	return viewer.Reception().LongestGap, perSecond
}

func TestAControlFloodStarvesNeitherHellosNorData(t *testing.T) {
	for name, flooder := range map[string]string{"from a bystander": "X", "from the previous hop": "O"} {
		t.Run(name, func(t *testing.T) { withstand(t, flooder, 1_000_000, defaultRecovery, "--control-rate", "20000") })
	}
}

func BenchmarkControlFlood(b *testing.B) {
	for _, flooder := range []string{"X", "O"} {
		b.Run(flooder, func(b *testing.B) {
			gap, rate := withstand(b, flooder, 3_000_000, 200*time.Millisecond)
			fmt.Printf("under %.0f control messages a second from %s, the longest gap is %.1f ms\n", rate, flooder, gap.Seconds()*1000)
		})
	}
}
