package test

import (
	"strings"
	"syscall"
	"testing"
)

// What operators, and their network managers, do to a host under a running gateway.

func TestTheGatewayPutsBackWhatIsTakenFromIt(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.Must(s.t1.Sysctl("net.ipv4.conf.all.rp_filter", "1"))
	s.start("rate=4M")
	viewer, feed := s.t1.ViewerAt(channelAt), s.origin.FeedTo(channelAt)
	for _, command := range []string{"route flush dev st0", "address flush dev st0", "link set st0 down", "route flush proto 5"} {
		for _, h := range []*host{s.origin, s.t1} {
			s.ip(h, command)
			viewer.AwaitFlow(feed)
			s.awaitShown(h, "ip route get "+channel, "dev st0")
		}
	}
	s.Must(s.t1.Sysctl("net.ipv4.conf.st0.rp_filter", "1"))
	viewer.AwaitFlow(feed)

	s.ip(s.origin, "link del st0")
	viewer.AwaitFlow(feed)
	s.ip(s.t1, "link del st0")
	s.t1.Agent.Await("restart the programs")
	s.awaitServed(s.origin, channel, 0)
	s.t1.ViewerAt(channelAt).AwaitFlow(feed)
}

func TestARuleThatDivertsAGroupIsReported(t *testing.T) {
	t.Parallel()
	s := newSite(t).start("rate=4M")
	for _, commands := range [][2][]string{
		{{"rule add lookup 7 to 224.0.0.0/4", "route add default dev to-R table 7"}, {"rule del lookup 7"}},
		{{"route prepend " + channel + " dev to-R"}, {"route del " + channel + " dev to-R"}},
	} {
		s.ip(s.origin, commands[0]...)
		s.awaitShown(s.origin, "stctl gateway", "another route or rule sends "+channel+"/32 to to-R")
		s.ip(s.origin, commands[1]...)
		s.Eventually("the warning goes", func() bool { return len(s.group(s.origin, channel).Warnings) == 0 })
	}
}

func TestBothEndsMayBeRenumbered(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.ip(s.origin, "address add 10.0.1.9/32 dev lo", "address del 10.0.1.1/24 dev to-R")
	start(s.router, siteLinks)
	start(s.origin, siteLinks+"--export "+channel+",rate=4M")
	start(s.t1, siteLinks+"--import "+channel+",from=10.0.1.1")
	member, sender := s.t1.Listen(channelAt), s.socket(s.origin, nil)
	expectFrom := func(target, source string) {
		s.awaitShown(s.origin, "stctl gateway", "to "+target+" accepted")
		s.awaitServed(s.origin, channel, 1)
		s.awaitShown(s.origin, "ip route get "+channel, "dev st0 src "+source)
		if from := s.exchange(sender, channelAt, 100, member); from.IP.String() != source {
			t.Errorf("the datagram is from %v, not %s", from, source)
		}
	}
	// The link gets its address after the agent has started, as by DHCP.
	s.ip(s.origin, "address add 10.0.1.1/24 dev to-R", "route add default via 10.0.1.2")
	expectFrom("10.0.2.2", "10.0.1.9")
	s.ip(s.origin, "address del 10.0.1.9/32 dev lo")
	expectFrom("10.0.2.2", "10.0.1.1")
	s.ip(s.t1, "address del 10.0.2.2/24 dev to-R", "address add 10.0.2.77/24 dev to-R", "route add default via 10.0.2.1")
	expectFrom("10.0.2.77", "10.0.1.1")
}

func TestCleanupRemovesAllThatAGatewayLeaves(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.ip(s.t1, "route add 239.1.0.0/16 dev to-R")
	state := func() string { return s.ip(s.t1, "route") + s.ip(s.t1, "-4 address") + s.tc(s.t1, "qdisc") }
	before := state()
	for signal, status := range map[syscall.Signal]int{syscall.SIGTERM: 0, syscall.SIGKILL: killed} {
		start(s.t1, siteLinks+"--hold-down 0 --address 10.99.0.1 --import 239.1.0.0/16 --export 239.2.2.2,rate=1M")
		run(s.t1, "stctl cleanup").Expect(1, "stop it first")
		run(s.t1, "stctl cleanup --socket other.sock").Expect(1, "an agent is using st0")
		s.t1.Agent.Stop(signal, status)
		s.awaitShown(s.t1, "ip route", "239.2.2.2 dev st0")

		start(s.t1, siteLinks+"--hold-down 0 --import 239.1.0.0/16")
		if now := state(); strings.Contains(now, "239.2.2.2") || strings.Contains(now, "10.99.0.1") {
			t.Errorf("the old settings linger:\n%s", now)
		}
		s.t1.Agent.Stop(signal, status)
		run(s.t1, "stctl cleanup").Expect(0, "removed st0")
		if after := state(); after != before {
			t.Errorf("before:\n%s\nafter:\n%s", before, after)
		}
	}
	run(s.t1, "stctl cleanup").Expect(0, "there is no device st0")

	s.ip(s.t1, "tuntap add mine mode tun")
	start(s.t1, siteLinks+"--tun mine")
	s.t1.Agent.Stop(syscall.SIGTERM, 0)
	run(s.t1, "stctl cleanup --tun mine").Expect(1, "did not make mine")
}

func TestAnAddressMayComeToTheExporterAndLeaveIt(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.router.Via("10.0.2.2", 0, "10.99.0.7/32")
	s.origin.Via("10.0.1.2", 0, "10.99.0.7/32")
	s.ip(s.t1, "address add 10.99.0.7/32 dev lo")
	s.start("rate=4M,to=10.99.0.7 --import " + channel)
	s.awaitServed(s.origin, channel, 1)
	here, feed := s.origin.ViewerAt(channelAt), s.origin.FeedTo(channelAt)
	for _, step := range []struct {
		command string
		hosts   int
	}{{"add", 0}, {"del", 1}} {
		s.ip(s.origin, "address "+step.command+" 10.99.0.7/32 dev lo")
		s.awaitServed(s.origin, channel, step.hosts)
		here.AwaitFlow(feed)
	}
	here.Finish(feed)
}

func TestNoRouteOutlastsItsExport(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	needTUN(t)
	h, keep := b.Host("H"), "[[import]]\nprefix = '239.2.0.0/16'\n"
	h.StartAgent("--config", b.writeConfig(h, ""))
	b.expectReload(h, "listen-udp = '10.9.9.9:1190'\n"+keep, "keeping the old")
	if links := b.ip(h, "link"); strings.Contains(links, "st0") {
		t.Errorf("a reload that failed has left:\n%s", links)
	}
	b.expectReload(h, keep+exportTable(channel, "rate = '1M'"), "reloaded")
	b.ip(h, "address add 10.0.0.1/32 dev lo")
	b.awaitShown(h, "ip route", channel+" dev st0 proto 5 scope link src 10.0.0.1")
	b.expectReload(h, keep, "reloaded")
	if left := b.ip(h, "route") + b.tc(h, "qdisc"); strings.Contains(left, channel) || strings.Contains(left, "clsact") {
		t.Errorf("this is left:\n%s", left)
	}

	b.ip(h, "route add 239.2.2.2 dev lo")
	h.Listen(groupAt("239.2.2.2", 5004))
	b.awaitShown(h, "stctl gateway", "another route or rule sends 239.2.2.2/32 to lo")
	h.Agent.Stop(syscall.SIGTERM, 0)
	h.StartAgent()
	h.Agent.Await("run stctl cleanup")
}
