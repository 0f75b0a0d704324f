package test

import (
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/st2-net/st2/scmp"
)

// tree is the network of the main job:
//
//	                  +-- T1  10.0.3.2
//	O --- R1 --- R2 --+-- T2  10.0.4.2
//	                  +-- T3  10.0.5.2
func (b *bed) tree() (origin, first, second *host, targets []*host) {
	hosts := b.chain("O", "R1", "R2")
	for i := range 3 {
		target := b.Host(fmt.Sprintf("T%d", i+1))
		b.Wire(3+i, hosts[2], target)
		targets = append(targets, target)
	}
	hosts[0].Via("10.0.1.2", 0, "default")
	hosts[1].Via("10.0.2.2", 0, "10.0.0.0/16")
	return hosts[0], hosts[1], hosts[2], targets
}

func isDisconnect(f frame) bool { return f.Control != nil && f.Control.Op == scmp.Disconnect }

func TestAFileCrossesTwoRoutersToThreeTargets(t *testing.T) {
	const size, packets = 20_000_000, (20_000_000 + 1315) / 1316
	for _, encap := range []string{"native", "ip"} {
		for _, path := range []dataPath{byTUN, bySocket, {"eBPF", "tun", "kernel"}} {
			t.Run(encap+" by "+path.name, func(t *testing.T) {
				t.Parallel()
				b := newBed(t)
				origin, first, second, targets := b.tree()
				path.start(t, "rate=100M,encap="+encap, b.Hosts...)
				b.RandomFile("file", size)
				var receivers []*process
				for _, target := range targets {
					receivers = append(receivers, target.StartTarget("--sap", "7", "--once", target.Name))
				}
				shared := b.capture(first, "to-R2")

				started := time.Now()
				sender := origin.Run("st-origin", "--to", "10.0.3.2:7", "--to", "10.0.4.2:7", "--to", "10.0.5.2:7", "--rate", "40M", "file")
				b.awaitStream(first, 3)
				// 3799.4 packets/s of 1316 bytes, and their headers.
				want := map[string]uint64{"native": 40_668_778, "ip": 41_276_682}[encap]
				if link := b.link(first, "to-R2"); uint64(link.Reserved) != want || link.Ingress != path.ingress {
					t.Errorf("the shared link is %+v, want %d bit/s reserved", link, want)
				}
				sender.Expect(0, "10.0.5.2:7 accepted", "sent 20000000 bytes")
				if took := time.Since(started); took < 3900*time.Millisecond {
					t.Errorf("it took %v, which is faster than the reservation", took)
				}
				for _, receiver := range receivers {
					receiver.Expect(0, "complete")
				}
				b.SameFiles("file", "T1", "T2", "T3")
				b.awaitEmpty()

				copies := 0
				for _, f := range shared.await("the DISCONNECT", isDisconnect) {
					if f.inIP != (encap == "ip") {
						t.Fatalf("a packet took the other carrier: %+v", f.ST)
					}
					if f.Control == nil {
						copies++
					}
				}
				if copies != packets {
					t.Errorf("the shared link carried %d data packets for %d sent", copies, packets)
				}
				if device, err := second.Netlink().LinkByName("st0"); err == nil {
					if viaTUN := device.Attrs().Statistics.TxPackets; (viaTUN >= packets) != (path == byTUN) {
						t.Errorf("%d packets came through the TUN device", viaTUN)
					}
				}
			})
		}
	}
}

func TestAutoFindsWhatCrossesAWireAndABridge(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "R")
	bridge := b.LAN("lan", "10.0.9.0/24", map[string]byte{"R": 1, "T": 2})
	hosts[0].Via("10.0.1.2", 0, "default")
	for _, h := range []*host{hosts[0], hosts[1], b.Host("T")} {
		h.StartAgent("--link", "*")
	}
	// The bridge drops native ST only where the kernel has br_netfilter.
	overBridge := "native"
	b.Must(bridge.Do(func() error {
		if on, _ := os.ReadFile("/proc/sys/net/bridge/bridge-nf-call-iptables"); string(on) == "1\n" {
			overBridge = "ip"
		}
		return nil
	}))
	b.RandomFile("file", 1_000_000)
	receiver := b.Host("T").StartTarget("--sap", "7", "--once", "copy")
	sender, pipe := b.pipeTo(hosts[0], "--to", "10.0.9.2:7", "--rate", "40M")
	if s := b.awaitStream(hosts[1], 1); s.PreviousHop.Carrier != "native" || s.NextHops[0].Carrier != overBridge {
		t.Errorf("the router's hops are %+v and %+v", s.PreviousHop, s.NextHops)
	}
	must(pipe.Write(must(os.ReadFile(b.Path("file")))))
	b.Must(pipe.Close())
	sender.Expect(0)
	receiver.Expect(0)
	b.SameFiles("file", "copy")
}

// plainPath is O --- P1 --- P2 --- T, where P1 and P2 route IP and run no agent.
func (b *bed) plainPath() (origin, target *host) {
	hosts := b.chain("O", "P1", "P2", "T")
	for _, router := range hosts[1:3] {
		b.Must(router.Sysctl("net.ipv4.ip_forward", "1"))
	}
	return hosts[0], hosts[3]
}

func TestAPeerIsReachedAcrossPlainIP(t *testing.T) {
	b := newBed(t)
	origin, target := b.plainPath()
	b.Must(b.Host("P1").SetMTU("to-P2", 1000))
	b.Must(b.Host("P2").SetMTU("to-P1", 1000))
	origin.StartAgent("--peer", "10.0.3.2")
	target.StartAgent("--peer", "10.0.1.1", "--link", "to-*")
	b.RandomFile("file", 3_000_000)
	receiver := target.StartTarget("--sap", "7", "copy")
	inside := b.capture(b.Host("P2"), "to-P1")

	sender, pipe := b.pipeTo(origin, "--to", "10.0.3.2:7", "--rate", "20M")
	sender.Await("accepted: 20 Mbit/s in packets of up to 972 bytes (unreserved")
	if hop := b.awaitStream(origin, 1).NextHops[0]; !hop.Unreserved || hop.Carrier != "ip" {
		t.Errorf("the hop is %+v", hop)
	}
	origin.Run("stctl", "streams").Expect(0, "unreserved")
	origin.Run("stctl", "links").Expect(0, "unreserved")
	must(pipe.Write(must(os.ReadFile(b.Path("file")))))
	b.Must(pipe.Close())
	sender.Expect(0)
	receiver.Await("complete")
	b.SameFiles("file", "copy")
	bytes := 0
	for _, f := range inside.await("the DISCONNECT", isDisconnect) {
		if f.Control == nil && f.inIP {
			bytes += len(f.LayerPayload())
		}
	}
	if bytes != 3_000_000 {
		t.Errorf("%d bytes crossed in unfragmented protocol 5", bytes)
	}

	origin.Run("st-origin", "--to", "10.0.3.2:7", "--rate", "1M", "--size", "1316", "file").Expect(1, "CantGetResrc", "at most 972 bytes")
	b.awaitEmpty()
}

func TestAPeerRelaysToItsRoutesAndAStrangerIsNamed(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "P", "R", "T")
	b.Must(hosts[1].Sysctl("net.ipv4.ip_forward", "1"))
	b.Must(hosts[2].SetMTU("to-T", 700))
	// O knows R by its far address, from which R would not speak of its own accord.
	hosts[0].StartAgent("--peer", "10.0.3.1,route=10.0.3.0/24")
	startAgents("", hosts[2], hosts[3])
	b.RandomFile("file", 100_000)
	receiver := hosts[3].StartTarget("--sap", "7", "--once", "copy")
	sender := hosts[0].Run("st-origin", "--to", "10.0.3.2:7", "--rate", "8M", "file")
	hosts[2].Agent.Await("add --peer 10.0.1.1")
	sender.Stop(syscall.SIGINT, 1)

	hosts[2].Agent.Stop(syscall.SIGTERM, 0)
	hosts[2].StartAgent("--link", "to-T", "--peer", "10.0.1.1")
	hosts[0].Run("st-origin", "--to", "10.0.3.2:7", "--rate", "8M", "file").Expect(0, "8 Mbit/s in packets of up to 692 bytes")
	receiver.Expect(0)
	b.SameFiles("file", "copy")
}

// silentNextHop returns how long st-origin takes to name a next hop that runs
// no agent, when that is the given number of agents away.
func silentNextHop(t testing.TB, agents int) time.Duration {
	b := newBed(t)
	hosts := b.chain([]string{"O", "R", "P", "T"}[2-agents:]...)
	startAgents("", hosts[:agents]...)
	started := time.Now()
	hosts[0].Run("st-origin", "--to", fmt.Sprintf("10.0.%d.2:7", agents+1), "--rate", "1M", "/dev/null").
		Expect(1, "RetransTimeout", fmt.Sprintf("next hop 10.0.%d.2 is silent", agents), "--peer")
	took := time.Since(started)
	b.awaitEmpty()
	return took
}

func TestANextHopWithoutAnAgentIsNamed(t *testing.T) {
	for _, agents := range []int{1, 2} {
		t.Run(fmt.Sprint(agents), func(t *testing.T) {
			t.Parallel()
			silentNextHop(t, agents)
		})
	}
}

func TestOneRefusedTargetDoesNotStopTheOthers(t *testing.T) {
	b := newBed(t)
	origin, _, second, targets := b.tree()
	second.StartAgent("--link", "to-*,rate=100M", "--link", "to-T3,rate=1M")
	startAgents("rate=100M", origin, b.Host("R1"), targets[0], targets[1], targets[2])
	b.RandomFile("file", 500_000)
	receiver := targets[0].StartTarget("--sap", "7", "--once", "copy")
	slow := targets[2].StartTarget("--sap", "7", "--once", "slow")
	origin.Run("st-origin", "file", "--rate", "20M", "--to", "10.0.3.2:7", "--to", "10.0.4.2:7", "--to", "10.0.5.2:7", "--to", "172.16.0.1:7").Expect(1,
		"10.0.3.2:7 accepted",
		"10.0.4.2:7 refused: SAPUnknown (no program is listening on that SAP), from agent 10.0.4.2",
		"10.0.5.2:7 refused: CantGetResrc (there is not enough capacity for the stream), from agent 10.0.2.2",
		"172.16.0.1:7 refused: RouteInconsist",
		"sent 500000 bytes in 380 packets to 1 target")
	receiver.Expect(0)
	b.SameFiles("file", "copy")

	b.RandomFile("small", 60_000)
	origin.Run("st-origin", "small", "--rate", "20M", "--min-rate", "500k", "--to", "10.0.5.2:7").Expect(0, "accepted: 933.8 kbit/s")
	slow.Expect(0)
	b.SameFiles("small", "slow")
	b.awaitEmpty()
}

func TestAShortTransferIsNeverPassedOffAsWhole(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "P", "T")
	b.Must(hosts[1].Sysctl("net.ipv4.ip_forward", "1"))
	hosts[0].StartAgent("--peer", "10.0.2.2")
	hosts[2].StartAgent("--peer", "10.0.1.1")
	dropped := b.firewall(hosts[1], "inet", "ip length 1344 numgen inc mod 100 == 50")
	b.RandomFile("file", 131_600)
	receiver := hosts[2].StartTarget("--sap", "7", "--once", "copy")
	hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "10M", "file").Expect(0)
	receiver.Expect(1, "incomplete: 130284 of 131600 bytes arrived (99 of 100 packets)")
	if dropped() != 1 {
		t.Errorf("the firewall dropped %d packets", dropped())
	}
}

func TestDataThatTheDisconnectOvertakesStillArrives(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	startAgents("encap=native", hosts...)
	// Data waits in a slow queue, which control passes by.
	b.tc(hosts[0], "qdisc add dev to-R root handle 1: htb",
		"class add dev to-R parent 1: classid 1:1 htb rate 4mbit",
		"filter add dev to-R parent 1: protocol ip u32 match u16 0x0400 0x0400 at 2 flowid 1:1")
	b.RandomFile("file", 131_600)
	wire := b.capture(hosts[1], "to-O")
	receiver := hosts[2].StartTarget("--sap", "7", "--once", "copy")
	hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "100M", "file").Expect(0)
	receiver.Expect(0, "complete")
	b.SameFiles("file", "copy")
	overtaken, disconnected := 0, false
	for _, f := range wire.await("the DISCONNECT", isDisconnect) {
		if disconnected = disconnected || isDisconnect(f); disconnected && f.Control == nil {
			overtaken++
		}
	}
	if overtaken == 0 {
		t.Error("the DISCONNECT overtook nothing")
	}
}

func TestADeadProgramEndsItsStreamWithApplAbort(t *testing.T) {
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	startAgents("rate=10M", hosts...)
	// At this rate, what st-origin has already written would last for minutes.
	b.RandomFile("file", 1_000_000)
	for _, victim := range []int{0, 1} {
		programs := [2]*process{1: hosts[2].StartTarget("--sap", "7", "--once", "copy")}
		programs[0] = hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "1k", "file")
		b.awaitStream(hosts[0], 1)
		programs[victim].Stop(syscall.SIGKILL, 128+9)
		programs[1-victim].Expect(1, "ApplAbort")
		b.awaitEmpty()
	}
}

func TestATargetServesOneStreamAtATime(t *testing.T) {
	b := newBed(t)
	h := b.Host("H")
	h.StartAgent()
	b.Must(os.WriteFile(b.Path("out"), []byte("kept until a stream comes"), 0o600))
	receiver := h.StartTarget("--sap", "7", "out")
	if b.fileSize("out") == 0 {
		t.Error("the output was emptied before any stream came")
	}
	h.Run("st-target", "--sap", "7").Expect(1, "another program is listening on SAP 7")
	for _, word := range []string{"one", "two"} {
		sender, pipe := b.pipeTo(h, "--to", "127.0.0.1:7", "--rate", "1M")
		must(io.WriteString(pipe, word))
		b.Eventually("less than a packet arrives from an open pipe", func() bool {
			return strings.HasSuffix(string(must(os.ReadFile(b.Path("out")))), word)
		})
		if word == "two" {
			h.Run("st-origin", "--to", "127.0.0.1:7", "--rate", "1M", "/dev/null").Expect(1, "AccessDenied", "busy with another stream")
		}
		b.Must(pipe.Close())
		sender.Expect(0)
	}
	b.Eventually("both are complete", func() bool { return strings.Count(receiver.Output(), "complete") == 2 })
	receiver.Stop(syscall.SIGTERM, 0)
	if got := string(must(os.ReadFile(b.Path("out")))); got != "onetwo" {
		t.Errorf("the output is %q", got)
	}
}
