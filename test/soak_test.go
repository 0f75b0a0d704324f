package test

import (
	"context"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/stagent/status"
)

var soakTime = flag.Duration("soak", 0, "run TestSoak for this long")

const (
	// soakPhases each end at rest, with a measurement. The first is the warm-up.
	soakPhases = 4
	// faultTime outlasts the streams' recovery timeout.
	faultTime = 1500 * time.Millisecond
	// heapSlack is for maps and queues that reach their full size late.
	heapSlack = 256 << 10
	// linkSlack is for Yoid's connections, which vary with the shape of the tree and
	// have two goroutines each. A leak of one in each round is three times as much.
	linkSlack = 5

	soakGroup = "239.1.1.1"
)

// soak is this network. V is killed again and again; the others must last.
//
//	    +--- R ---switch--- P     P is a keyed UDP peer of R's.
//	    |    +---switch---+
//	O --+                 +-- T   O exports a group, and T imports it.
//	    +--- V -----------+       O, T and V share a LAN, and three overlays on it.
type soak struct {
	*bed
	o, r, t, p, v *host
	toT, toP      *host
	churn         churn
	// happened counts the faults by name, each once an agent was seen to meet it.
	happened map[string]int
	// counters are each agent's at its last scrape.
	counters map[*host]samples
}

func TestSoak(t *testing.T) {
	if *soakTime == 0 {
		t.Skip("make soak runs it")
	}
	s, began := newSoak(t), time.Now()
	var sizes []map[*host]size
	for phase := 1; phase <= soakPhases; phase++ {
		stop := s.churn.start(s.ctx, s.o)
		for end := began.Add(*soakTime * time.Duration(phase) / soakPhases); ; {
			if s.round(); time.Now().After(end) {
				break
			}
		}
		stop()
		sizes = append(sizes, s.measure(time.Since(began)))
	}
	s.checkWork(time.Since(began))
	for _, h := range s.lasting() {
		was, is := sizes[0][h], sizes[soakPhases-1][h]
		if is.heap > was.heap+heapSlack || is.goroutines > was.goroutines+2*linkSlack || is.descriptors > was.descriptors+linkSlack {
			t.Errorf("%s grew from %v to %v", h.Name, was, is)
		}
		h.Agent.Stop(syscall.SIGTERM, 0)
	}
}

func (s *soak) lasting() []*host { return []*host{s.o, s.r, s.t, s.p} }

func newSoak(t *testing.T) *soak {
	b := newBed(t)
	needTUN(t)
	labtest.NeedProgram(t, "nft")
	s := &soak{bed: b, o: b.Host("O"), r: b.Host("R"), t: b.Host("T"), p: b.Host("P"), v: b.Host("V"), happened: map[string]int{}, counters: map[*host]samples{}}
	s.wire()
	s.o.Run("stctl", "keygen", "key").Expect(0)
	s.Must(os.WriteFile(s.Path("extra.toml"), nil, 0o600))
	const common = "--metrics " + metricsAt + " "
	start(s.o, common+"--config extra.toml --link to-*,rate=100M --export "+soakGroup+",rate=1M"+soakOverlays+
		" --rendezvous delaunay://10.0.9.1:8081/delaunay,heartbeat=400ms --rendezvous yoid://10.0.9.1:7000/yoid,heartbeat=400ms")
	start(s.t, common+"--config extra.toml --link to-*,rate=100M --import "+soakGroup+",from=10.0.1.1"+soakOverlays)
	start(s.r, common+"--link to-O,rate=100M --link to-T,rate=100M --listen-udp 0.0.0.0:1190 --peer 10.0.5.2,key-file=key")
	start(s.p, common+"--peer 10.0.5.1,endpoint=10.0.5.1:1190,key-file=key")
	s.startVictim()
	s.churn.serve(s.bed, s.t, s.p)
	return s
}

const soakOverlays = " --overlay delaunay://10.0.9.1:8081/delaunay,heartbeat=400ms --overlay yoid://10.0.9.1:7000/yoid,heartbeat=400ms" +
	" --overlay hypercube://239.255.0.1:9472/hypercube,heartbeat=400ms"

func (s *soak) startVictim() { start(s.v, "--hold-down 1s --link to-*,rate=100M"+soakOverlays) }

// wire prefers R for one of T's addresses and V for the other. Each is the other's spare.
func (s *soak) wire() {
	s.Wire(1, s.o, s.r)
	s.toT = s.WireThroughSwitch(2, s.r, s.t)
	s.Wire(3, s.o, s.v)
	s.Wire(4, s.v, s.t)
	s.toP = s.WireThroughSwitch(5, s.r, s.p)
	s.LAN("lan", "10.0.9.0/24", map[string]byte{"O": 1, "T": 2, "V": 3})
	for _, h := range []*host{s.o, s.t, s.v} {
		// This tells a hypercube which network its group is on.
		s.ip(h, "route add 239.255.0.0/16 dev lan")
	}
	s.o.Via("10.0.1.2", 10, "10.0.2.0/24", "10.0.5.0/24")
	s.o.Via("10.0.3.2", 20, "10.0.2.0/24")
	s.o.Via("10.0.3.2", 10, "10.0.4.0/24")
	s.o.Via("10.0.1.2", 20, "10.0.4.0/24")
	s.r.Via("10.0.2.2", 0, "10.0.4.0/24")
	s.v.Via("10.0.4.2", 0, "10.0.2.0/24")
	s.t.Via("10.0.2.1", 0, "10.0.1.0/24")
}

// round injects each fault once, while the streams churn.
func (s *soak) round() {
	for _, fault := range []struct {
		name   string
		inject func()
	}{
		{"group joined and left", s.useGroup},
		{"link flapped", s.flap},
		{"packets lost to T", func() { s.lose(s.toT) }},
		{"agent killed", s.kill},
		{"packets lost to P", func() { s.lose(s.toP) }},
		{"reloaded twice", s.reload},
	} {
		fault.inject()
		s.happened[fault.name]++
		s.hold(faultTime)
		for _, h := range s.lasting() {
			s.read(h)
		}
	}
}

// hold lets a fault last. Here the time is the point, and no condition stands for it.
func (s *soak) hold(d time.Duration) {
	ctx, cancel := context.WithTimeout(s.ctx, d)
	defer cancel()
	<-ctx.Done()
}

// read scrapes, and fails if any counter has fallen or gone.
func (s *soak) read(h *host) samples {
	now := s.scrape(h)
	for series, was := range s.counters[h] {
		if strings.Contains(series, "_total") && now[series] < was {
			s.bed.t.Errorf("%s: %s fell from %v to %v", h.Name, series, was, now[series])
		}
	}
	s.counters[h] = now
	return now
}

func (s *soak) awaitSample(h *host, series string, value float64) {
	s.Eventually(fmt.Sprintf("%s has %s at %v", h.Name, series, value), func() bool {
		got, there := s.read(h)[series]
		return there && got == value
	})
}

func (s *soak) useGroup() {
	at := groupAt(soakGroup, 5004)
	member, sender := s.t.Listen(at), s.o.Listen(nil)
	s.Eventually("the group reaches T", func() bool {
		_, err := sender.WriteToUDP([]byte("soak"), at)
		s.Must(err)
		s.Must(member.SetReadDeadline(time.Now().Add(50 * time.Millisecond)))
		_, err = member.Read(make([]byte, 8))
		return err == nil
	})
	s.read(s.t)
	s.Must(member.Close())
	s.Must(sender.Close())
}

func (s *soak) flap() {
	const series = `st_link_up{kind="link",link="to-T"}`
	s.Must(s.toT.SetUp("to-R", false))
	s.awaitSample(s.r, series, 0)
	s.hold(faultTime)
	s.Must(s.toT.SetUp("to-R", true))
	s.awaitSample(s.r, series, 1)
}

func (s *soak) lose(bridge *host) {
	dropped := s.firewall(bridge, "bridge", "numgen inc mod 5 0")
	s.hold(faultTime)
	s.Eventually("packets are lost at "+bridge.Name, func() bool { return dropped() > 0 })
	bridge.Run("nft", "flush", "ruleset").Expect(0)
}

func (s *soak) kill() {
	s.awaitSample(s.o, `st_neighbors{link="to-V",state="up"}`, 1)
	s.v.Agent.Stop(syscall.SIGKILL, 128+int(syscall.SIGKILL))
	s.Eventually("O gives up on V", func() bool { return s.read(s.o)[`st_neighbors{link="to-V",state="up"}`] == 0 })
	s.startVictim()
}

// reload adds an overlay, an export and a peer, and takes them away again.
func (s *soak) reload() {
	const extra = "[[overlay]]\nurl = 'hypercube://239.255.0.2:9474/extra'\nheartbeat = '100ms'\n[[export]]\ngroup = '239.2.2.2'\nrate = '1M'\n[[peer]]\naddress = '10.0.9.77'\n"
	for _, text := range []string{extra, ""} {
		s.Must(os.WriteFile(s.Path("extra.toml"), []byte(text), 0o600))
		for _, h := range []*host{s.o, s.t} {
			s.Must(h.Agent.Signal(syscall.SIGHUP))
		}
		for _, h := range []*host{s.o, s.t} {
			s.Eventually(h.Name+" reloads", func() bool {
				return (s.read(h)[`st_overlay_neighbors{overlay="extra"}`] > 0) == (text == extra)
			})
		}
		s.hold(faultTime / 3)
	}
}

type size struct{ heap, goroutines, descriptors float64 }

func (z size) String() string {
	return fmt.Sprintf("%.0f KiB of live heap, %.0f goroutines, %.0f descriptors", z.heap/1024, z.goroutines, z.descriptors)
}

// measure waits for rest, at which any growth is a leak and not the load of the moment.
func (s *soak) measure(at time.Duration) map[*host]size {
	for _, h := range s.lasting() {
		s.Eventually(h.Name+" is at rest", func() bool {
			// An export keeps its stream while nobody wants it.
			return !slices.ContainsFunc(s.streams(h), func(s status.Stream) bool { return !s.Group.IsValid() || len(s.NextHops)+len(s.Targets) > 0 })
		})
	}
	sizes := map[*host]size{}
	for _, h := range s.lasting() {
		sizes[h] = s.sizeOf(h)
		s.bed.t.Logf("%v: %s has %v, after %.0f streams", at.Round(time.Second), h.Name, sizes[h], s.counters[h]["st_streams_ended_total"])
	}
	return sizes
}

// sizeOf scrapes until the garbage of that has caused a few collections, which
// empty the pools too. It takes the least of each figure, for scrapes add to all three.
func (s *soak) sizeOf(h *host) size {
	const collections = "go_gc_duration_seconds_count"
	first := s.read(h)
	z := size{first["go_memstats_heap_alloc_bytes"], first["go_goroutines"], first["process_open_fds"]}
	s.Eventually(h.Name+" collects its garbage", func() bool {
		now := s.read(h)
		z = size{min(z.heap, now["go_gc_heap_live_bytes"]), min(z.goroutines, now["go_goroutines"]), min(z.descriptors, now["process_open_fds"])}
		if now[collections] == first[collections] {
			z.heap = now["go_memstats_heap_alloc_bytes"]
		}
		return now[collections] >= first[collections]+3
	})
	if z.heap == 0 || z.goroutines == 0 || z.descriptors == 0 {
		s.bed.t.Fatalf("%s does not report its size: %v", h.Name, z)
	}
	return z
}

// checkWork fails a soak that was too idle to prove anything.
func (s *soak) checkWork(length time.Duration) {
	t := s.bed.t
	t.Logf("faults: %v", s.happened)
	t.Logf("%d streams were resumed after a failure", s.churn.resumed.Load())
	if s.churn.resumed.Load() == 0 {
		t.Error("no fault hit a stream")
	}
	// A quarter of what an unbroken network would carry.
	least := int64(length / streamLife * streamsPerWay / 4)
	for i, way := range soakWays {
		w := &s.churn.ways[i]
		t.Logf("%s: %d streams opened, %d delivered, %d packets received", way.name, w.opened.Load(), w.delivered.Load(), w.packets.Load())
		if w.delivered.Load() < least {
			t.Errorf("%s: fewer than %d streams delivered anything", way.name, least)
		}
	}
	for h, series := range map[*host]string{
		s.o: `st_overlay_packets_total{kind="sent",overlay="yoid"}`, s.r: "st_stream_copies_total",
		s.t: `st_gateway_packets_total{role="import"}`, s.p: "st_stream_packets_total",
	} {
		if t.Logf("%s used %.1f s of CPU", h.Name, s.counters[h]["process_cpu_seconds_total"]); s.counters[h].sum(series) == 0 {
			t.Errorf("%s: %s is 0", h.Name, series)
		}
	}
}
