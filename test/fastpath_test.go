package test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/status"
)

// trial is a stream through a router that converts between carriers, into which
// the test puts packets of its own making.
//
//	          +-- native ------- T1
//	O -- R ---+-- ip, MTU 600 -- T2
//	          +-- native ------- T3
type trial struct {
	*bed
	router *host
	in     *injector
	stream status.Stream
	wires  []*capture
}

func newTrial(t *testing.T, path dataPath) *trial {
	b := newBed(t)
	origin, router, _ := b.fork()
	b.Wire(4, router, b.Host("T3"))
	origin.Via("10.0.1.2", 0, "10.0.4.0/24")
	b.Must(router.SetMTU("to-T2", 600))
	bySocket.start(t, "", origin, b.Host("T1"), b.Host("T2"), b.Host("T3"))
	router.StartAgent(append(path.flags(t), "--link", path.link("to-T2,encap=ip"), "--link", path.link("to-*,encap=native"))...)
	// At this rate the policer earns no packet's worth while the test runs.
	args := []string{"--rate", "80", "--size", "100", "--recovery", "60s"}
	tr := &trial{bed: b, router: router, in: b.injector(origin, router)}
	for i := range 3 {
		name := fmt.Sprintf("T%d", i+1)
		b.Host(name).StartTarget("--sap", "7", os.DevNull)
		args, tr.wires = append(args, "--to", fmt.Sprintf("10.0.%d.2:7", i+2)), append(tr.wires, b.capture(b.Host(name), "to-R"))
	}
	b.pipeTo(origin, args...)
	tr.stream = b.awaitStream(router, 3)
	b.expectPath(router, path)
	return tr
}

func (tr *trial) packet(h scmp.Header, body []byte) []byte {
	h.HID = tr.stream.PreviousHop.HID
	return append(h.Append(nil, len(body)), body...)
}

// sendOddities sends packets that depend on nothing but the stream's HID.
func (tr *trial) sendOddities() {
	random := rand.New(rand.NewPCG(1, 2))
	native, ip := tr.in.native(), tr.in.ip("10.0.1.1", "10.0.1.2")
	_, ipHeader := ip.Frame()
	group := encap.MAC{1, 0, 0x5e, 1, 2, 3}
	var impostor *encap.Port
	tr.Must(tr.Host("O").Do(func() (err error) {
		impostor, err = encap.OpenPort(must(net.InterfaceByName("to-R")).Index, net.HardwareAddr{2, 0, 0, 0, 0, 1})
		return err
	}))
	defer func() { tr.Must(impostor.Close()) }()
	paths := []*encap.Path{
		native, native, native, native, ip, ip, ip, ip,
		impostor.Native(tr.in.to), tr.in.port.Native(encap.MAC{2, 0, 0, 0, 0, 2}), tr.in.port.Native(group),
		tr.in.ip("10.0.1.99", "10.0.1.2"), tr.in.ip("10.0.1.1", "10.0.2.2"), tr.in.ip("10.0.1.1", "10.0.2.1"),
		tr.in.port.Direct(group, encap.IP{From: netip.MustParseAddr("10.0.1.1"), To: netip.MustParseAddr("224.1.2.3")}),
	}
	for number := range 1000 {
		body := make([]byte, []int{0, 1, 5, 11, 12, 37, 38, 160, 572, 573, 1316}[random.IntN(11)])
		for i := range body {
			body[i] = byte(number + i)
		}
		p := tr.packet(scmp.Header{Priority: 7 - uint8(random.IntN(2)), HasTimestamp: random.IntN(3) == 0, Timestamp: random.Uint64()}, body)
		path, hid := paths[random.IntN(len(paths))], scmp.Packet(p).HID()
		switch random.IntN(16) {
		case 0:
			p[[]int{1, 2, 3, 6, 7}[random.IntN(5)]] ^= 1 << random.IntN(4)
		case 1:
			p = p[:1+random.IntN(len(p))]
		case 2:
			p = append(p, make([]byte, 1+random.IntN(100))...)
		case 3:
			binary.BigEndian.PutUint16(p[2:], uint16(random.IntN(len(p)+20)))
			scmp.Packet(p).SetHID(hid)
		case 4:
			scmp.Packet(p).SetHID([]uint16{1, 3, hid ^ 0x100 | 4}[random.IntN(3)])
		case 5:
			p[random.IntN(2)] |= byte(random.IntN(16))
			scmp.Packet(p).SetHID(hid)
		case 6:
			path, p = native, damagedIP(random, ipHeader[14:], p)
		}
		tr.in.send(path, p)
	}
}

// damagedIP wraps p in a header with one odd field, and most times the right checksum.
func damagedIP(random *rand.Rand, header, p []byte) []byte {
	header = slices.Clone(header)
	binary.BigEndian.PutUint16(header[2:], uint16(len(header)+len(p)))
	switch random.IntN(5) {
	case 0:
		header[3] -= byte(random.IntN(8))
	case 1:
		header[2]++
	case 2:
		header[6] = 0x20 // more fragments
	case 3:
		header[9] = 253
	case 4:
		header = append(header, 1, 1, 1, 1) // options that do nothing
		header[0]++
		binary.BigEndian.PutUint16(header[2:], uint16(len(header)+len(p)))
	}
	sum := uint32(random.IntN(4) / 3)
	for i := 0; i < len(header); i += 2 {
		sum += uint32(binary.BigEndian.Uint16(header[i:]))
	}
	binary.BigEndian.PutUint16(header[10:], ^uint16(sum+sum>>16))
	return append(header, p...)
}

func (tr *trial) sendTooMuch() {
	for number := range 600 {
		body := binary.BigEndian.AppendUint64(make([]byte, 992), uint64(number))
		tr.in.send(tr.in.native(), tr.packet(scmp.Header{Priority: uint8(number * 5 % 7)}, body))
	}
}

// finish sends a last packet by each carrier, and waits for them on every wire.
func (tr *trial) finish() {
	for last, path := range map[string]*encap.Path{"last native": tr.in.native(), "last in IP": tr.in.ip("10.0.1.1", "10.0.1.2")} {
		tr.in.send(path, tr.packet(scmp.Header{Priority: 7}, []byte(last)))
		for _, wire := range tr.wires {
			wire.await(last, func(f frame) bool { return string(f.Payload) == last })
		}
	}
}

// outcome leaves out the HIDs and the order between carriers, which vary.
type outcome struct {
	Output                  map[string][]string
	Packets, Bytes          uint64
	Drops, Strays, Branches map[string]uint64
}

func (tr *trial) outcome() outcome {
	s := tr.streams(tr.router)[0]
	o := outcome{map[string][]string{}, s.Packets, s.Bytes, s.Drops, tr.link(tr.router, "to-O").Drops, map[string]uint64{}}
	for _, hop := range s.NextHops {
		o.Branches[fmt.Sprint(hop.Link, hop.Drops)] = hop.Packets
		for _, f := range tr.wires[hop.Address.As4()[2]-2].packets() {
			if f.Control == nil {
				header := f.Header
				header.HID -= hop.HID
				o.Output[hop.Link] = append(o.Output[hop.Link], fmt.Sprintf("%v %+v %x %x", f.inIP, header, f.Contents[:4], f.Payload))
			}
		}
		slices.Sort(o.Output[hop.Link])
		// The target's agent checks each header, the IP one included.
		target := tr.Host(strings.TrimPrefix(hop.Link, "to-"))
		o.Branches["taken by "+target.Name] = tr.streams(target)[0].Packets
	}
	return o
}

func TestBothPathsGiveTheSameOutputAndCounters(t *testing.T) {
	for name, c := range map[string]struct {
		send  func(*trial)
		shows []string
	}{
		"oddities": {(*trial).sendOddities, []string{"wrong_sender", "too_big", "CksumBadST", "TruncatedPDU", "InvalidTotByt", "InvalidHID", "HIDUnknown", "STVerBad"}},
		"too much": {(*trial).sendTooMuch, []string{"over_rate"}},
	} {
		t.Run(name, func(t *testing.T) {
			user, kernel := newTrial(t, bySocket), newTrial(t, byKernel)
			c.send(user)
			user.finish()
			// With the agent frozen, what arrives has come through the kernel.
			kernel.Must(kernel.router.Agent.Signal(syscall.SIGSTOP))
			c.send(kernel)
			kernel.finish()
			kernel.Must(kernel.router.Agent.Signal(syscall.SIGCONT))

			var want, got outcome
			defer func() {
				if t.Failed() {
					t.Logf("outside the kernel: %s\nin it: %s", want.summary(), got.summary())
				}
			}()
			user.Eventually("both have the same outcome", func() bool {
				want, got = user.outcome(), kernel.outcome()
				return reflect.DeepEqual(want, got) && got.Branches["taken by T1"] == got.Packets
			})
			for _, cause := range c.shows {
				if got.Drops[cause]+got.Strays[cause] == 0 || len(got.Output["to-T1"]) < 150 {
					t.Errorf("the packets do not try %s, or too few passed", cause)
				}
			}
		})
	}
}

func (o outcome) summary() string {
	return fmt.Sprint(len(o.Output["to-T1"]), len(o.Output["to-T2"]), len(o.Output["to-T3"]), o.Packets, o.Bytes, o.Drops, o.Strays, o.Branches)
}

func TestNothingStaleForwardsAfterACrash(t *testing.T) {
	tr := newTrial(t, byKernel)
	programs := func() (count int) {
		tr.Must(tr.router.Do(func() error {
			attached, err := link.QueryPrograms(link.QueryOptions{Target: must(net.InterfaceByName("to-O")).Index, Attach: ebpf.AttachTCXIngress})
			if err == nil {
				count = len(attached.Programs)
			}
			return err
		}))
		return count
	}
	tr.finish()
	tr.router.Agent.Stop(syscall.SIGKILL, killed)
	tr.Eventually("the program has gone", func() bool { return programs() == 0 })
	byKernel.start(t, "", tr.router)
	tr.in.send(tr.in.native(), tr.packet(scmp.Header{}, []byte("stale")))
	tr.Eventually("the packet is counted", func() bool { return tr.link(tr.router, "to-O").Drops["HIDUnknown"] == 1 })
	if programs() != 1 || slices.ContainsFunc(tr.wires[0].packets(), func(f frame) bool { return string(f.Payload) == "stale" }) {
		t.Errorf("%d programs are attached, or the packet went on", programs())
	}
}

func TestHIDChangesReroutesAndTeardownUnderTraffic(t *testing.T) {
	t.Parallel()
	onBothPaths(t, func(t *testing.T, path dataPath) {
		d := newBed(t).diamond()
		d.connect(1, 2, 3, 4, 5)
		path.start(t, "rate=100M", d.agents()...)
		c := d.offerBroadcast(t1Address, t2Address).start()
		d.awaitPath(d.r1)
		for _, h := range []*host{d.r1, d.t1} {
			before := d.streams(h)[0]
			h.Run("stctl", "rehid", before.Name).Expect(0)
			d.Eventually(h.Name+" has another HID", func() bool { return d.streams(h)[0].PreviousHop.HID != before.PreviousHop.HID })
			c.t1.AwaitFlow(c.feed)
			d.expectPath(d.r1, path)
		}
		if lost := c.t1.Missing(); lost > 0 {
			t.Errorf("changing HIDs lost %d datagrams", lost)
		}

		d.setCarrier(2, false)
		d.awaitPath(d.r2)
		c.t1.AwaitFlow(c.feed)
		d.expectPath(d.r2, path)

		hid, in := d.streams(d.r2)[0].PreviousHop.HID, d.injector(d.o, d.r2)
		c.origin.Stop(syscall.SIGINT, 0)
		d.awaitEmpty()
		in.send(in.native(), scmp.Header{HID: hid}.Append(nil, 0))
		d.Eventually("the old HID is unknown", func() bool {
			l := d.link(d.r2, "to-O")
			return l.Drops["HIDUnknown"]+l.TUNDrops["HIDUnknown"] == 1
		})
		if r := c.t1.Reception(); r.Repeated+r.Damaged > 0 {
			t.Errorf("T1 got %+v", r)
		}
	})
}

func TestAStreamLeavesTheKernelForALocalTargetAndReturns(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	needBPF(t)
	hosts := b.chain("O", "R", "T")
	startAgents("", hosts...)
	viewer := hosts[2].Viewer(viewPort)
	hosts[2].StartTarget("--sap", "7", viewURL)
	hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--to", "10.0.1.2:7", "--retry", "--rate", "4M", "--burst", "2000000", feedURL).Await("accepted")
	feed := hosts[0].Feed(feedPort)
	viewer.AwaitFlow(feed)
	hosts[1].Run("stctl", "streams").Expect(0, "router, in the kernel")

	localViewer, local := hosts[1].Viewer(viewPort), hosts[1].StartTarget("--sap", "7", viewURL)
	localViewer.AwaitFlow(feed)
	b.expectPath(hosts[1], byTUN)
	b.Must(local.Signal(syscall.SIGKILL))
	b.expectPath(hosts[1], byKernel)
	viewer.AwaitFlow(feed)
	if lost, counted := viewer.Finish(feed), b.streams(hosts[1])[0].Packets; lost > 0 || counted != viewer.Reception().Received {
		t.Errorf("%d datagrams were lost, and the router counts %d of %d", lost, counted, viewer.Reception().Received)
	}
}

func TestSeveralReadersShareStreamsAndReorderNone(t *testing.T) {
	t.Setenv("GOMAXPROCS", "8")
	for _, path := range []dataPath{byTUN, bySocket} {
		for _, carrier := range []string{"native", "ip"} {
			t.Run(carrier+" by "+path.name, func(t *testing.T) {
				b := newBed(t)
				hosts := b.chain("O", "R", "T")
				path.start(t, "encap="+carrier, hosts...)
				meters, feeds := map[int]*meter{}, map[int]*source{}
				for i := range 8 {
					meters[i], feeds[i] = b.meter(hosts[2], loopback(viewPort+i)), b.source(hosts[0], loopback(feedPort+i))
					hosts[2].StartTarget("--sap", fmt.Sprint(i), fmt.Sprintf("udp://%v", loopback(viewPort+i)))
					hosts[0].Run("st-origin", "--to", fmt.Sprintf("10.0.2.2:%d", i), "--rate", "1G", "--recovery", "30s", fmt.Sprintf("udp://%v", feeds[i].to)).Await("accepted")
				}
				for range 5 {
					for _, feed := range feeds {
						feed.burst(100)
					}
					for i, feed := range feeds {
						b.awaitAll(meters[i], feed)
					}
				}
				if path == byTUN && must(hosts[1].Netlink().LinkByName("st0")).(*netlink.Tuntap).Queues != 4 {
					t.Error("the TUN device does not have four queues")
				}
			})
		}
	}
}
