package test

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/internal/testbed"
)

func (b *bed) writeConfig(h *host, text string) string {
	b.Must(os.WriteFile(b.Path(h.Name+".toml"), []byte(text), 0o644))
	return h.Name + ".toml"
}

// reload returns the line with which the agent answers.
func (b *bed) reload(h *host, text string) (answer string) {
	before := len(h.Agent.Output())
	b.writeConfig(h, text)
	b.Must(h.Agent.Signal(syscall.SIGHUP))
	b.Eventually(h.Name+" has read its file", func() bool {
		for answer = range strings.Lines(h.Agent.Output()[before:]) {
			if strings.HasSuffix(answer, "\n") && (strings.Contains(answer, "msg=reloaded") || strings.Contains(answer, "keeping the old")) {
				return true
			}
		}
		return false
	})
	return answer
}

func (b *bed) expectReload(h *host, text, want string) {
	if answer := b.reload(h, text); !strings.Contains(answer, want) {
		b.Must(fmt.Errorf("%s answered %s", h.Name, answer))
	}
}

func linkTable(name, rest string) string { return fmt.Sprintf("[[link]]\nname = %q\n%s\n", name, rest) }

func exportTable(group, rest string) string {
	return fmt.Sprintf("[[export]]\ngroup = %q\n%s\n", group, rest)
}

func TestAReloadTouchesOnlyWhatChanged(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	links := linkTable("to-*", "rate = '100M'")
	first, imports := exportTable(channel, "rate = '4M'\nto = '10.0.2.2'"), "[[import]]\nprefix = '239.1.0.0/16'\n"
	trunk := linkTable("to-O", "") + linkTable("to-T1", "rate = '100M'")
	for h, text := range map[*host]string{s.origin: links + first, s.router: trunk, s.t1: links + imports, s.t2: ""} {
		h.StartAgent("--config", s.writeConfig(h, text))
	}
	name := s.awaitServed(s.origin, channel, 1).Hosts[0].Stream
	viewer, feed := s.t1.ViewerAt(channelAt), s.origin.FeedTo(channelAt)
	step := func(h *host, text, want string) {
		s.expectReload(h, text, want)
		viewer.AwaitFlow(feed)
	}
	step(s.origin, links+first, "reloaded")
	step(s.router, trunk, "reloaded")
	step(s.t1, links+imports, "reloaded")

	// A host that had nothing gets a link and an import, and the origin a stream and a receiver.
	step(s.t2, links+imports, "reloaded")
	step(s.router, trunk+linkTable("to-T2", "rate = '10M'"), "reloaded")
	second := exportTable("239.1.1.2", "rate = '2M'\nto = '10.0.3.2'")
	step(s.origin, links+exportTable(channel, "rate = '4M'\nto = ['10.0.2.2', '10.0.3.2']")+second, "reloaded")
	s.t2.ViewerAt(channelAt).AwaitFlow(feed)
	otherAt := groupAt("239.1.1.2", 5006)
	other, otherFeed := s.t2.ViewerAt(otherAt), s.origin.FeedTo(otherAt)
	other.AwaitFlow(otherFeed)

	step(s.origin, links+first+"[[export]\n", "O.toml:8:")
	step(s.origin, links+first+"rtae = 1", `O.toml:8: unknown key \"rtae\" in [[export]]: did you mean rate?`)
	step(s.origin, "tun = 'st1'\n"+links, "tun cannot change")
	step(s.router, trunk+linkTable("to-T2", "rate = '5M'"), "close or lower some first")
	s.awaitServed(s.origin, channel, 2)

	step(s.origin, links+first+strings.Replace(second, "2M", "3M", 1), "reloaded")
	s.Eventually("T2's link holds the second stream alone, at its new rate", func() bool { return s.link(s.router, "to-T2").Reserved/1e6 == 3 })
	for _, settings := range []string{"rate = '5M'", "encap = 'ip'", "ingress = 'socket'"} {
		step(s.router, trunk+linkTable("to-T2", settings), "reloaded")
		other.AwaitFlow(otherFeed)
	}
	if l := s.link(s.router, "to-T2"); l.Rate != 0 || l.Ingress != "socket" || strings.Contains(s.tc(s.router, "qdisc show dev to-T2"), "htb") {
		t.Errorf("the link is %+v", l)
	}
	step(s.origin, links+first, "reloaded")
	step(s.router, trunk, "reloaded")
	step(s.t2, "", "reloaded")
	if left := s.ip(s.origin, "route show 239.1.1.2") + s.ip(s.t2, "route show dev st0"); left != "" || len(must(s.router.Links(s.ctx))) != 2 {
		t.Errorf("these routes are left: %s", left)
	}

	lost, g := viewer.Finish(feed), s.group(s.origin, channel)
	if lost > 0 || g.Hosts[0].Stream != name || g.Packets != feed.Stop() || s.group(s.t1, channel).Packets != g.Packets {
		t.Errorf("%d of %d datagrams were lost, and %s has become %+v", lost, feed.Stop(), name, g)
	}
}

func TestAReloadFreesCapacityBeforeItTakesAny(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	file := func(link, first, second, third string) string {
		return linkTable("to-*", "rate = "+link) + exportTable(channel, "to = '10.0.2.2'\nrate = "+first) + exportTable(third, "to = '10.0.3.2'\nprecedence = 5\nrate = "+second)
	}
	start(s.router, siteLinks)
	for _, h := range s.targets() {
		start(h, siteLinks+"--import 239.1.0.0/16")
	}
	s.origin.StartAgent("--config", s.writeConfig(s.origin, file("'10M'", "'3M'", "'5M'", "239.1.1.2")))
	s.awaitServed(s.origin, channel, 1)
	viewer, feed := s.t1.ViewerAt(channelAt), s.origin.FeedTo(channelAt)
	step := func(text, other string, toT1 flowspec.Rate) {
		s.expectReload(s.origin, text, "reloaded")
		s.awaitServed(s.origin, other, 1)
		s.Eventually("T1's link holds "+toT1.String(), func() bool { return s.link(s.router, "to-T1").Reserved/1e6 == toT1/1e6 })
		viewer.AwaitFlow(feed)
	}
	step(file("'10M'", "'3M'", "'5M'", "239.1.1.3"), "239.1.1.3", 3e6)
	step(file("'10M'", "'5M'", "'3M'", "239.1.1.3"), "239.1.1.3", 5e6)
	step(file("'10M'", "'40M'", "'3M'", "239.1.1.3"), "239.1.1.3", 6e6)
	s.awaitShown(s.origin, "stctl gateway", "its path has room for only 6.")
	if lost := viewer.Finish(feed); lost > 0 {
		t.Errorf("%d datagrams were lost", lost)
	}
	feed = s.origin.FeedTo(groupAt(channel, 5006))
	viewer = s.t1.ViewerAt(groupAt(channel, 5006))
	step(file("'4M'", "'2M'", "'1M'", "239.1.1.3"), "239.1.1.3", 2e6)
}

func TestAReloadAddsSitesAndChangesKeys(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	peer := func(last int, key string) string {
		return fmt.Sprintf("[[peer]]\naddress = '10.99.0.%d'\nkey-file = '%s.key'\n", last, key)
	}
	base := "address = '10.99.0.1'\nlisten-udp = '0.0.0.0:1190'\n" + peer(10, "O") + peer(11, "T1")
	n.relay.StartAgent("--config", n.writeConfig(n.relay, base))
	start(n.origin, siteFlags(10, "O")+"--export "+channel+",rate=4M")
	var viewers []*testbed.Viewer
	for i, h := range []*host{n.t1, n.t2} {
		start(h, siteFlags(11+i, h.Name)+"--import "+channel+",from=10.99.0.10")
		viewers = append(viewers, h.ViewerAt(channelAt))
	}
	n.awaitServed(n.origin, channel, 1)
	feed := n.origin.FeedTo(channelAt)
	n.expectReload(n.relay, base+peer(12, "missing"), "missing.key")
	n.expectReload(n.relay, base+peer(12, "T2"), "reloaded")
	viewers[1].AwaitFlow(feed)

	n.Must(os.WriteFile(n.Path("T2.key"), []byte(run(n.t2, "stctl keygen").Expect(0)), 0o600))
	n.expectReload(n.relay, base+peer(12, "T2"), "reloaded")
	n.awaitShown(n.relay, "stctl links", "wrong key")
	n.expectReload(n.t2, "", "reloaded")
	viewers[1].AwaitFlow(feed)

	n.expectReload(n.relay, base, "reloaded")
	n.awaitServed(n.origin, channel, 1)
	if lost := viewers[0].Finish(feed); lost > 0 {
		t.Errorf("T1 lost %d datagrams", lost)
	}
}

func TestCheckJudgesAFileAndStartsNothing(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	h := b.Host("H")
	check := func(text string, flags ...string) *process {
		return run(h, "st-agent --check --config "+b.writeConfig(h, text), flags...)
	}
	const peer = "[[peer]]\naddress = '10.0.0.1'\nkey-file = 'key'\n"
	check(peer).Expect(2, "add listen-udp")
	check(peer, "--listen-udp", "1190").Expect(2, "stctl keygen")
	run(h, "stctl keygen key").Expect(0)
	run(h, "stctl keygen key").Expect(1, "key exists")
	check(peer+exportTable(channel, "rate = '4 Mbit/s'"), "--listen-udp", "1190").Expect(0, "valid: 0 links, 1 peer, 0 overlays, 1 export and 0 imports")
	check(exportTable(channel, "rate = '4MB'")).Expect(2, "H.toml:3:", "bits or bytes")
	if _, err := os.Stat(h.Socket); err == nil || strings.Contains(b.ip(h, "link"), "st0") || must(os.Stat(b.Path("key"))).Mode() != 0o600 {
		t.Error("a check left something behind, or others can read the key")
	}
}

func TestRunningWithoutRoot(t *testing.T) {
	t.Parallel()
	n := newInternet(t)
	const nobody = 65534
	for _, name := range []string{".", "O.key", "T1.key", "T2.key"} {
		if err := os.Chown(n.Path(name), nobody, nobody); err != nil {
			labtest.Skip(t, "needs root, to act as another user: "+err.Error())
		}
	}
	// Most systems let anyone open the device file, and leave the rest to the capability.
	const openDevice = "mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200"
	launch := func(h *host, capabilities, flags string) *process {
		line := fmt.Sprintf("%s --reuid %d --regid %[2]d --clear-groups --inh-caps %s --ambient-caps %[3]s %s/st-agent %s",
			labtest.NeedProgram(t, "setpriv"), nobody, capabilities, binaries, flags)
		h.Agent = n.privately(h, openDevice, strings.Fields(line)...)
		return h.Agent
	}
	const none, network = "-all", "-all,+net_admin,+net_raw"
	launch(n.relay, none, relayFlags+" --tun st0").Expect(1, "CAP_NET_ADMIN")
	launch(n.relay, none, relayFlags+" --import "+channel).Expect(1, "CAP_NET_ADMIN")
	launch(n.relay, none, relayFlags).Await("msg=ready")
	launch(n.origin, network, siteFlags(10, "O")+"--config "+n.writeConfig(n.origin, "")).Await("msg=ready")
	n.Must(n.t1.Sysctl("net.ipv4.conf.all.rp_filter", "1"))
	launch(n.t1, network, siteFlags(11, "T1")+"--import "+channel+",from=10.99.0.10").Await("msg=ready")

	n.expectReload(n.origin, linkTable("to-N", "rate = '100M'")+exportTable(channel, "rate = '4M'"), "reloaded")
	viewer, feed := n.t1.ViewerAt(channelAt), n.origin.FeedTo(channelAt)
	viewer.AwaitFlow(feed)
	n.expectReload(n.relay, "", "reloaded")
	viewer.AwaitFlow(feed)
	if l := n.link(n.origin, "to-N"); l.Unreserved || l.Ingress != "tun" || strings.Contains(n.relay.Agent.Output(), "CAP_") {
		t.Errorf("the link is %+v, and the relay says:\n%s", l, n.relay.Agent.Output())
	}
}
