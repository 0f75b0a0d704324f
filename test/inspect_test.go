package test

import (
	"encoding/json"
	"os"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/internal/testbed"
	"github.com/st2-net/st2/stagent/status"
)

// dropArrivals has h lose the packets on a link that match an nftables expression.
func (b *bed) dropArrivals(h *host, link, match string) {
	labtest.NeedProgram(b.t, "nft")
	h.Run("nft", `table netdev test { chain loss { type filter hook ingress device "`+link+`" priority -500; `+match+` drop; }; }`).Expect(0)
}

func TestPingNamesTheObstacleAndItsPlace(t *testing.T) {
	b := newBed(t)
	origin, router, first := b.fork()
	startAgents("rate=100M", origin, router, first)
	b.ip(router, "route add unreachable 10.9.0.0/16")
	origin.Via("10.0.1.2", 0, "10.9.0.0/16")

	out := run(origin, "stctl ping 10.0.2.2").Expect(0, "first hop 10.0.1.2 on to-R: native answers in", "ip answers in", "up to 1500 bytes")
	if n := strings.Count(out, "10.0.2.2 answers in"); n != 3 {
		t.Errorf("there were %d answers:\n%s", n, out)
	}
	run(origin, "stctl ping -c 1 10.0.1.1").Expect(0, "10.0.1.1 answers")
	run(origin, "stctl ping 10.9.0.1").Expect(1, "not reached: NoRouteToDest", "from agent 10.0.1.2")
	run(origin, "stctl ping 224.0.0.1").Expect(1, "address of one host")
	run(origin, "stctl ping host").Expect(2, "not an IPv4 address")

	var result status.Ping
	out = run(origin, "stctl ping --json 10.0.3.2").Expect(1)
	if err := json.Unmarshal([]byte(out), &result); err != nil || result.Reached || result.NextHop.String() != "10.0.3.2" {
		t.Errorf("a ping to a host with no agent gave %v and %s", err, out)
	}
	b.dropArrivals(router, "to-O", "ip protocol 5")
	run(origin, "stctl ping -c 1 10.0.2.2").Expect(0, "native answers in", "ip gets no answer")
	b.Eventually("the pings leave nothing behind", func() bool { return len(b.streams(origin))+len(b.streams(first)) == 0 })
}

func TestTraceShowsTheTreeAndWhereItStops(t *testing.T) {
	b := newBed(t)
	origin, _, first := b.fork()
	second := b.Hosts[3]
	startAgents("rate=100M,encap=ip", b.Hosts...)
	viewer := first.Viewer(viewPort)
	first.StartTarget("--sap", "7", viewURL)
	second.StartTarget("--sap", "8", viewURL)
	run(origin, "st-origin --to 10.0.2.2:7 --to 10.0.3.2:8 --rate 20M --burst 2000000 --recovery 30s", feedURL)
	name := b.awaitStream(origin, 2).Name
	viewer.AwaitFlow(origin.Feed(feedPort))

	out := run(origin, "stctl trace", name).Expect(0)
	for _, row := range []string{`10.0.1.1 \(here\) `, `  10.0.1.2 +to-R, ip +\d+ +2\S+ Mbit/s +20 Mbit/s`, `    10.0.2.2 .* [1-9]\d+ +- +10.0.2.2:7`, `    10.0.3.2 .*10.0.3.2:8`} {
		if !regexp.MustCompile("(?m)^" + row).MatchString(out) {
			t.Errorf("no row matches %s:\n%s", row, out)
		}
	}
	var steps []status.TraceStep
	out = run(first, "stctl trace --json", name).Expect(0)
	if err := json.Unmarshal([]byte(out), &steps); err != nil || len(steps) != 3 || !steps[2].Here || steps[2].HID != b.streams(first)[0].PreviousHop.HID {
		t.Errorf("from a target the trace gave %v and %s", err, out)
	}
	run(origin, "stctl trace 10.0.1.1/1/1").Expect(1, "has no stream")

	if err := second.Agent.Signal(syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	run(origin, "stctl trace", name).Expect(1, "at 10.0.3.2: it does not answer STATUS")
	if err := second.Agent.Signal(syscall.SIGCONT); err != nil {
		t.Fatal(err)
	}
}

func TestTraceFindsAHopThatPassesOnlyControlMessages(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "C", "T")
	origin, cloud, target := hosts[0], hosts[1], hosts[2]
	run(cloud, "sysctl -qw net.ipv4.ip_forward=1").Expect(0)
	start(origin, "--peer 10.0.2.2")
	start(target, "--peer 10.0.1.1")
	viewer := target.Viewer(viewPort)
	target.StartTarget("--sap", "7", viewURL)
	run(origin, "st-origin --to 10.0.2.2:7 --rate 20M --burst 2000000", feedURL)
	name := b.awaitStream(origin, 1).Name
	viewer.AwaitFlow(origin.Feed(feedPort))
	// Data has a HID, and SCMP has none.
	dropped := b.firewall(cloud, "ip", "ip protocol 5 @nh,192,16 != 0")
	b.Eventually("the firewall bites", func() bool { return dropped() > 100 })
	run(origin, "stctl trace", name).Expect(1, "at 10.0.2.2: none of the", "look for a firewall")
}

func TestWatchShowsRatesAndNewDrops(t *testing.T) {
	b := newBed(t)
	origin, _, target := b.throughRouter()
	target.StartTarget("--sap", "7", viewURL)
	run(origin, "st-origin --to 10.0.2.2:7 --rate 64k", feedURL)
	name := b.awaitStream(origin, 1).Name
	origin.Feed(feedPort)
	table, lines := run(origin, "stctl streams --watch"), run(origin, "stctl streams --watch --json")
	b.Eventually("a rate and drops are shown", func() bool {
		return regexp.MustCompile(name + ` +origin +1 +64\S* kbit/s +[\d.]+ kbit/s +\d+ +over_rate=\d+ +over_rate=\d+`).MatchString(table.Output())
	})
	lines.Await(`"new_drops":{"over_rate":`)
	table.Stop(syscall.SIGINT, 0)
	run(target, "stctl trace", name).Expect(1, "at 10.0.1.1: it is dropping packets: over_rate=")
}

func TestAnOperatorAddsAndDropsTargets(t *testing.T) {
	b := newBed(t)
	origin, router, first := b.fork()
	second := b.Hosts[3]
	startAgents("rate=100M", b.Hosts...)
	viewers := []*testbed.Viewer{first.Viewer(viewPort), second.Viewer(viewPort)}
	leaver := first.StartTarget("--sap", "7", "--once", viewURL)
	second.StartTarget("--sap", "8", viewURL)
	sender := run(origin, "st-origin --to 10.0.2.2:7 --rate 20M --burst 2000000 --retry", feedURL)
	name, feed := b.awaitStream(origin, 1).Name, origin.Feed(feedPort)
	viewers[0].AwaitFlow(feed)

	run(origin, "stctl add", name).Expect(2, "one or more targets")
	run(origin, "stctl add", name, "10.0.3.2").Expect(2, "has no SAP")
	run(router, "stctl add", name, "10.0.3.2:8").Expect(1, "at its origin")
	run(first, "stctl drop", name, "10.0.2.2:7").Expect(1, "only the origin's agent")
	run(origin, "stctl add", name, "10.0.2.2:7").Expect(1, "already has")
	run(origin, "stctl add --json", name, "10.0.3.2:9").Expect(1, `"outcome":"refused"`, `"reason":"SAPUnknown"`)
	run(origin, "stctl add", name, "10.0.3.2:8").Expect(0, "10.0.3.2:8 accepted: 20 Mbit/s")
	viewers[1].AwaitFlow(feed)

	run(origin, "stctl drop", name, "10.0.2.2:7", "10.0.3.2:10").Expect(1, "10.0.3.2:10 is not a target")
	b.awaitStream(origin, 2)
	run(origin, "stctl drop", name, "10.0.2.2:7").Expect(0, "10.0.2.2:7 dropped")
	leaver.Expect(1, "incomplete", "dropped by the origin's operator")
	viewers[1].AwaitFlow(feed)
	if left := b.awaitStream(origin, 1).Targets; left[0].SAP != 8 {
		t.Errorf("the targets are %v", left)
	}
	feed.Stop()
	sender.Stop(syscall.SIGINT, 0, "10.0.3.2:8 added", "10.0.2.2:7 dropped")
	b.awaitEmpty()
}

func TestAnOperatorMovesAFileAndEndsARetry(t *testing.T) {
	b := newBed(t)
	origin, _, target := b.throughRouter()
	b.RandomFile("file", 1_000_000)
	first, second := target.StartTarget("--sap", "7", "--once", "first"), target.StartTarget("--sap", "8", "--once", "second")
	sender := run(origin, "st-origin --to 10.0.2.2:7 --rate 80k --size 1000 file")
	name := b.awaitStream(origin, 1).Name
	b.Eventually("some of the file has gone", func() bool { return b.streams(target)[0].Packets > 0 })
	run(origin, "stctl drop", name, "10.0.2.2:7").Expect(0)
	first.Expect(1, "incomplete")
	run(origin, "stctl add", name, "10.0.2.2:8").Expect(0)
	run(origin, "stctl change --rate 8M", name).Expect(0)
	sender.Await("sent 1000000 bytes")
	second.Expect(1, "incomplete", "of 1000000 bytes arrived")
	b.awaitEmpty()

	retrier := run(origin, "st-origin --to 10.0.2.2:9 --rate 1M --retry", feedURL)
	retrier.Await("10.0.2.2:9 refused")
	run(origin, "stctl drop", b.streams(origin)[0].Name, "10.0.2.2:9").Expect(0)
	retrier.Await("10.0.2.2:9 dropped")
}

func TestATargetAddedToAFullDuplexStreamGetsAFileForItsReply(t *testing.T) {
	b := newBed(t)
	origin, _, target := b.throughRouter()
	b.RandomFile("answer", 5000)
	for _, sap := range []string{"7", "8"} {
		target.StartTarget("--sap", sap, "--reply", "answer", viewURL)
	}
	sender := run(origin, "st-origin --to 10.0.2.2:7 --rate 1M --duplex 1M --replies from-{target}", feedURL)
	run(origin, "stctl add", b.awaitStream(origin, 1).Name, "10.0.2.2:8").Expect(0)
	b.Eventually("the reply is written", func() bool {
		info, err := os.Stat(b.Path("from-10.0.2.2:8"))
		return err == nil && info.Size() == 5000
	})
	sender.Stop(syscall.SIGINT, 0, "received 5000 bytes in 4 packets from 10.0.2.2:8")
	b.SameFiles("answer", "from-10.0.2.2:8")
}
