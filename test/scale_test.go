package test

import (
	"cmp"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/client"
)

// dialers keeps within the backlog of the agent's socket.
const dialers = 256

var voice = flowspec.Request{Rate: 64_000, Size: 160}

var buildAudience = sync.OnceValue(func() error {
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-o", binaries+"/", "./audience").CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, out)
	}
	return nil
})

// audience listens on the SAPs from 1, and says when each of so many streams has
// brought its own name.
func (b *bed) audience(h *host, saps, streams int) *process {
	b.Must(buildAudience())
	p := h.Run(filepath.Join(binaries, "audience"), "-saps", strconv.Itoa(saps), "-streams", strconv.Itoa(streams))
	p.Await("listening")
	return p
}

// open returns once every target has accepted. Any goroutine may call it.
func (b *bed) open(h *host, request flowspec.Request, targets ...client.Target) (*client.Stream, error) {
	stream, err := h.Open(b.ctx, client.Options{Targets: targets, Request: request})
	if err != nil {
		return nil, err
	}
	b.t.Cleanup(stream.Abort)
	accepted, err := stream.Wait(b.ctx)
	for err == nil && len(accepted) < len(targets) {
		var event client.Event
		if event, err = stream.Event(b.ctx); event.Kind == client.Refused {
			err = fmt.Errorf("%d of %d targets accepted: %v %v", len(accepted), len(targets), event.Target, event)
		}
	}
	return stream, err
}

// cpuTime is what all of a process's threads have used. /proc counts in ticks,
// which are too coarse.
func cpuTime(p *process) time.Duration {
	const schedulerClock = 2 // as in clock_getcpuclockid
	var used unix.Timespec
	if err := unix.ClockGettime(int32(^p.Pid()<<3|schedulerClock), &used); err != nil {
		panic(err)
	}
	return time.Duration(used.Nano())
}

func peakMegabytes(p *process) float64 {
	found := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", p.Pid()))))
	return must(strconv.ParseFloat(string(found[1]), 64)) * 1024 / 1e6
}

// crowd is many streams through one router.
type crowd struct {
	*bed
	router   *host
	audience *process
	streams  []*client.Stream
	// setup is the time until all were accepted, and work the router's CPU time for that.
	setup, work time.Duration
}

func openCrowd(t testing.TB, count int) *crowd {
	b := newBed(t)
	hosts := b.chain("O", "R", "T")
	startAgents("rate=10G", hosts...)
	return b.crowd(hosts, voice, count)
}

// crowd opens streams along a chain of three hosts that run agents.
func (b *bed) crowd(hosts []*host, request flowspec.Request, count int) *crowd {
	c := &crowd{bed: b, router: hosts[1], audience: b.audience(hosts[2], 1, count), streams: make([]*client.Stream, count)}
	target := must(client.ParseTarget("10.0.2.2:1"))

	started, before := time.Now(), cpuTime(c.router.Agent)
	var errs [dialers]error
	var group sync.WaitGroup
	for dialer := range dialers {
		group.Go(func() {
			for i := dialer; i < count && errs[dialer] == nil; i += dialers {
				c.streams[i], errs[dialer] = b.open(hosts[0], request, target)
			}
		})
	}
	group.Wait()
	c.setup, c.work = time.Since(started), cpuTime(c.router.Agent)-before
	b.Must(cmp.Or(errs[:]...))
	return c
}

// finish shows that every stream works, and that they leave nothing.
func (c *crowd) finish() {
	if got := len(c.bed.streams(c.router)); got != len(c.streams) {
		c.t.Errorf("the router has %d of %d streams", got, len(c.streams))
	}
	for _, stream := range c.streams {
		c.Must(stream.Send(c.ctx, []byte(stream.Name())))
		// Waiting for the packet to leave keeps them from piling up in a queue.
		must(stream.Status(c.ctx))
	}
	c.audience.Await("all have received")
	for _, stream := range c.streams {
		stream.Abort()
	}
	c.awaitEmpty()
}

func TestHundredsOfStreamsShareARouter(t *testing.T) { openCrowd(t, 300).finish() }

func BenchmarkManyStreams(b *testing.B) {
	few := openCrowd(b, 1000)
	few.finish()
	many := openCrowd(b, 10_000)
	within(b, "10,000 streams are set up in", many.setup, 5*time.Second)

	const watched = 5 * time.Second
	before := cpuTime(many.router.Agent)
	time.Sleep(watched)
	idle := 100 * (cpuTime(many.router.Agent) - before).Seconds() / watched.Seconds()
	// This is read before finish has the router list every stream.
	memory, growth := peakMegabytes(many.router.Agent), many.work.Seconds()/few.work.Seconds()
	fmt.Printf("the router peaks at %.0f MB, and then uses %.2f%% of a core\n", memory, idle)
	fmt.Printf("its CPU time is %.3f s for 1,000 streams and %.3f s for 10,000: %.1f times as much\n", few.work.Seconds(), many.work.Seconds(), growth)
	if memory >= 100 || idle >= 2 || growth > 20 {
		b.Errorf("the limits are 100 MB, 2%% and 20 times")
	}
	many.finish()
}

// fanOut sends one stream through a router to SAPs on four hosts, and returns
// how long it took until all had accepted, and then until all had a packet.
func fanOut(t testing.TB, count int) (setup, delivery time.Duration) {
	const hosts = 4
	b := newBed(t)
	path := b.chain("O", "R")
	path[0].Via("10.0.1.2", 0, "default")
	var targets []client.Target
	for i := range hosts {
		b.Wire(2+i, path[1], b.Host(fmt.Sprintf("T%d", i+1)))
		for sap := range count / hosts {
			targets = append(targets, client.Target{Address: netip.AddrFrom4([4]byte{10, 0, byte(2 + i), 2}), SAP: uint16(sap + 1)})
		}
	}
	startAgents("rate=10M", b.Hosts...)
	var audiences []*process
	for _, h := range b.Hosts[len(path):] {
		audiences = append(audiences, b.audience(h, count/hosts, count/hosts))
	}

	started := time.Now()
	stream, err := b.open(path[0], voice, targets...)
	b.Must(err)
	setup = time.Since(started)
	b.Must(stream.Send(b.ctx, []byte(stream.Name())))
	for _, audience := range audiences {
		audience.Await("all have received")
	}
	delivery = time.Since(started) - setup
	if s := b.awaitStream(path[1], count); len(s.NextHops) != hosts || s.Packets != 1 {
		t.Errorf("the router got %d packets, for %d next hops", s.Packets, len(s.NextHops))
	}
	b.Must(stream.Close(b.ctx))
	b.awaitEmpty()
	return setup, delivery
}

func TestOneStreamReachesHundredsOfTargets(t *testing.T) { fanOut(t, 200) }

func BenchmarkManyTargets(b *testing.B) {
	setup, delivery := fanOut(b, 1000)
	fmt.Printf("1,000 targets accept one stream in %.3f s, and all have its first packet %.3f s later\n", setup.Seconds(), delivery.Seconds())
}
