package test

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/lab/labtest"
)

// generator loads a router from one thread. Its sinks discard packets as they arrive.
type generator struct {
	*bed
	in   *injector
	path *encap.Path
	// heads are taken in turn, and the rest of each packet is zeros.
	heads [][]byte
	next  int
	rests [generatorBatch][]byte
	sinks []*host
}

const generatorBatch = 64

func (b *bed) generator(in *injector, path *encap.Path, packets [][]byte, sinks ...*host) *generator {
	const headLen = 8
	g := &generator{bed: b, in: in, path: path, sinks: sinks}
	for _, p := range packets {
		g.heads = append(g.heads, slices.Clone(p[:headLen]))
	}
	for i := range g.rests {
		g.rests[i] = slices.Clone(packets[0][headLen:])
	}
	for _, sink := range sinks {
		b.tc(sink, "qdisc add dev to-R clsact")
		const dropLongFrames = "4,128 0 0 0,53 0 1 180,6 0 0 2,6 0 0 0"
		sink.Run(labtest.NeedProgram(b.t, "tc"), "filter", "add", "dev", "to-R", "ingress", "bpf", "da", "bytecode", dropLongFrames).Expect(0)
	}
	return g
}

// send ends each packet with the time.
func (g *generator) send(count int, now time.Time) {
	for _, rest := range g.rests[:count] {
		binary.BigEndian.PutUint64(rest[len(rest)-8:], uint64(now.UnixNano()))
		g.in.writer.Add(g.path, g.heads[g.next], rest, &g.in.failures)
		g.next = (g.next + 1) % len(g.heads)
	}
	g.in.writer.Flush()
}

func (g *generator) arrived() (total uint64) {
	for _, sink := range g.sinks {
		total += must(sink.Netlink().LinkByName("to-R")).Attrs().Statistics.RxPackets
	}
	return total
}

// saturate sends as fast as it can. It returns the packets that arrive each
// second, and the nanoseconds of CPU time that the whole machine spends on each.
func (g *generator) saturate() (rate, cost float64) {
	flood := func(d time.Duration) {
		for now, end := time.Now(), time.Now().Add(d); now.Before(end); now = time.Now() {
			g.send(generatorBatch, now)
		}
	}
	flood(200 * time.Millisecond)
	before, busy, started := g.arrived(), busyTime(), time.Now()
	flood(800 * time.Millisecond)
	count := float64(g.arrived() - before)
	rate, cost = count/time.Since(started).Seconds(), float64(busyTime()-busy)/count
	g.drain()
	return rate, cost
}

func (g *generator) drain() {
	for count := uint64(0); count != g.arrived(); time.Sleep(10 * time.Millisecond) {
		count = g.arrived()
	}
}

func busyTime() (total time.Duration) {
	const user, nice, system, hardIRQ, softIRQ, tick = 1, 2, 3, 6, 7, 10 * time.Millisecond
	fields := strings.Fields(string(must(os.ReadFile("/proc/stat"))))
	for _, i := range []int{user, nice, system, hardIRQ, softIRQ} {
		total += time.Duration(must(strconv.Atoi(fields[i]))) * tick
	}
	return total
}

// delays sends evenly for a second, and samples how long packets take to reach
// the last sink. The kernel there notes the time, so no reader's waking counts.
func (g *generator) delays(perSecond float64) (r reading) {
	const samples = 2000
	tap := g.tap(uint32(max(1, perSecond/samples)))
	defer func() { g.Must(unix.Close(tap)) }()
	for started, now, sent := time.Now(), time.Now(), 0; now.Sub(started) < time.Second; now = time.Now() {
		if due := min(generatorBatch, int(now.Sub(started).Seconds()*perSecond)-sent); due > 0 {
			g.send(due, now)
			sent += due
		}
	}
	g.drain()
	for frame, control := make([]byte, 2048), make([]byte, 64); ; {
		n, _, _, _, err := unix.Recvmsg(tap, frame, control, unix.MSG_DONTWAIT)
		if err != nil {
			return r
		}
		arrived := (*unix.Timespec)(unsafe.Pointer(&control[unix.CmsgLen(0)]))
		r.delays = append(r.delays, time.Duration(arrived.Nano()-int64(binary.BigEndian.Uint64(frame[n-8:]))))
	}
}

// tap returns a socket that keeps one in so many of the generator's packets.
func (g *generator) tap(oneIn uint32) (fd int) {
	filter := must(bpf.Assemble([]bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtLen},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: 180, SkipTrue: 4},
		bpf.LoadExtension{Num: bpf.ExtRand},
		bpf.ALUOpConstant{Op: bpf.ALUOpMod, Val: oneIn},
		bpf.JumpIf{Cond: bpf.JumpNotEqual, SkipTrue: 1},
		bpf.RetConstant{Val: 2048},
		bpf.RetConstant{},
	}))
	g.Must(g.sinks[len(g.sinks)-1].Do(func() error {
		fd = must(unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0))
		const all = 0x0300 // ETH_P_ALL in network order
		return errors.Join(
			unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: (*unix.SockFilter)(unsafe.Pointer(&filter[0]))}),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: must(net.InterfaceByName("to-R")).Index}),
		)
	}))
	return fd
}
