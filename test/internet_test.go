package test

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/internal/testbed"
)

// internet is four hosts around a router that passes only unicast TCP, UDP and ICMP.
//
//	O (10.0.1.2) ---+     +--- T2 (10.0.3.2)
//	                +- N -+
//	R (10.0.2.2) ---+     +--- NAT (10.0.4.2) --- T1 (10.0.5.2)
//
// Their ST addresses are 10.99.0.1 for R, .10 for O, .11 for T1 and .12 for T2.
type internet struct {
	*bed
	core, nat, origin, relay, t1, t2 *host
	// refused counts what N has not passed.
	refused func() int
}

func newInternet(t testing.TB) *internet {
	b := newBed(t)
	needTUN(t)
	n := &internet{bed: b, core: b.Host("N"), nat: b.Host("NAT"), origin: b.Host("O"), relay: b.Host("R"), t1: b.Host("T1"), t2: b.Host("T2")}
	for i, h := range []*host{n.origin, n.relay, n.t2, n.nat} {
		b.Wire(i+1, n.core, h)
		h.Via(fmt.Sprintf("10.0.%d.1", i+1), 0, "default")
	}
	b.Wire(5, n.nat, n.t1)
	n.t1.Via("10.0.5.1", 0, "default")
	n.refused = b.plainCloud(n.core)
	b.Must(n.nat.Sysctl("net.ipv4.ip_forward", "1"))
	n.nat.Run("nft", `table ip nat { chain out { type nat hook postrouting priority 100; oifname "to-N" masquerade fully-random; }; }`).Expect(0)
	for _, name := range []string{"O", "T1", "T2"} {
		run(n.relay, "stctl keygen "+name+".key").Expect(0)
	}
	return n
}

func (b *bed) plainCloud(h *host) (refused func() int) {
	b.Must(h.Sysctl("net.ipv4.ip_forward", "1"))
	return b.firewall(h, "ip", "ip protocol != { tcp, udp, icmp }")
}

const (
	relayFlags = "--address 10.99.0.1 --listen-udp 0.0.0.0:1190 " +
		"--peer 10.99.0.10,key-file=O.key --peer 10.99.0.11,key-file=T1.key --peer 10.99.0.12,key-file=T2.key"
	relayPort = 1190
)

func siteFlags(last int, key string) string {
	return fmt.Sprintf("--address 10.99.0.%d --peer 10.99.0.1,endpoint=10.0.2.2:1190,route=10.99.0.0/24,key-file=%s.key ", last, key)
}

// start has O export groups, which both sites ask for through the relay.
func (n *internet) start(exports string) *internet {
	start(n.relay, relayFlags)
	start(n.origin, siteFlags(10, "O")+exports)
	start(n.t1, siteFlags(11, "T1")+"--import 239.1.0.0/16,from=10.99.0.10")
	start(n.t2, siteFlags(12, "T2")+"--import 239.1.0.0/16,from=10.99.0.10")
	return n
}

func udpOf(p gopacket.Packet) (from, to string, udp *layers.UDP) {
	ip, _ := p.Layer(layers.LayerTypeIPv4).(*layers.IPv4)
	if udp, _ = p.Layer(layers.LayerTypeUDP).(*layers.UDP); ip == nil || udp == nil {
		return "", "", nil
	}
	return ip.SrcIP.String(), ip.DstIP.String(), udp
}

// payloads are those of the datagrams from one host to another.
func (c *capture) payloads(from, to string) (all [][]byte) {
	for _, p := range c.decoded() {
		if source, destination, udp := udpOf(p); source == from && destination == to {
			all = append(all, udp.Payload)
		}
	}
	return all
}

func TestACloudThatPassesOnlyUnicastUDP(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	needTUN(t)
	hosts := b.chain("O", "N", "R", "T1")
	origin, router, t1, t2 := hosts[0], hosts[2], hosts[3], b.Host("T2")
	b.Wire(4, router, t2)
	t2.Via("10.0.4.1", 0, "default")
	refused := b.plainCloud(hosts[1])
	var viewers []*testbed.Viewer
	for _, h := range []*host{t1, t2} {
		start(h, siteLinks+"--import "+channel)
		viewers = append(viewers, h.ViewerAt(channelAt))
	}
	originFlags := "--export " + channel + ",rate=4M,to=10.0.3.2,to=10.0.4.2 --peer 10.0.2.2,route=10.0.3.0/24,route=10.0.4.0/24"
	const routerFlags = "--link to-T*,rate=100M --peer 10.0.1.1"
	start(router, routerFlags)
	start(origin, originFlags)
	b.awaitShown(origin, "stctl gateway", "its next hop 10.0.2.2 is silent")
	if refused() == 0 {
		t.Error("the cloud did not refuse protocol 5")
	}

	origin.Agent.Stop(syscall.SIGTERM, 0)
	router.Agent.Stop(syscall.SIGTERM, 0)
	start(router, routerFlags+",endpoint=10.0.1.1:1190 --listen-udp 10.0.2.2:1190")
	start(origin, originFlags+",endpoint=10.0.2.2:1190 --listen-udp 0.0.0.0:1190")
	b.awaitServed(origin, channel, 2)
	wire, feed := b.capture(origin, "to-N"), origin.FeedTo(channelAt)
	for _, viewer := range viewers {
		viewer.AwaitFlow(feed)
	}
	if lost := viewers[0].Finish(feed) + viewers[1].Finish(feed); lost > 0 {
		t.Errorf("%d datagrams were lost", lost)
	}
	const wrapped = 8 + 20 + 8 + testbed.DatagramSize
	b.Eventually("the capture has one copy of each datagram", func() bool {
		copies := slices.DeleteFunc(wire.payloads("10.0.1.1", "10.0.2.2"), func(p []byte) bool { return len(p) != wrapped })
		return uint64(len(copies)) == feed.Stop()
	})
	b.awaitShown(origin, "stctl streams", "10.0.2.2, udp", "unreserved")
	b.awaitShown(router, "stctl streams", "Mbit/s reserved")
}

// behindNAT returns how long the feed stopped for when the NAT forgot its mappings.
func behindNAT(t testing.TB, timeout, pause time.Duration) time.Duration {
	n := newInternet(t)
	for _, kind := range []string{"timeout", "timeout_stream"} {
		n.Must(n.nat.Sysctl("net.netfilter.nf_conntrack_udp_"+kind, fmt.Sprint(timeout.Seconds())))
	}
	n.start("--export " + channel + ",rate=4M")
	// T1 has no stream during the first pause, so only the carrier keeps its mapping.
	mapped := n.awaitPeer(n.relay, "10.99.0.11")
	time.Sleep(timeout + time.Second)
	watching, encoder := n.meter(n.t1, channelAt), n.source(n.origin, channelAt)
	n.awaitServed(n.origin, channel, 1)
	encoder.burst(10)
	n.awaitAll(watching, encoder)
	time.Sleep(pause)
	encoder.burst(10)
	if n.awaitAll(watching, encoder); n.awaitPeer(n.relay, "10.99.0.11") != mapped {
		t.Errorf("the mapping %s did not last", mapped)
	}

	other := groupAt(channel, 5006)
	viewer, feed := n.t1.ViewerAt(other), n.origin.FeedTo(other)
	viewer.AwaitFlow(feed)
	n.Eventually("T1 is on another port", func() bool {
		n.nat.Run(labtest.NeedProgram(t, "conntrack"), "-F").Expect(0)
		viewer.AwaitFlow(feed)
		return n.awaitPeer(n.relay, "10.99.0.11") != mapped
	})
	viewer.Finish(feed)
	return viewer.Reception().LongestGap
}

// awaitPeer returns the peer's endpoint once it is up.
func (b *bed) awaitPeer(h *host, name string) string {
	b.Eventually(h.Name+" is connected to "+name, func() bool { return b.link(h, name).State == "up" })
	return b.link(h, name).Endpoint.String()
}

func TestAReceiverBehindNAT(t *testing.T) {
	t.Parallel()
	behindNAT(t, span(3*time.Second, 10*time.Second), span(4*time.Second, 30*time.Second))
}

func BenchmarkNAT(b *testing.B) {
	within(b, "after the NAT forgets a site the gap is", behindNAT(b, 10*time.Second, 30*time.Second), 5*time.Second)
}

func TestFFmpegAndIperfReachTwoSitesThroughAKeyedRelay(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	ffmpeg, iperf := labtest.NeedProgram(t, "ffmpeg"), labtest.NeedProgram(t, "iperf")
	const title = "a title in plain text"
	run(n.origin, ffmpeg+" -v error -f lavfi -i testsrc=duration=3:size=320x240:rate=25 -c:v mpeg2video -b:v 1M -metadata", "service_name="+title, "clip.ts").Expect(0)
	n.start("--export 239.1.1.1,rate=4M --export 239.1.1.2,rate=4M")
	wires := []*capture{n.capture(n.core, "to-O"), n.capture(n.core, "to-NAT"), n.capture(n.core, "to-T2")}
	const frames = " -frames:v 50 -f framemd5 "
	var players, servers []*process
	for _, h := range []*host{n.t1, n.t2} {
		players = append(players, run(h, ffmpeg+" -v error -nostdin -probesize 32k -i udp://239.1.1.1:5004"+frames+h.Name+".md5"))
		servers = append(servers, run(h, iperf+" -s -u -B 239.1.1.2"))
	}
	n.awaitServed(n.origin, "239.1.1.1", 2)
	n.awaitServed(n.origin, "239.1.1.2", 2)
	load := run(n.origin, iperf+" -c 239.1.1.2 -u -b 3M -t 2")
	// Both send datagrams that fill an Ethernet frame, and leave the TTL as it is.
	run(n.origin, ffmpeg+" -v error -nostdin -re -stream_loop 1 -i clip.ts -c copy -f mpegts -metadata", "service_name="+title, "udp://239.1.1.1:5004").Expect(0)
	load.Expect(0)
	run(n.origin, ffmpeg+" -v error -nostdin -i clip.ts"+frames+"O.md5").Expect(0)
	for i := range players {
		players[i].Expect(0)
		servers[i].Await("%)")
		if report := servers[i].Output(); !regexp.MustCompile(` 0/ *\d{3} \(0%\)`).MatchString(report) {
			t.Errorf("iperf reports:\n%s", report)
		}
	}
	n.SameFiles("O.md5", "T1.md5", "T2.md5")

	for _, wire := range wires {
		carried := 0
		for _, p := range wire.decoded() {
			// iperf fills its datagrams with digits.
			if carried += len(p.Data()); bytes.Contains(p.Data(), []byte(title)) || bytes.Contains(p.Data(), []byte("0123456789")) || bytes.Contains(p.Data(), []byte("st2g")) {
				t.Fatalf("a packet is in plain text:\n%s", p.Dump())
			}
		}
		if carried < 1e6 {
			t.Errorf("a capture has only %d bytes", carried)
		}
	}
	if n.refused() > 0 {
		t.Error("something other than UDP was sent")
	}
}

func TestReplayedAlteredAndWronglyKeyedPacketsAreCountedAndDropped(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	wire := n.capture(n.core, "to-O")
	n.start("--export " + channel + ",rate=4M")
	viewer, feed := n.t1.ViewerAt(channelAt), n.origin.FeedTo(channelAt)
	viewer.AwaitFlow(feed)
	stranger, relay := n.socket(n.core, nil), &net.UDPAddr{IP: net.IPv4(10, 0, 2, 2), Port: relayPort}
	answers, endpoint := n.capture(n.core, "to-R"), n.awaitPeer(n.relay, "10.99.0.10")
	recorded, sent, sealed := wire.payloads("10.0.1.2", "10.0.2.2"), 0, uint64(0)
	for _, packet := range recorded {
		sent += must(stranger.WriteToUDP(packet, relay))
		if len(packet) > testbed.DatagramSize {
			// A counter that has not been used, and a changed byte.
			packet = bytes.Clone(packet)
			packet[3]++
			packet[len(packet)/2]++
			sent, sealed = sent+must(stranger.WriteToUDP(packet, relay)), sealed+1
		}
	}
	n.Eventually("the relay has counted them", func() bool {
		drops := n.link(n.relay, "10.99.0.10").Drops
		return drops["replayed"] >= sealed && drops["altered"] == sealed && sealed > 0
	})
	viewer.AwaitFlow(feed)
	viewer.Finish(feed)
	if got := len(bytes.Join(answers.payloads("10.0.2.2", "10.0.2.1"), nil)); got > sent || n.awaitPeer(n.relay, "10.99.0.10") != endpoint {
		t.Errorf("the stranger sent %d bytes and got %d, and O is at %s", sent, got, n.awaitPeer(n.relay, "10.99.0.10"))
	}

	run(n.t2, "stctl keygen wrong.key").Expect(0)
	n.t2.Listen(channelAt)
	n.awaitServed(n.origin, channel, 2)
	for flags, shown := range map[string][]string{
		siteFlags(12, "wrong"): {"wrong_key=", "wrong key"},
		"--address 10.99.0.12 --peer 10.99.0.1,endpoint=10.0.2.2:1190,route=10.99.0.0/24 ": {"plain_text="},
	} {
		n.t2.Agent.Stop(syscall.SIGTERM, 0)
		start(n.t2, flags+"--import "+channel+",from=10.99.0.10")
		n.awaitShown(n.relay, "stctl links", shown...)
		n.awaitShown(n.t2, "stctl gateway", "its next hop 10.99.0.1 is silent")
		if streams := n.streams(n.relay); len(streams) != 1 || len(streams[0].Targets) != 1 {
			t.Errorf("the relay has %+v", streams)
		}
	}
}

func TestProtocol5CannotSpeakForAKeyedPeer(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	hosts := b.chain("A", "B")
	run(hosts[1], "stctl keygen key").Expect(0)
	start(hosts[1], "--link to-A --listen-udp :1190 --peer 10.0.1.1,key-file=key")
	hosts[1].StartTarget("--sap", "7")
	for _, flags := range []string{"--peer 10.0.1.2", "--link to-B,encap=native"} {
		start(hosts[0], flags)
		before := b.link(hosts[1], "10.0.1.1").Drops["AccessDenied"]
		origin, _ := b.pipeTo(hosts[0], "--to", "10.0.1.2:7", "--rate", "1M")
		b.Eventually("B refuses to listen", func() bool { return b.link(hosts[1], "10.0.1.1").Drops["AccessDenied"] > before+1 })
		if streams := b.streams(hosts[1]); len(streams) > 0 {
			t.Errorf("B has %+v", streams)
		}
		hosts[0].Agent.Stop(syscall.SIGTERM, 0)
		origin.Expect(1)
	}
}

func TestSitesComeBackWhenTheRelayRestarts(t *testing.T) {
	t.Parallel()
	n := newInternet(t).start("--export " + channel + ",rate=4M,to=10.99.0.12")
	viewers, feed := []*testbed.Viewer{n.t1.ViewerAt(channelAt), n.t2.ViewerAt(channelAt)}, n.origin.FeedTo(channelAt)
	for signal, status := range map[syscall.Signal]int{syscall.SIGTERM: 0, syscall.SIGKILL: killed} {
		viewers[0].AwaitFlow(feed)
		n.relay.Agent.Stop(signal, status)
		start(n.relay, relayFlags+" --hold-down 1s")
		viewers[0].AwaitFlow(feed)
		viewers[1].AwaitFlow(feed)
	}
	viewers[0].Finish(feed)
	viewers[1].Finish(feed)
}

func TestAPathThatDropsLargePacketsAndFragmentsIsMeasured(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	tooBig := n.firewall(n.nat, "inet", "meta length > 1300")
	n.start("--export " + channel + ",rate=4M")
	member := n.t1.Listen(channelAt)
	// IP, UDP, the carrier and ST take 64 bytes.
	if g := n.awaitServed(n.origin, channel, 1); g.Size != 1300-64 || tooBig() == 0 {
		t.Errorf("packets are cut to %d bytes, and the path dropped %d", g.Size, tooBig())
	}
	n.exchange(n.socket(n.origin, nil), channelAt, 1472, member)
}

// privately runs a command in a mount namespace of its own, after a shell command that changes it.
func (b *bed) privately(h *host, setup string, command ...string) *process {
	return h.Run(labtest.NeedProgram(b.t, "unshare"), append([]string{"--mount", "sh", "-c", setup + ` && exec "$@"`, "sh"}, command...)...)
}

func TestAPeerIsFoundByNameOverIPv6AndAgainWhenItMoves(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	hosts := b.chain("A", "B")
	for i, name := range []string{"to-B", "to-A"} {
		if err := hosts[i].Sysctl("net.ipv6.conf."+name+".disable_ipv6", "0"); err != nil {
			labtest.Skip(t, "needs IPv6: "+err.Error())
		}
		b.ip(hosts[i], fmt.Sprintf("address add fd00::%d/64 dev %s nodad", i+1, name))
	}
	// The hosts file is the only source of names.
	name := func(addr string) { b.Must(os.WriteFile(b.Path("hosts"), []byte(addr+" far.test\n"), 0o600)) }
	name("fd00::2")
	b.Must(os.WriteFile(b.Path("nsswitch"), []byte("hosts: files\n"), 0o600))
	run(hosts[0], "stctl keygen key").Expect(0)
	start(hosts[1], "--listen-udp [::]:1190 --peer 10.0.1.1,key-file=key")
	hosts[0].Agent = b.privately(hosts[0], "mount --bind hosts /etc/hosts && mount --bind nsswitch /etc/nsswitch.conf",
		binaries+"/st-agent", "--peer", "10.0.1.2,endpoint=far.test:1190,key-file=key")
	hosts[0].Agent.Await("msg=ready")
	viewer := hosts[1].Viewer(viewPort)
	hosts[1].StartTarget("--sap", "7", viewURL)
	run(hosts[0], fmt.Sprintf("st-origin --to 10.0.1.2:7 --rate 4M --size 200 --retry udp://127.0.0.1:%d", feedPort)).Await("accepted")
	feed := hosts[0].Feed(feedPort)
	if viewer.AwaitFlow(feed); b.awaitPeer(hosts[0], "10.0.1.2") != "[fd00::2]:1190" {
		t.Errorf("the peer is %+v", b.link(hosts[0], "10.0.1.2"))
	}

	name("10.0.1.2")
	b.ip(hosts[1], "address del fd00::2/64 dev to-A")
	b.awaitShown(hosts[0], "stctl links", "keyed udp 10.0.1.2:1190")
	viewer.AwaitFlow(feed)
}

func TestAPeerThatHasOurAddressWrongIsReported(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	start(n.relay, relayFlags)
	start(n.t1, strings.TrimPrefix(siteFlags(11, "T1"), "--address 10.99.0.11"))
	n.awaitShown(n.t1, "stctl links", "it knows this agent as 10.99.0.11, which is not an address here: add --address 10.99.0.11")
	start(n.t2, "--peer 127.0.0.2,endpoint=127.0.0.2:1190")
	n.t2.Agent.Await("127.0.0.2 is an address of this host too")
}

func TestAStreamDoesNotFallFromAKeyedPeerToAPlainOne(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	plain := func(last int, host string) string {
		return fmt.Sprintf(" --listen-udp :1190 --peer 10.99.0.%d,endpoint=%s:1190,route=0.0.0.0/0", last, host)
	}
	// T2 would take the stream for the relay, which does not run.
	n.ip(n.t2, "address add 10.99.0.1/32 dev lo")
	start(n.t2, "--address 10.99.0.12 --import "+channel+plain(10, "10.0.1.2"))
	start(n.origin, siteFlags(10, "O")+"--export "+channel+",rate=1M,to=10.99.0.1"+plain(12, "10.0.3.2"))
	n.awaitPeer(n.origin, "10.99.0.12")
	n.awaitShown(n.origin, "stctl gateway", "its next hop 10.99.0.1 is silent")
	if streams := n.streams(n.t2); len(streams) > 0 {
		t.Errorf("the plain peer has %+v", streams)
	}
}

func TestMorePeersThanThereAreDescriptorsForAreRefused(t *testing.T) {
	t.Parallel()
	h, line := newBed(t).Host("H"), "ulimit -n 300 && exec "+binaries+"/st-agent"
	for i := range 30 {
		line += fmt.Sprintf(" --peer 10.99.0.%d,endpoint=127.0.0.1:%d", i+1, 2000+i)
	}
	h.Run("sh", "-c", line).Expect(1, "30 peers need a limit of 320 open files")
}
