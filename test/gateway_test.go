package test

import (
	"errors"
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
	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/internal/testbed"
	"github.com/st2-net/st2/stagent/status"
)

func setOption(conn *net.UDPConn, level, name, value int) (err error) {
	return errors.Join(must(conn.SyscallConn()).Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), level, name, value) }), err)
}

func TestTTL1CrossesThreeRoutersAndLinkLocalGroupsStayHome(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	needTUN(t)
	hosts := b.chain("O", "R1", "R2", "R3", "T")
	origin, target := hosts[0], hosts[4]
	startAgents("", hosts[1:4]...)
	start(origin, "--link to-* --export "+channel+",rate=1M --export 224.0.0.251,rate=1M,to=10.0.4.2 --export 224.0.0.99,rate=1M")
	start(target, "--link to-* --import 224.0.0.0/4,from=10.0.1.1 --import 224.0.0.99,from=10.0.1.1")
	member, sender := ipv4.NewPacketConn(target.Listen(channelAt)), b.socket(origin, nil)
	b.Must(errors.Join(member.SetControlMessage(ipv4.FlagTTL, true), member.SetReadDeadline(time.Now().Add(time.Minute))))
	b.awaitServed(origin, channel, 1)
	for _, ttl := range []int{1, 33} {
		if ttl != 1 {
			b.Must(ipv4.NewPacketConn(sender).SetMulticastTTL(ttl))
		}
		must(sender.WriteToUDP([]byte("hello"), channelAt))
		_, header, from, err := member.ReadFrom(make([]byte, 9))
		if b.Must(err); header.TTL != ttl || from.String() != fmt.Sprintf("10.0.1.1:%d", sender.LocalAddr().(*net.UDPAddr).Port) {
			t.Errorf("TTL %d arrived as %d, from %v", ttl, header.TTL, from)
		}
	}

	b.awaitShown(origin, "stctl gateway", "it does not import 224.0.0.251")
	if route := b.ip(target, "route get 224.0.0.251"); !strings.Contains(route, "dev to-R3") {
		t.Errorf("a link-local group is routed so: %s", route)
	}
	asked := groupAt("224.0.0.99", 5005)
	askedFor := target.Listen(asked)
	b.awaitServed(origin, "224.0.0.99", 1)
	b.exchange(sender, asked, 100, askedFor)
}

func (b *bed) dial(h *host, to *net.UDPAddr) (conn *net.UDPConn) {
	b.Must(h.Do(func() (err error) {
		conn, err = net.DialUDP("udp4", nil, to)
		return err
	}))
	b.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func TestEveryKindOfSenderIsCarriedAndNoneLeaks(t *testing.T) {
	t.Parallel()
	for _, address := range []string{"", "--address 10.99.0.1", "--address 10.0.1.1"} {
		t.Run(address, func(t *testing.T) {
			t.Parallel()
			s := newSite(t)
			s.origin.Via("10.0.1.2", 0, "default")
			early, wire := s.dial(s.origin, channelAt), s.capture(s.router, "to-O")
			s.start("rate=40M " + address)
			member := s.t1.Listen(channelAt)
			s.awaitServed(s.origin, channel, 1)
			bound, named, local := s.socket(s.origin, groupAt("10.0.1.1", 0)), s.socket(s.origin, nil), s.socket(s.origin, nil)
			link := &net.Interface{Index: must(s.origin.Netlink().LinkByName("to-R")).Attrs().Index}
			s.Must(errors.Join(ipv4.NewPacketConn(named).SetMulticastInterface(link), ipv4.NewPacketConn(local).SetMulticastTTL(0)))
			must(local.WriteToUDP([]byte("for this host alone"), channelAt))
			for _, size := range []int{100, 8000} {
				s.exchange(bound, channelAt, size, member)
				s.exchange(named, channelAt, size, member)
				for _, connected := range []*net.UDPConn{early, s.dial(s.origin, channelAt)} {
					sent := randomBytes(size)
					must(connected.Write(sent))
					s.expectDatagram(member, sent)
				}
			}
			s.Must(setOption(bound, unix.IPPROTO_UDP, unix.UDP_SEGMENT, 1000))
			merged := randomBytes(2000)
			must(bound.WriteToUDP(merged, channelAt))
			s.expectDatagram(member, merged[:1000])
			s.expectDatagram(member, merged[1000:])

			must(bound.WriteToUDP([]byte("not exported"), groupAt("239.1.1.0", 5004)))
			s.Eventually("another group leaves by the link", func() bool { return len(wire.payloads("10.0.1.1", "239.1.1.0")) == 1 })
			if leaked := wire.payloads("10.0.1.1", channel); len(leaked) > 0 {
				t.Errorf("%d datagrams left by the link", len(leaked))
			}
		})
	}
}

func TestAnIngressQdiscIsLeftAloneAndWhatItCostsIsSaid(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tc(s.origin, "qdisc add dev to-R ingress")
	s.start("rate=4M")
	s.awaitShown(s.origin, "stctl gateway", "senders that bind or connect from 10.0.1.1 are not carried", "use clsact instead")
	s.t1.ViewerAt(channelAt).AwaitFlow(s.origin.FeedTo(channelAt))
	if l := s.link(s.origin, "to-R"); !strings.Contains(s.tc(s.origin, "filter show dev to-R ingress"), "mirred") {
		t.Errorf("the link is no longer steered: %+v", l)
	}
}

func TestReversePathFiltering(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.ip(s.origin, "address add 172.16.0.1/32 dev lo")
	for _, scope := range []string{"all", "default", "to-R"} {
		s.Must(s.t1.Sysctl("net.ipv4.conf."+scope+".rp_filter", "1"))
	}
	// The sender's address is also one of T2's, as happens behind two NATs.
	s.ip(s.t2, "address add 172.16.0.1/32 dev lo")
	start(s.router, siteLinks)
	start(s.origin, siteLinks+"--address 172.16.0.1 --export "+channel+",rate=4M,to=10.0.2.2,to=10.0.3.2")
	feed := s.origin.FeedTo(channelAt)
	var viewers []*testbed.Viewer
	for _, h := range s.targets() {
		start(h, siteLinks+"--import "+channel)
		viewers = append(viewers, h.ViewerAt(channelAt))
		viewers[len(viewers)-1].AwaitFlow(feed)
	}

	s.Must(s.t1.Sysctl("net.ipv4.conf.all.rp_filter", "2"))
	s.ip(s.t1, "route del default")
	const cure = "route add 172.16.0.1 dev st0"
	s.t1.Agent.Await("net.ipv4.conf.all.rp_filter is 2")
	s.awaitShown(s.t1, "stctl gateway", "run ip "+cure+", or sysctl net.ipv4.conf.all.rp_filter=0")
	for scope, want := range map[string]string{"all": "2\n", "default": "1\n", "to-R": "1\n"} {
		if got := s.t1.Run("cat", "/proc/sys/net/ipv4/conf/"+scope+"/rp_filter").Expect(0); got != want {
			t.Errorf("rp_filter of %s has become %s", scope, got)
		}
	}
	s.ip(s.t1, cure)
	viewers[0].AwaitFlow(feed)
	s.Eventually("the warning goes", func() bool { return len(s.group(s.t1, channel).Warnings) == 0 })
	s.ip(s.t1, "route del 172.16.0.1")
	s.Must(s.t1.Sysctl("net.ipv4.conf.all.rp_filter", "0"))
	viewers[0].AwaitFlow(feed)
}

func TestTwoHundredGroupsThroughARouterWithFortyLinks(t *testing.T) {
	t.Parallel()
	const groups, links = 200, 40
	s := newSite(t)
	for n := 4; n <= links; n++ {
		s.Wire(n, s.router, s.Host(fmt.Sprint("X", n)))
	}
	exports := siteLinks
	for n := range groups {
		exports += fmt.Sprintf("--export 239.1.2.%d,rate=100k ", n)
	}
	if limit := s.t1.Run("cat", "/proc/sys/net/ipv4/igmp_max_memberships").Expect(0); limit != "20\n" {
		t.Fatalf("igmp_max_memberships is %s", limit)
	}
	start(s.origin, exports)
	start(s.router, siteLinks)
	members := map[int][]*net.UDPConn{}
	for _, h := range s.targets() {
		start(h, siteLinks+"--import 239.1.2.0/24,from=10.0.1.1")
		for n := range groups {
			members[n] = append(members[n], h.Listen(groupAt(fmt.Sprint("239.1.2.", n), 6000+n)))
		}
	}
	sender := s.socket(s.origin, nil)
	s.Eventually("every group has both targets", func() bool {
		return strings.Count(run(s.origin, "stctl gateway").Expect(0), "accepted") == 2*groups
	})
	for n := range groups {
		s.exchange(sender, groupAt(fmt.Sprint("239.1.2.", n), 6000+n), 100, members[n]...)
	}
	if up := strings.Count(run(s.router, "stctl links").Expect(0), " up "); up != links {
		t.Errorf("R has %d links up", up)
	}
}

func TestAGroupBeyondALimitIsToldItsName(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	start(s.router, siteLinks+"--max-streams 1")
	start(s.t1, siteLinks+"--import 239.1.0.0/16")
	start(s.origin, siteLinks+"--export 239.1.1.1,rate=1M,to=10.0.2.2 --export 239.1.1.2,rate=1M,to=10.0.2.2")
	s.awaitShown(s.origin, "stctl gateway", "accepted", "max-streams")
}

func TestDatagramsLargerThanThePathArriveWhole(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	narrow := func(mtu int) { s.Must(errors.Join(s.router.SetMTU("to-T1", mtu), s.t1.SetMTU("to-R", mtu))) }
	narrow(1280)
	s.start("rate=40M")
	members, sender := []*net.UDPConn{s.t1.Listen(channelAt), s.t2.Listen(channelAt)}, s.socket(s.origin, nil)
	s.awaitShown(s.origin, "stctl gateway", "10.0.2.2 accepted, packets of up to 1272 bytes", "10.0.3.2 accepted, packets of up to 1492 bytes")
	sendAll := func() {
		for _, size := range []int{0, 1244, 1245, 1316, 1472, 8000, 65507} {
			s.exchange(sender, channelAt, size, members...)
		}
	}
	for _, mode := range []int{unix.IP_PMTUDISC_DO, unix.IP_PMTUDISC_DONT} {
		s.Must(setOption(sender, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, mode))
		sendAll()
	}
	// Now the sender's kernel makes fragments, which must be cut again.
	s.ip(s.origin, "link set st0 mtu 1500")
	sendAll()
	narrow(700)
	s.awaitShown(s.origin, "stctl gateway", "10.0.2.2 accepted, packets of up to 692 bytes")
	sendAll()
	s.expectNoDrops(s.origin, s.router, s.t1, s.t2)
}

func (b *bed) expectNoDrops(hosts ...*host) {
	for _, h := range hosts {
		for _, stream := range b.streams(h) {
			if len(stream.Drops) > 0 {
				b.t.Errorf("%s dropped %v", h.Name, stream.Drops)
			}
		}
	}
}

func TestOffloadsChangeNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t).start("rate=40M")
	members, sender := []*net.UDPConn{s.t1.Listen(channelAt), s.t2.Listen(channelAt)}, s.socket(s.origin, nil)
	s.awaitServed(s.origin, channel, 2)
	s.exchange(sender, channelAt, 1316, members...)
	for h, names := range map[*host][]string{s.origin: {"to-R"}, s.router: {"to-O", "to-T1", "to-T2"}} {
		for _, name := range names {
			h.Run(labtest.NeedProgram(t, "ethtool"), "-K", name, "tx", "off").Expect(0)
		}
	}
	s.exchange(sender, channelAt, 1316, members...)

	const segment, count = 1316, 30
	s.Must(setOption(sender, unix.IPPROTO_UDP, unix.UDP_SEGMENT, segment))
	merged := randomBytes(segment * count)
	must(sender.WriteToUDP(merged, channelAt))
	for i, member := range members {
		for n := range count {
			s.expectDatagram(member, merged[n*segment:][:segment])
		}
		counters := string(must(os.ReadFile(fmt.Sprintf("/proc/%d/net/snmp", s.targets()[i].Agent.Pid()))))
		// InDatagrams, NoPorts, InErrors, OutDatagrams, RcvbufErrors, SndbufErrors and InCsumErrors.
		if !regexp.MustCompile(fmt.Sprintf(`Udp: %d 0 0 0 0 0 0 `, count+2)).MatchString(counters) {
			t.Errorf("the kernel counts:\n%s", counters)
		}
	}
}

func TestABurstyEncoderThroughTheGateway(t *testing.T) {
	t.Parallel()
	const reserved, burstPackets = 6e6, 50_000 / videoSize
	s := newSite(t).start("rate=6M")
	watching, encoder := s.meter(s.t1, channelAt), s.source(s.origin, channelAt)
	s.awaitShown(s.origin, "stctl gateway", "accepted", "bursts of 2")
	for range 20 {
		encoder.burst(burstPackets)
		time.Sleep(100 * time.Millisecond)
	}
	before := len(s.awaitAll(watching, encoder).delays)
	s.expectNoDrops(s.origin, s.router, s.t1)

	started := time.Now()
	encoder.steady(2*reserved, func() bool { return s.group(s.origin, channel).Drops["over_rate"] < 1000 })
	var g status.Group
	s.Eventually("all is accounted for", func() bool {
		g = s.group(s.origin, channel)
		return len(watching.read().delays)+int(g.Drops["over_rate"]) == encoder.sent
	})
	// The reservation has room for each datagram to be cut in two, which these are not.
	allowed := 1.05*reserved/8*time.Since(started).Seconds() + float64(g.Burst)
	if passed := (len(watching.read().delays) - before) * videoSize; float64(passed) > allowed {
		t.Errorf("%d bytes passed, and %.0f were allowed", passed, allowed)
	}
	s.expectNoDrops(s.router, s.t1)
}

func TestTheStatedRateFitsThoughEveryDatagramIsCut(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Must(errors.Join(s.router.SetMTU("to-T1", 1280), s.t1.SetMTU("to-R", 1280)))
	s.start("rate=8M,burst=1M")
	s.awaitShown(s.origin, "stctl gateway", "export at 8 Mbit/s")
	meters, encoder := []*meter{s.meter(s.t1, channelAt), s.meter(s.t2, channelAt)}, s.source(s.origin, channelAt)
	if g := s.awaitServed(s.origin, channel, 2); g.Burst < 1e6 {
		t.Errorf("the burst is %d", g.Burst)
	}
	encoder.steady(8e6, lasting(span(2*time.Second, time.Minute)))
	for _, m := range meters {
		s.awaitAll(m, encoder)
	}
}

func TestASnoopingSwitchLeavesNoGap(t *testing.T) {
	t.Parallel()
	l := newBed(t).lan()
	needTUN(t)
	wire := l.capture(l.origin, "to-lan")
	l.ip(l.bridge, "link set br0 type bridge mcast_snooping 1 mcast_query_interval 200 mcast_startup_query_interval 200 mcast_query_response_interval 100 "+
		"mcast_membership_interval 500 mcast_querier_interval 500", "link set br0 type bridge mcast_querier 1")
	// Until its first query has been answered the switch floods all, reports too,
	// and a host that hears another's report keeps back its own.
	l.Eventually("the switch snoops", func() bool {
		return len(slices.DeleteFunc(wire.decoded(), func(p gopacket.Packet) bool {
			query, ok := p.Layer(layers.LayerTypeIGMP).(*layers.IGMPv1or2)
			return !ok || query.Type != layers.IGMPMembershipQuery
		})) >= 2
	})
	start(l.origin, siteLinks+"--export "+channel+",rate=4M")
	var viewers []*testbed.Viewer
	for _, h := range l.targets {
		start(h, siteLinks+"--import "+channel+",from=10.0.1.1")
		viewers = append(viewers, h.ViewerAt(channelAt))
	}
	l.awaitMulticast(3)
	feed := l.origin.FeedTo(channelAt)
	watch := func() {
		for more := lasting(span(7*time.Second, time.Minute)); more(); {
			viewers[0].AwaitFlow(feed)
		}
		l.awaitMulticast(3)
	}
	watch()
	if members := l.bridge.Run(labtest.NeedProgram(t, "bridge"), "mdb").Expect(0); strings.Count(members, "grp 224.1.") != 3 {
		t.Errorf("the switch knows of:\n%s", members)
	}
	l.ip(l.bridge, "link set br0 type bridge mcast_querier 0")
	watch()
	for i, viewer := range viewers {
		if lost := viewer.Finish(feed); lost > 0 {
			t.Errorf("T%d lost %d datagrams", i+1, lost)
		}
	}
}

// gatewayCrashes returns the longest that the feed took to come back. No program is restarted.
func gatewayCrashes(t testing.TB, flags string) (longest time.Duration) {
	s := newSite(t)
	settings := map[*host]string{
		s.origin: "--export " + channel + ",rate=4M,to=10.0.3.2", s.router: "",
		s.t1: "--import " + channel + ",from=10.0.1.1", s.t2: "--import " + channel,
	}
	for h := range settings {
		settings[h] = siteLinks + flags + " " + settings[h]
		start(h, settings[h])
	}
	asked, pushed, feed := s.t1.ViewerAt(channelAt), s.t2.ViewerAt(channelAt), s.origin.FeedTo(channelAt)
	flows := func() { asked.AwaitFlow(feed); pushed.AwaitFlow(feed) }
	flows()
	run(s.t1, "st-agent "+settings[s.t1]).Expect(1, "another st-agent is running")
	run(s.t1, "st-agent --socket other.sock "+settings[s.t1]).Expect(1, "st0: the name is in use")
	for _, h := range []*host{s.router, s.t1, s.t2, s.origin} {
		h.Agent.Stop(syscall.SIGKILL, killed)
		started := time.Now()
		start(h, settings[h])
		flows()
		longest = max(longest, time.Since(started))
	}
	for _, h := range []*host{s.t1, s.origin} {
		h.Agent.Stop(syscall.SIGTERM, 0)
		start(h, settings[h])
		flows()
	}
	asked.Finish(feed)
	pushed.Finish(feed)

	s.origin.Agent.Stop(syscall.SIGKILL, killed)
	s.Eventually("the router holds nothing", func() bool {
		return s.link(s.router, "to-T1").Reserved+s.link(s.router, "to-T2").Reserved == 0
	})
	return longest
}

func TestProgramsOutlastTheCrashOfAnyAgent(t *testing.T) {
	t.Parallel()
	gatewayCrashes(t, "--hold-down 1s")
}

func BenchmarkGatewayRestart(b *testing.B) {
	within(b, "after any agent's crash a group is back in", gatewayCrashes(b, ""), defaultHoldDown+5*time.Second)
}
