package test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/st2-net/st2/internal/testbed"
	"github.com/st2-net/st2/stagent/client"
	"github.com/st2-net/st2/stagent/status"
)

// lan is an origin, 10.0.1.1, on one switch with three targets, .11 to .13.
type lan struct {
	*bed
	bridge, origin *host
	targets        []*host
}

func (b *bed) lan() *lan {
	bridge := b.LAN("to-lan", "10.0.1.0/24", map[string]byte{"O": 1, "T1": 11, "T2": 12, "T3": 13})
	return &lan{b, bridge, b.Host("O"), []*host{b.Host("T1"), b.Host("T2"), b.Host("T3")}}
}

// passNative stops the bridge from taking ST for broken IPv4.
func (l *lan) passNative() {
	// The setting is missing where the filter is.
	_ = l.bridge.Sysctl("net.bridge.bridge-nf-call-iptables", "0")
	l.bridge.Run("ip", "link", "set", "br0", "type", "bridge", "mcast_snooping", "0").Expect(0)
}

// sendFile sends a file to every target, and returns how many data frames left
// the origin to the group, and to single hosts, for each packet of it.
func (l *lan) sendFile() (multicast, copies int) {
	const packets = 200
	l.RandomFile("file", packets*1000)
	wire, args := l.capture(l.origin, "to-lan"), []string{"--rate", "4M", "--size", "1000"}
	var commands []*process
	for i, h := range l.targets {
		commands = append(commands, h.StartTarget("--sap", "7", "--once", h.Name))
		args = append(args, "--to", fmt.Sprintf("10.0.1.%d:7", 11+i))
	}
	for _, command := range append(commands, l.origin.Run("st-origin", append(args, "file")...)) {
		command.Expect(0)
	}
	l.SameFiles("file", "T1", "T2", "T3")
	l.awaitEmpty()
	for _, p := range wire.packets() {
		if p.Control == nil && p.multicast {
			multicast++
		} else if p.Control == nil {
			copies++
		}
	}
	if multicast%packets != 0 || copies%packets != 0 {
		l.t.Errorf("%d packets left as %d multicasts and %d copies", packets, multicast, copies)
	}
	return multicast / packets, copies / packets
}

func TestOneCopyServesALAN(t *testing.T) {
	t.Parallel()
	for _, settings := range []string{"encap=native,ingress=socket", "encap=native", "encap=ip,ingress=socket", "encap=auto"} {
		t.Run(settings, func(t *testing.T) {
			t.Parallel()
			l := newBed(t).lan()
			if strings.Contains(settings, "native") {
				l.passNative()
			}
			// There is no room for a second copy.
			startAgents("rate=6M,"+settings, append(l.targets, l.origin)...)
			if multicast, copies := l.sendFile(); multicast != 1 || copies != 0 {
				t.Errorf("each packet left as %d multicasts and %d copies", multicast, copies)
			}
			for _, h := range l.targets {
				if groups := h.Run("ip", "maddress").Expect(0); strings.Contains(groups, "224.1.") {
					t.Errorf("%s is still in the group:\n%s", h.Name, groups)
				}
			}
		})
	}
}

func TestATargetThatMulticastMissesGetsACopy(t *testing.T) {
	t.Parallel()
	for _, cause := range []string{"the switch", "its own setting"} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			l, last := newBed(t).lan(), "rate=100M,multicast=off"
			l.passNative()
			if cause == "the switch" {
				last = "rate=100M"
				l.firewall(l.bridge, "bridge", `oifname "to-T3" ether daddr 01:00:5e:01:00:00/32`)
			}
			startAgents("rate=100M", l.origin, l.targets[0], l.targets[1])
			startAgents(last, l.targets[2])
			if multicast, copies := l.sendFile(); multicast != 1 || copies != 1 {
				t.Errorf("each packet left as %d multicasts and %d copies", multicast, copies)
			}
			l.origin.Agent.Await(`multicast does not reach a neighbor: it gets copies" neighbor=10.0.1.13`)
		})
	}
}

// watchLAN starts a live feed to no target yet, and a viewer behind each.
func (l *lan) watchLAN() (stream *client.Stream, feed *testbed.Feed, viewers []*testbed.Viewer) {
	startAgents("rate=100M", append(l.targets, l.origin)...)
	for _, h := range l.targets {
		viewers = append(viewers, h.Viewer(viewPort))
		h.StartTarget("--sap", "7", viewURL)
	}
	request := voice
	request.Rate, request.Size, request.Burst = 4_000_000, testbed.DatagramSize, 2_000_000
	stream = must(l.origin.Open(l.ctx, client.Options{Request: request}))
	l.t.Cleanup(stream.Abort)
	l.join(stream, 0)
	return stream, l.relayFeed(l.origin, stream), viewers
}

// relayFeed starts a feed, and sends its datagrams on a stream.
func (b *bed) relayFeed(origin *host, stream *client.Stream) *testbed.Feed {
	input := b.udp(origin, feedPort)
	go func() {
		for buffer := make([]byte, testbed.DatagramSize); ; {
			if _, err := input.Read(buffer); err != nil || stream.Send(b.ctx, buffer) != nil {
				return
			}
		}
	}()
	return origin.Feed(feedPort)
}

func (l *lan) join(stream *client.Stream, target int) {
	l.Must(stream.Add(l.ctx, must(client.ParseTarget(fmt.Sprintf("10.0.1.%d:7", 11+target)))))
	l.awaitStream(l.origin, target+1)
}

func (l *lan) awaitMulticast(to int) {
	l.Eventually(fmt.Sprintf("multicast serves %d next hops", to), func() bool {
		hops := l.awaitStream(l.origin, len(l.targets)).NextHops
		return len(slices.DeleteFunc(hops, func(h status.Hop) bool { return !h.Group.IsValid() })) == to
	})
}

func TestALiveFeedTurnsToMulticastAndBackUnharmed(t *testing.T) {
	t.Parallel()
	l := newBed(t).lan()
	l.passNative()
	stream, feed, viewers := l.watchLAN()
	for i, viewer := range viewers {
		if i > 0 {
			l.join(stream, i)
		}
		viewer.AwaitFlow(feed)
	}
	l.awaitMulticast(3)
	oneCopy, missedBeforeJoining := l.link(l.origin, "to-lan").Reserved, viewers[1].Missing()

	dropped := l.firewall(l.bridge, "bridge", `oifname "to-T3" ether daddr 01:00:5e:01:00:00/32`)
	l.awaitMulticast(2)
	viewers[2].AwaitFlow(feed)
	if reserved := l.link(l.origin, "to-lan").Reserved; dropped() == 0 || reserved != 2*oneCopy {
		t.Errorf("the switch dropped %d frames, and %v is reserved where one copy took %v", dropped(), reserved, oneCopy)
	}
	if first, second := viewers[0].Finish(feed), viewers[1].Finish(feed)-missedBeforeJoining; first+second != 0 {
		t.Errorf("T1 lost %d datagrams, and T2 %d", first, second)
	}
	viewers[2].Finish(feed)
}
