package test

import (
	"encoding/binary"
	"fmt"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/scmp"
)

// The method is described in docs/performance.md.

// arrangement is one way to forward through an agent.
type arrangement struct {
	path             dataPath
	carrier          string
	outputs, streams int
	htb              bool
}

func (a arrangement) String() string {
	name := a.path.name
	if a.carrier == "ip" {
		name += ", protocol 5"
	}
	if a.outputs > 1 {
		name += fmt.Sprintf(", %d outputs", a.outputs)
	}
	if a.streams > 1 {
		name += ", 10,000 streams"
	}
	if a.htb {
		name += ", HTB"
	}
	return name
}

// goals are the least ratios to the kernel that will do, at 160 bytes.
var goals = map[string]float64{
	"eBPF": 1.1, "eBPF, 8 outputs": 3.0, "socket": 0.8, "socket, 8 outputs": 1.4, "TUN": 0.45, "TUN, 8 outputs": 1.1,
	"socket, protocol 5": 0.7, "TUN, protocol 5": 0.4,
}

// manyStreamsGoal is the least share of one stream's rate that 10,000 must reach.
const manyStreamsGoal = 0.8

func arrangements() (all []arrangement) {
	for _, path := range []dataPath{byKernel, bySocket, byTUN} {
		for _, htb := range []bool{false, true} {
			all = append(all, arrangement{path, "native", 1, 1, htb}, arrangement{path, "native", 8, 1, htb}, arrangement{path, "native", 1, 10_000, htb})
			if !htb {
				all = append(all, arrangement{path, "ip", 1, 1, htb})
			}
		}
	}
	return all
}

// BenchmarkForwarding prints the rows of the tables in docs/performance.md.
func BenchmarkForwarding(b *testing.B) {
	for _, size := range []int{160, 1316} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			kernel, ratios := kernelRouter(b, size), map[string]float64{}
			row := func(name string, build func(testing.TB) *generator) {
				b.Run(name, func(b *testing.B) {
					goal := goals[name]
					if one, many := strings.CutSuffix(name, ", 10,000 streams"); many {
						goal = manyStreamsGoal * ratios[one]
					}
					if size != 160 {
						goal = 0
					}
					if ratios[name] = compare(name, build(b), kernel, goal); ratios[name] < goal {
						b.Errorf("%s reaches %.2f times the kernel, not %.2f", name, ratios[name], goal)
					}
				})
			}
			row("Kernel IPv4", func(testing.TB) *generator { return kernel })
			row("socat", func(t testing.TB) *generator {
				return relay(t, size, "socat", "-u", "UDP4-RECV:5000,rcvbuf=4194304", "UDP4-SENDTO:10.0.2.2:6000")
			})
			row("srt-live-transmit", func(t testing.TB) *generator {
				return relay(t, size, "srt-live-transmit", "-q", "udp://:5000?rcvbuf=4194304", "udp://10.0.2.2:6000")
			})
			for _, a := range arrangements() {
				row(a.String(), func(t testing.TB) *generator { return a.build(t, size) })
			}
		})
	}
}

// compare prints g's figures, and returns its ratio to the kernel. The two take
// turns, which spreads the machine's moods evenly.
func compare(name string, g, kernel *generator, goal float64) float64 {
	const rounds = 3
	var rates, ratios, costs []float64
	for range rounds {
		rate, cost := g.saturate()
		base := rate
		if g != kernel {
			base, _ = kernel.saturate()
		}
		rates, ratios, costs = append(rates, rate), append(ratios, rate/base), append(costs, cost)
	}
	delays, ratio, verdict := g.delays(median(rates)/2/float64(len(g.sinks))), median(ratios), ""
	if goal > 0 {
		verdict = fmt.Sprintf("%.2f%s", goal, map[bool]string{true: ", **missed**"}[ratio < goal])
	}
	fmt.Printf("| %s | %.0f | %.2f | %s | %.0f | %d | %d |\n", name, median(rates)/1000, ratio, verdict, median(costs),
		delays.percentile(50).Microseconds(), delays.percentile(99).Microseconds())
	return ratio
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

func dataPacket(hid uint16, size int) []byte {
	return append(scmp.Header{HID: hid}.Append(nil, size), make([]byte, size)...)
}

// kernelRouter runs no agent. Its packets are those of protocol 5, addressed to S.
func kernelRouter(t testing.TB, size int) *generator {
	b := newBed(t)
	hosts := b.chain("G", "R", "S")
	b.Must(hosts[1].Sysctl("net.ipv4.ip_forward", "1"))
	in := b.injector(hosts[0], hosts[1])
	return b.generator(in, in.ip("10.0.1.1", "10.0.2.2"), [][]byte{dataPacket(4, size)}, hosts[2])
}

// relay is a program that passes UDP on.
func relay(t testing.TB, size int, program string, args ...string) *generator {
	b := newBed(t)
	hosts := b.chain("G", "R", "S")
	p := hosts[1].Run(labtest.NeedProgram(t, program), args...)
	b.Eventually(program+" listens", func() bool {
		return strings.Contains(string(must(os.ReadFile(fmt.Sprintf("/proc/%d/net/udp", p.Pid())))), ":1388 ")
	})
	// With no checksum, the generator is free to write its timestamp.
	udp := append(binary.BigEndian.AppendUint64(nil, 1<<48|5000<<32|uint64(8+size)<<16), make([]byte, size)...)
	ip := &layers.IPv4{Version: 4, TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: net.IP{10, 0, 1, 1}, DstIP: net.IP{10, 0, 1, 2}}
	packet := gopacket.NewSerializeBuffer()
	b.Must(gopacket.SerializeLayers(packet, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, ip, gopacket.Payload(udp)))
	in := b.injector(hosts[0], hosts[1])
	return b.generator(in, in.native(), [][]byte{packet.Bytes()}, hosts[2])
}

// build sets up real streams, whose packets the generator then imitates.
func (a arrangement) build(t testing.TB, size int) *generator {
	b := newBed(t)
	hosts := b.chain("G", "R", "S")
	hosts[0].Via("10.0.1.2", 0, "default")
	sinks, args := hosts[2:], []string{"--to", "10.0.2.2:7"}
	for i := 1; i < a.outputs; i++ {
		sinks, args = append(sinks, b.Host(fmt.Sprint("S", i))), append(args, "--to", fmt.Sprintf("10.0.%d.2:7", i+2))
		b.Wire(i+2, hosts[1], sinks[i])
	}
	bySocket.start(t, "encap="+a.carrier, append(slices.Clone(sinks), hosts[0])...)
	a.path.start(t, "encap="+a.carrier+map[bool]string{true: ",rate=200G"}[a.htb], hosts[1])
	if a.streams > 1 {
		b.crowd(hosts, flowspec.Request{Rate: 10e6, Size: size, Recovery: time.Minute}, a.streams)
	} else {
		for _, sink := range sinks {
			sink.StartTarget("--sap", "7", os.DevNull)
		}
		b.pipeTo(hosts[0], append(args, "--rate", "100G", "--size", strconv.Itoa(size), "--recovery", "60s")...)
		b.awaitStream(hosts[1], a.outputs)
	}
	var packets [][]byte
	for _, s := range b.streams(hosts[1]) {
		if s.Path != a.path.fastPath || s.NextHops[0].Unreserved == a.htb {
			t.Fatalf("the stream is not forwarded as it should be: %+v", s)
		}
		packets = append(packets, dataPacket(s.PreviousHop.HID, size))
	}
	in := b.injector(hosts[0], hosts[1])
	path := in.native()
	if a.carrier == "ip" {
		path = in.ip("10.0.1.1", "10.0.1.2")
	}
	return b.generator(in, path, packets, sinks...)
}

// gigabit sends so many seconds of a file at 1 Gbit/s from st-origin to st-target,
// and returns the rate. It fails if any is lost.
func gigabit(t testing.TB, path dataPath, seconds int64) flowspec.Rate {
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	path.start(t, "rate=10G", hosts...)
	b.Must(os.WriteFile(b.Path("file"), nil, 0o600))
	b.Must(os.Truncate(b.Path("file"), seconds*1e9/8))
	// Filling the page cache is slower than the stream.
	hosts[0].Run("dd", "if=file", "of="+os.DevNull, "bs=1M").Expect(0)
	receiver := hosts[2].StartTarget("--sap", "7", "--once", os.DevNull)
	sender := hosts[0].Run("st-origin", "--to", "10.0.2.2:7", "--rate", "1G", "--size", "1316", "file")
	sender.Await("accepted")
	started := time.Now()
	receiver.Expect(0, "complete")
	return flowspec.Rate(float64(seconds) * 1e9 / time.Since(started).Seconds())
}

func BenchmarkGigabit(b *testing.B) {
	for _, path := range []dataPath{byKernel, bySocket, byTUN} {
		b.Run(path.name, func(b *testing.B) {
			rate := gigabit(b, path, 10)
			if fmt.Printf("from st-origin to st-target by %s: %v, with no loss\n", path.name, rate); rate < 0.99e9 {
				b.Error("that is not within 1% of 1 Gbit/s")
			}
		})
	}
}

func BenchmarkNamingASilentNextHop(b *testing.B) {
	for _, agents := range []int{1, 2} {
		took := silentNextHop(b, agents)
		fmt.Printf("a silent next hop beyond %d agent(s) is named after %.2f s\n", agents, took.Seconds())
		if took >= 10*time.Second {
			b.Errorf("that is not within 10 s")
		}
	}
}
