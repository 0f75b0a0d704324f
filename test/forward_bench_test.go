package test

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/scmp"
)

// The method is described in docs/performance.md.

const (
	floodTime = 1500 * time.Millisecond
	rounds    = 3
)

// router is one way to forward from G through R to S, ready to be measured.
type router struct {
	name string
	// floor is the least ratio to the kernel that will do, at 160 bytes.
	floor   float64
	measure func() float64
	rates   []float64
}

func BenchmarkForwarding(b *testing.B) {
	needTUN(b)
	for _, size := range []int{160, 1316} {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			routers := []*router{{name: "kernel IPv4", measure: kernelRouter(b, size)}}
			for _, ingress := range []string{"tun", "socket"} {
				for _, carrier := range []string{"native", "ip"} {
					floor := map[string]float64{"tun": 0.4, "socket": 0.7}[ingress]
					routers = append(routers, &router{name: carrier + " by " + ingress, floor: floor, measure: stRouter(b, size, carrier, ingress)})
				}
			}
			// Taking turns spreads the machine's moods evenly.
			for range rounds {
				for _, r := range routers {
					r.rates = append(r.rates, r.measure())
				}
			}
			for _, r := range routers {
				rate := median(r.rates)
				ratio := rate / median(routers[0].rates)
				fmt.Printf("%4d bytes  %-17s %9.0f packets/s  %.2f x kernel\n", size, r.name, rate, ratio)
				if size == 160 && ratio < r.floor {
					b.Errorf("%s reaches %.2f times the kernel, not %.1f", r.name, ratio, r.floor)
				}
			}
		})
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// kernelRouter runs no agent. Its packets are those of protocol 5, addressed to S.
func kernelRouter(t testing.TB, size int) func() float64 {
	b := newBed(t)
	hosts := b.chain("G", "R", "S")
	b.Must(hosts[1].Sysctl("net.ipv4.ip_forward", "1"))
	in := b.injector(hosts[0], hosts[1])
	return b.flood(in, in.ip("10.0.1.1", "10.0.2.2"), 4, size)
}

// stRouter sets up a real stream, whose packets the generator then imitates.
func stRouter(t testing.TB, size int, carrier, ingress string) func() float64 {
	b := newBed(t)
	hosts := b.chain("G", "R", "S")
	startAgents("ingress=socket,encap="+carrier, hosts[0], hosts[2])
	startAgents("rate=200G,ingress="+ingress+",encap="+carrier, hosts[1])
	hosts[2].StartTarget("--sap", "7", os.DevNull)
	b.pipeTo(hosts[0], "--to", "10.0.2.2:7", "--rate", "100G", "--size", strconv.Itoa(size), "--recovery", "60s")
	hid := b.awaitStream(hosts[1], 1).PreviousHop.HID
	in := b.injector(hosts[0], hosts[1])
	path := in.native()
	if carrier == "ip" {
		path = in.ip("10.0.1.1", "10.0.1.2")
	}
	return b.flood(in, path, hid, size)
}

// flood returns a function that sends as fast as one core can, and gives the
// rate at which packets reach S. S discards them as they arrive.
func (b *bed) flood(in *injector, path *encap.Path, hid uint16, size int) func() float64 {
	sink := b.Host("S")
	b.tc(sink, "qdisc add dev to-R clsact")
	const dropLongFrames = "4,128 0 0 0,53 0 1 180,6 0 0 2,6 0 0 0"
	sink.Run(labtest.NeedProgram(b.t, "tc"), "filter", "add", "dev", "to-R", "ingress", "bpf", "da", "bytecode", dropLongFrames).Expect(0)
	arrived := func() uint64 { return must(sink.Netlink().LinkByName("to-R")).Attrs().Statistics.RxPackets }
	packet := append(scmp.Header{HID: hid}.Append(nil, size), make([]byte, size)...)
	send := func(d time.Duration) {
		for end := time.Now().Add(d); time.Now().Before(end); in.writer.Flush() {
			for range 64 {
				in.writer.Add(path, nil, packet, &in.failures)
			}
		}
	}
	return func() float64 {
		send(floodTime / 5)
		before, started := arrived(), time.Now()
		send(floodTime)
		return float64(arrived()-before) / time.Since(started).Seconds()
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
