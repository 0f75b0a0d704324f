package test

import (
	"net"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"golang.org/x/net/ipv4"

	"github.com/st2-net/st2/stagent/client"
)

// joinAndLeave returns how long a join took to bring the feed, and a leave to free the branch.
func joinAndLeave(t testing.TB) (join, leave time.Duration) {
	s := newSite(t).start("rate=4M")
	feed := s.origin.FeedTo(channelAt)
	s.awaitShown(s.origin, "stctl gateway", "idle", "no_target")

	started := time.Now()
	first := s.t1.ViewerAt(channelAt)
	s.Eventually("the feed comes", func() bool { return first.Reception().Received > 0 })
	join = time.Since(started)
	second, other := s.t1.ViewerAt(channelAt), s.t2.ViewerAt(channelAt)
	other.AwaitFlow(feed)
	if in, out := s.link(s.origin, "to-R").Reserved, s.link(s.router, "to-T1").Reserved; in != out || in < 4e6 || in > 4.5e6 {
		t.Errorf("%v is reserved before the fork, and %v after it", in, out)
	}
	s.awaitShown(s.t1, "stctl streams", "target of "+channel)

	first.Close()
	second.AwaitFlow(feed)
	s.awaitServed(s.origin, channel, 2)
	missed, started := other.Missing(), time.Now()
	second.Close()
	s.Eventually("the branch is free", func() bool { return s.link(s.router, "to-T1").Reserved == 0 })
	leave = time.Since(started)
	s.awaitServed(s.origin, channel, 1)
	if lost := other.Finish(feed) - missed; lost > 0 {
		t.Errorf("T1's leaving cost T2 %d datagrams", lost)
	}
	other.Close()
	s.Eventually("nothing is reserved", func() bool { return s.link(s.origin, "to-R").Reserved == 0 })
	return join, leave
}

func TestTheTreeFollowsJoinsAndLeaves(t *testing.T) {
	t.Parallel()
	joinAndLeave(t)
}

func BenchmarkJoin(b *testing.B) {
	join, leave := joinAndLeave(b)
	within(b, "a join brings the feed in", join, time.Second)
	within(b, "the last leave frees the branch in", leave, time.Second)
}

func TestAJoinCrossesALinkThatIsFull(t *testing.T) {
	t.Parallel()
	s := newSite(t).start("rate=4M")
	s.origin.StartTarget("--sap", "7")
	_, hog := s.pipeTo(s.t1, "--to", "10.0.1.1:7", "--rate", "200M", "--min-rate", "1M", "--size", "1")
	s.awaitStream(s.t1, 1)
	if l := s.link(s.t1, "to-R"); l.Reservable-l.Reserved > 200 {
		t.Fatalf("the link is not full: %+v", l)
	}
	s.t1.ViewerAt(channelAt).AwaitFlow(s.origin.FeedTo(channelAt))
	s.Must(hog.Close())
}

func TestAnImporterIsToldWhyNothingComes(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	start(s.origin, siteLinks+"--export 239.1.1.1,rate=1M,allow=10.0.3.0/24 --export 239.1.1.2,rate=50M")
	start(s.t1, siteLinks+"--import 239.1.0.0/16,from=10.0.1.1 --import 239.2.0.0/16")
	start(s.t2, siteLinks+"--import 239.1.1.1,from=10.0.1.1")
	for _, group := range []string{"239.1.1.1", "239.1.1.2", "239.1.1.3", "239.2.0.1"} {
		s.t1.Listen(groupAt(group, 5004))
	}
	s.awaitShown(s.t1, "stctl gateway", "its next hop 10.0.2.1 is silent", "no exporter sends it here")

	start(s.router, "--link to-*,rate=20M")
	s.awaitShown(s.t1, "stctl gateway", "10.0.2.2 may not join: add allow=10.0.2.2",
		"its hop to 10.0.2.2 has room for only", "it does not export 239.1.1.3")
	s.t2.ViewerAt(channelAt).AwaitFlow(s.origin.FeedTo(channelAt))
	if g := s.awaitServed(s.origin, channel, 1); g.Drops["join_denied"] == 0 || s.group(s.t1, channel).Packets > 0 {
		t.Errorf("T1 was not kept out: %+v", g)
	}
}

func TestConfiguredStreamsComeUpByThemselves(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	start(s.origin, siteLinks+"--export "+channel+",rate=4M,to=10.0.2.2,to=10.0.3.2,to=172.16.0.1,to=10.0.1.1")
	feed := s.origin.FeedTo(channelAt)
	s.awaitShown(s.origin, "stctl gateway", "its next hop 10.0.1.2 is silent", "it has no way to 172.16.0.1")
	startAgents("rate=100M", s.router, s.t2)
	start(s.t1, siteLinks+"--import "+channel)
	s.awaitShown(s.origin, "stctl gateway", "to 10.0.2.2 accepted", "it does not import "+channel)
	s.awaitShown(s.t1, "stctl gateway", "receiving, no program has joined")

	// It is both sent here and asked for, and must still come once.
	s.t2.Agent.Stop(syscall.SIGTERM, 0)
	start(s.t2, siteLinks+"--import "+channel+",from=10.0.1.1")
	s.t1.ViewerAt(channelAt).AwaitFlow(feed)
	both := s.t2.ViewerAt(channelAt)
	both.AwaitFlow(feed)
	both.Finish(feed)
}

func TestAHostKnownByTwoAddressesGetsOneCopy(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.origin.Via("10.0.1.2", 0, "10.99.0.2/32")
	s.router.Via("10.0.2.2", 0, "10.99.0.2/32")
	start(s.router, siteLinks)
	start(s.t1, siteLinks+"--address 10.99.0.2 --import "+channel+",from=10.0.1.1")
	viewer := s.t1.ViewerAt(channelAt)
	start(s.origin, siteLinks+"--export "+channel+",rate=4M,to=10.0.2.2")
	feed := s.origin.FeedTo(channelAt)
	viewer.AwaitFlow(feed)
	s.Eventually("only the configured target is left", func() bool {
		hosts := s.group(s.t1, channel).Hosts
		return len(hosts) == 1 && hosts[0].Configured
	})
	viewer.AwaitFlow(feed)
	viewer.Finish(feed)
}

func TestAProgramThatJoinedElsewhereIsReported(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	early := s.t1.Listen(channelAt)
	s.start("rate=4M")
	s.t1.Agent.Await("a program has joined " + channel + " on to-R, where the stream does not arrive: restart it")
	s.awaitShown(s.t1, "stctl gateway", "warning: a program has joined")
	s.Must(early.Close())
	s.t1.ViewerAt(channelAt).AwaitFlow(s.origin.FeedTo(channelAt))
	if warnings := s.group(s.t1, channel).Warnings; len(warnings) > 0 {
		t.Errorf("the cure left %q", warnings)
	}
}

func TestOtherMulticastKeepsItsInterface(t *testing.T) {
	t.Parallel()
	s := newSite(t).start("rate=4M")
	s.Must(must(s.socket(s.t1, nil).SyscallConn()).Control(func(fd uintptr) {
		byAddress := &syscall.IPMreq{Multiaddr: [4]byte{239, 9, 9, 9}, Interface: [4]byte{10, 0, 2, 2}}
		s.Must(syscall.SetsockoptIPMreq(int(fd), syscall.IPPROTO_IP, syscall.IP_ADD_MEMBERSHIP, byAddress))
	}))
	if groups := s.ip(s.t1, "maddress show dev to-R"); !strings.Contains(groups, "239.9.9.9") {
		t.Errorf("a join by the link's address went elsewhere:\n%s", s.ip(s.t1, "maddress"))
	}
}

func TestASourceSpecificJoinIsServed(t *testing.T) {
	t.Parallel()
	s := newSite(t).start("rate=4M")
	member := s.socket(s.t1, &net.UDPAddr{Port: channelAt.Port})
	s.Must(ipv4.NewPacketConn(member).JoinSourceSpecificGroup(nil, channelAt, groupAt("10.0.1.1", 0)))
	s.awaitServed(s.origin, channel, 1)
	s.exchange(s.socket(s.origin, nil), channelAt, 100, member)
}

func TestOnlyTheImportedGroupIsInjected(t *testing.T) {
	t.Parallel()
	s := newSite(t).start("rate=4M")
	member := s.t1.Listen(channelAt)
	s.t1.Listen(groupAt("239.1.1.2", 5004))
	target := client.Target{Address: netip.MustParseAddr("10.0.2.2"), SAP: 1}
	stream := must(s.router.Open(s.ctx, client.Options{Request: voice, Targets: []client.Target{target}, Protocol: 4, UserData: []byte("st2g\xef\x01\x01\x01")}))
	t.Cleanup(stream.Abort)
	if event := must(stream.Event(s.ctx)); event.Kind != client.Accepted {
		t.Fatal(event)
	}
	send := func(to string, protocol layers.IPProtocol) []byte {
		ip := &layers.IPv4{Version: 4, TTL: 9, Protocol: protocol, SrcIP: net.IP{10, 0, 2, 1}, DstIP: net.ParseIP(to)}
		udp, packet, payload := &layers.UDP{SrcPort: 1, DstPort: 5004}, gopacket.NewSerializeBuffer(), randomBytes(20)
		s.Must(udp.SetNetworkLayerForChecksum(ip))
		s.Must(gopacket.SerializeLayers(packet, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, udp, gopacket.Payload(payload)))
		s.Must(stream.Send(s.ctx, packet.Bytes()))
		return payload
	}
	for _, to := range []string{"10.0.2.2", "255.255.255.255", "239.1.1.2", "224.0.0.1"} {
		send(to, layers.IPProtocolUDP)
	}
	send(channel, layers.IPProtocolIGMP)
	s.Must(stream.Send(s.ctx, []byte("not IP at all, though long enough")))
	s.expectDatagram(member, send(channel, layers.IPProtocolUDP))
	s.awaitShown(s.t1, "stctl gateway", "not_imported=6")
}
