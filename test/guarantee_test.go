package test

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/internal/shape"
	"github.com/st2-net/st2/stagent/status"
)

// watch starts st-target on h, and a meter behind it.
func (b *bed) watch(h *host) (*meter, *process) {
	return b.meter(h, loopback(viewPort)), h.StartTarget("--sap", "7", viewURL)
}

func TestKeyFramesPassSmoothedAndASteadyExcessIsCutAtTheOrigin(t *testing.T) {
	onBothPaths(t, func(t *testing.T, path dataPath) {
		b := newBed(t)
		hosts := b.chain("O", "R", "T")
		path.start(t, "rate=20M", hosts...)
		viewer, _ := b.watch(hosts[2])
		sender := hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "6M", "--size", "1316", feedURL)
		sender.Await("accepted")
		b.expectPath(hosts[1], path)

		const frame = 50_000 / videoSize
		encoder, ticks := b.source(hosts[0], loopback(feedPort)), time.Tick(100*time.Millisecond)
		for range 20 {
			<-ticks
			began := time.Now()
			encoder.burst(frame)
			// A frame takes 67 ms at the reserved rate.
			if b.awaitAll(viewer, encoder); time.Since(began) < 50*time.Millisecond {
				t.Fatalf("a whole frame came within %v", time.Since(began))
			}
		}

		before, started := encoder.sent, time.Now()
		encoder.steady(12e6, func() bool { return encoder.sent < before+2000 })
		var atOrigin status.Stream
		b.Eventually("all that the origin let pass arrives", func() bool {
			atOrigin = b.streams(hosts[0])[0]
			return int(atOrigin.Packets+atOrigin.Drops["over_rate"]) == encoder.sent && int(atOrigin.Packets) == len(viewer.read().delays)
		})
		passed, allowed := (int(atOrigin.Packets)-before)*videoSize, int(6e6/8*time.Since(started).Seconds())+atOrigin.Burst
		if passed > allowed || atOrigin.Burst == 0 || len(b.streams(hosts[1])[0].Drops) != 0 {
			t.Errorf("%d bytes passed, of %d allowed, and the router has %+v", passed, allowed, b.streams(hosts[1]))
		}
		sender.Await("over the reserved rate")
		hosts[0].Run("stctl", "streams").Expect(0, "over_rate=", "bursts of 193.5 kB")
	})
}

// narrow is O, R, and a link from R to T1 that really carries only 20 Mbit/s.
type narrow struct {
	*bed
	origin, router, target *host
}

func (b *bed) narrow() *narrow {
	n := &narrow{b, b.Host("O"), b.Host("R"), b.Host("T1")}
	b.Wire(1, n.origin, n.router)
	b.tc(b.WireThroughSwitch(2, n.router, n.target), "qdisc add dev to-T1 root tbf rate 20mbit burst 10k latency 100ms")
	n.origin.Via("10.0.1.2", 0, "default")
	n.target.Via("10.0.2.1", 0, "default")
	return n
}

func (n *narrow) startAgents(path dataPath) {
	path.start(n.t, "rate=100M", n.origin, n.target)
	n.router.StartAgent(append(path.flags(n.t), "--link", path.link("to-O"), "--link", path.link("to-T1,rate=20M"))...)
}

func (n *narrow) atTarget(port int) *net.UDPAddr {
	return &net.UDPAddr{IP: net.IP{10, 0, 2, 2}, Port: port}
}

// crowd sends plain UDP from the router until stop, which returns the rate that got through.
func (n *narrow) crowd(rate flowspec.Rate) (stop func() flowspec.Rate) {
	sink, bulk := n.meter(n.target, n.atTarget(9)), n.source(n.router, n.atTarget(9))
	ctx, cancel := context.WithTimeout(n.ctx, time.Minute)
	n.t.Cleanup(cancel)
	var sending sync.WaitGroup
	started := time.Now()
	sending.Go(func() { bulk.steady(rate, func() bool { return ctx.Err() == nil }) })
	n.Eventually("the link is so full that it loses packets", func() bool {
		r := sink.read()
		return r.next > len(r.delays)
	})
	return func() flowspec.Rate {
		cancel()
		sending.Wait()
		return flowspec.Rate(float64(8*videoSize*len(sink.read().delays)) / time.Since(started).Seconds())
	}
}

// reserve opens a stream of 8 Mbit/s, which must never be interrupted.
func (n *narrow) reserve(path dataPath, flags ...string) *meter {
	n.startAgents(path)
	viewer, _ := n.watch(n.target)
	n.origin.Run("st-origin", append(flags, "--to", "10.0.2.2:7", "--rate", "8M", "--size", "1316", "--no-recovery", feedURL)...).Await("accepted")
	n.expectPath(n.router, path)
	return viewer
}

// reservedUnderFlood fails if any of the stream is lost.
func (n *narrow) reservedUnderFlood(path dataPath, flood flowspec.Rate, d time.Duration, flags ...string) (reading, flowspec.Rate) {
	viewer := n.reserve(path, flags...)
	stop, feed := n.crowd(flood), n.source(n.origin, loopback(feedPort))
	feed.steady(8e6, lasting(d))
	return n.awaitAll(viewer, feed), stop()
}

func TestAStreamLosesNothingToBulkTrafficAndASecondIsRefused(t *testing.T) {
	onBothPaths(t, func(t *testing.T, path dataPath) {
		n := newBed(t).narrow()
		// The burst covers what piles up while a busy machine stalls a process.
		if _, bulk := n.reservedUnderFlood(path, 50e6, 3*time.Second, "--burst", "2000000"); bulk < 3e6 {
			t.Errorf("other traffic got %v, so it cannot have borrowed what was idle", bulk)
		}
		n.target.StartTarget("--sap", "8", os.DevNull)
		n.origin.Run("st-origin", "--to", "10.0.2.2:8", "--rate", "15M", "--size", "1316", os.DevNull).Expect(1, "CantGetResrc", "10.0.1.2", "10.4")
	})
}

func BenchmarkGuarantee(b *testing.B) {
	const flood, lasts = 100e6, 10 * time.Second
	show := func(name string, r reading, other any) {
		fmt.Printf("%-18s lost %5.1f%%  median %6.2f ms  99th percentile %6.2f ms  other traffic: %v\n", name,
			100*(1-float64(len(r.delays))/float64(r.next)), r.percentile(50).Seconds()*1000, r.percentile(99).Seconds()*1000, other)
	}
	b.Run("plain", func(b *testing.B) {
		n := newBed(b).narrow()
		n.Must(n.router.Sysctl("net.ipv4.ip_forward", "1"))
		viewer, feed, stop := n.meter(n.target, n.atTarget(viewPort)), n.source(n.origin, n.atTarget(viewPort)), n.crowd(flood)
		feed.steady(8e6, lasting(lasts))
		show("plain UDP", viewer.read(), stop())
	})
	b.Run("TCP", func(b *testing.B) {
		n := newBed(b).narrow()
		viewer := n.reserve(byKernel)
		n.transfer()
		feed := n.source(n.origin, loopback(feedPort))
		feed.steady(8e6, lasting(lasts))
		r := n.awaitAll(viewer, feed)
		if show("reserved, eBPF", r, "TCP"); r.percentile(99) >= 5*time.Millisecond {
			b.Error("the 99th percentile is not under 5 ms")
		}
	})
	for _, path := range []dataPath{byTUN, bySocket, byKernel} {
		b.Run(path.name, func(b *testing.B) {
			r, bulk := newBed(b).narrow().reservedUnderFlood(path, flood, lasts)
			if show("reserved, "+path.name, r, bulk); r.percentile(99) >= 5*time.Millisecond {
				b.Error("the 99th percentile is not under 5 ms")
			}
		})
	}
}

func TestOtherTrafficKeepsAFloorWhenStreamsWouldTakeAll(t *testing.T) {
	n := newBed(t).narrow()
	n.startAgents(bySocket)
	if link := n.link(n.router, "to-T1"); link.Reservable != 19e6 || link.Unreserved {
		t.Fatalf("the link is %+v", link)
	}
	// Policers would not let real streams keep their class full.
	hog, hogged := n.source(n.router, n.atTarget(9)), n.meter(n.target, n.atTarget(9))
	n.Must(must(hog.conn.SyscallConn()).Control(func(fd uintptr) {
		n.Must(unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PRIORITY, shape.DataPriority))
	}))
	sink, login := n.meter(n.target, n.atTarget(22)), n.source(n.router, n.atTarget(22))
	login.burst(1)
	n.awaitAll(sink, login)
	// That is 1.6 s of the link, in which the floor carries 88 packets.
	hog.burst(3000)
	login.burst(60)
	n.Eventually("the streams' backlog has nearly gone", func() bool { return hogged.read().next > 2800 })
	if r := sink.read(); len(r.delays) < 61 || r.percentile(50) > hogged.read().percentile(75) {
		t.Errorf("%d packets came, and half took over %v", len(r.delays), r.percentile(50))
	}
}

func TestASlowLinkCarriesAWholeDefaultBurst(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	startAgents("rate=256k", hosts...)
	viewer, _ := b.watch(hosts[2])
	hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "200k", feedURL).Await("accepted")
	feed := b.source(hosts[0], loopback(feedPort))
	feed.burst(45)
	b.awaitAll(viewer, feed)
}

// transfer runs TCP from the router until the test ends.
func (n *narrow) transfer() {
	var listener net.Listener
	var conn net.Conn
	n.Must(n.target.Do(func() (err error) {
		listener, err = net.Listen("tcp4", ":9")
		return err
	}))
	n.Must(n.router.Do(func() (err error) {
		conn, err = net.Dial("tcp4", "10.0.2.2:9")
		return err
	}))
	far := must(listener.Accept())
	n.t.Cleanup(func() { _, _, _ = conn.Close(), far.Close(), listener.Close() })
	go func() { _, _ = conn.Write(make([]byte, 100<<20)) }()
	go func() { _, _ = io.Copy(io.Discard, far) }()
}

func TestTCPLeavesInSmallPieces(t *testing.T) {
	t.Parallel()
	n := newBed(t).narrow()
	n.startAgents(bySocket)
	// With this on, whatever HTB sends whole reaches the switch whole.
	n.router.Run(labtest.NeedProgram(t, "ethtool"), "-K", "to-T1", "tso", "on").Expect(0)
	n.transfer()
	var sent *netlink.LinkStatistics
	n.Eventually("a megabyte has left", func() bool {
		sent = must(n.router.Netlink().LinkByName("to-T1")).Attrs().Statistics
		return sent.TxBytes > 1e6
	})
	if size := sent.TxBytes / sent.TxPackets; size > 4000 {
		t.Errorf("they average %d bytes", size)
	}
}

func TestAnOperatorsQdiscIsLeftAloneAndTheLinkIsSaidToBeUnguaranteed(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "T")
	theirs := "qdisc replace dev to-T root handle 1: tbf rate 1mbit burst 10k latency 50ms"
	before := b.tc(hosts[0], theirs, "qdisc show dev to-T root")
	startAgents("rate=20M", hosts...)
	expectUnguaranteed := func() {
		hosts[0].Run("stctl", "links").Expect(0, "unreserved", "to-T: the interface has someone else's tbf qdisc")
		hosts[0].Agent.Await("link is not guaranteed")
	}
	expectUnguaranteed()
	hosts[1].StartTarget("--sap", "7")
	b.pipeTo(hosts[0], "--to", "10.0.1.2:7", "--rate", "100k")
	if !b.awaitStream(hosts[0], 1).NextHops[0].Unreserved || b.tc(hosts[0], "qdisc show dev to-T root") != before {
		t.Error("the stream claims a guarantee, or the qdisc has changed")
	}

	b.tc(hosts[0], "qdisc del dev to-T root")
	if b.link(hosts[0], "to-T").Unreserved || !strings.Contains(b.tc(hosts[0], "qdisc show dev to-T root"), "htb") {
		t.Error("the agent did not take up the link once it was free")
	}
	b.tc(hosts[0], theirs)
	expectUnguaranteed()
	hosts[0].Agent.Stop(syscall.SIGTERM, 0)
	if after := b.tc(hosts[0], "qdisc show dev to-T root"); after != before {
		t.Errorf("the qdisc is now %s", after)
	}
}

// slowReceiver returns the delays at T2 before T1 is a burden, while its link is
// throttled, and while its program does not read.
func slowReceiver(t testing.TB, path dataPath, lasts time.Duration) (phases [3]reading) {
	b := newBed(t)
	origin, router, slow := b.fork()
	path.start(t, "rate=1G", b.Hosts...)
	_, receiver := b.watch(slow)
	viewer, _ := b.watch(b.Host("T2"))
	origin.Run("st-origin", "--to", "10.0.2.2:7", "--to", "10.0.3.2:7", "--rate", "100M", "--size", "1316", "--recovery", "30s", feedURL)
	b.awaitStream(origin, 2)
	b.expectPath(router, path)
	feed := b.source(origin, loopback(feedPort))
	send := func(rate flowspec.Rate, more func() bool) reading {
		first := feed.sent
		feed.steady(rate, func() bool {
			// A busy machine must not be taken for a fault.
			b.Eventually("T2 keeps up", func() bool { return feed.sent-viewer.read().next < 1000 })
			return more()
		})
		return reading{delays: b.awaitAll(viewer, feed).delays[first:]}
	}
	phases[0] = send(10e6, lasting(lasts))

	b.tc(router, "qdisc replace dev to-T1 root handle 1: tbf rate 1mbit burst 10k latency 50ms")
	phases[1] = send(10e6, lasting(lasts))
	for _, hop := range b.streams(router)[0].NextHops {
		if (hop.Drops["send_failed"] > 0) != (hop.Link == "to-T1") {
			t.Errorf("%s dropped %v", hop.Link, hop.Drops)
		}
	}

	b.tc(router, "qdisc del dev to-T1 root")
	b.Must(receiver.Signal(syscall.SIGSTOP))
	end := feed.sent + 30_000
	phases[2] = send(80e6, func() bool { return feed.sent < end })
	b.Eventually("T1 counts what its program missed", func() bool { return b.streams(slow)[0].Drops["slow_program"] > 0 })
	// The race detector multiplies memory, so it is the backlog that is bounded.
	if kept := videoSize * (30_000 - int(b.streams(slow)[0].Drops["slow_program"])); kept > 36e6 || len(b.streams(b.Host("T2"))[0].Drops) != 0 {
		t.Errorf("T1's agent kept %d bytes, and T2's has %+v", kept, b.streams(b.Host("T2")))
	}
	return phases
}

func TestASlowReceiverHarmsOnlyItself(t *testing.T) {
	onBothPaths(t, func(t *testing.T, path dataPath) { slowReceiver(t, path, time.Second) })
}

func BenchmarkSlowReceiver(b *testing.B) {
	for _, path := range []dataPath{byTUN, byKernel} {
		b.Run(path.name, func(b *testing.B) {
			var medians [3]float64
			for i, r := range slowReceiver(b, path, 3*time.Second) {
				medians[i] = r.percentile(50).Seconds() * 1000
			}
			fmt.Printf("%-5s median delay at T2: %.2f ms; with T1 throttled %.2f ms; with T1 not reading %.2f ms\n", path.name, medians[0], medians[1], medians[2])
			if max(medians[1], medians[2]) > medians[0]+0.5 {
				b.Error("T1 adds more than 0.5 ms")
			}
		})
	}
}

func TestDelayAndLossAddUpAlongThePathAndALimitIsHeeded(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	startAgents("delay=20ms,jitter=3ms,loss=25%", hosts[0])
	startAgents("delay=30ms,jitter=4ms,loss=50%", hosts[1:]...)
	receiver := hosts[2].StartTarget("--sap", "7", os.DevNull)
	send := func(limit string) *process {
		return hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "1M", "--max-delay", limit, os.DevNull)
	}
	const sum = "delay 50 ms, jitter 5 ms, reliability 37.5%"
	send("50ms").Expect(0, sum)
	receiver.Await(sum)
	if out := send("49ms").Expect(1); !regexp.MustCompile(`CantGetResrc.*10\.0\.1\.2.*50 ms.*49 ms`).MatchString(out) {
		t.Errorf("the refusal is: %s", out)
	}
}

// Bulk traffic has other cores take a stream's packets from the qdisc.
func TestAShapedVethKeepsAStreamInOrder(t *testing.T) {
	onBothPaths(t, func(t *testing.T, path dataPath) {
		b := newBed(t)
		hosts := b.chain("O", "R", "T")
		path.start(t, "rate=100M", hosts...)
		b.RandomFile("file", 10_000_000)
		receiver := hosts[2].StartTarget("--sap", "7", "--once", "copy")
		sender := hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "80M", "--recovery", "30s", "file")
		b.source(hosts[1], &net.UDPAddr{IP: net.IP{10, 0, 2, 2}, Port: 9}).steady(100e6, func() bool { return !sender.Exited() })
		receiver.Expect(0, "complete")
	})
}
