package engine_test

import (
	"flag"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

var (
	seedCount = flag.Int("seeds", 400, "how many random runs to make")
	firstSeed = flag.Int("first", 0, "the seed of the first random run")
	onlySeed  = flag.Int("seed", -1, "replay this one run, and print all that happens")
)

// TestRandomRuns puts random networks through a storm, lets them calm down, and
// closes everything. random_checks_test.go has what must hold meanwhile.
func TestRandomRuns(t *testing.T) {
	if *onlySeed >= 0 {
		if err := newRun(uint64(*onlySeed), true).play(); err != nil {
			t.Fatal(err)
		}
		return
	}
	defer debug.SetGCPercent(debug.SetGCPercent(800))
	var next, failures atomic.Int64
	next.Store(int64(*firstSeed))
	end := int64(*firstSeed + *seedCount)
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for seed := next.Add(1) - 1; seed < end && failures.Load() < 10; seed = next.Add(1) - 1 {
				if err := newRun(uint64(seed), false).play(); err != nil {
					failures.Add(1)
					t.Errorf("%v; replay it with -seed %d", err, seed)
				}
			}
		})
	}
	workers.Wait()
}

func TestASeedReplaysExactly(t *testing.T) {
	for seed := range uint64(20) {
		a, b := newRun(seed, false), newRun(seed, false)
		if _, _ = a.play(), b.play(); a.digest != b.digest || a.digest == 0 {
			t.Errorf("seed %d gave %x and then %x", seed, a.digest, b.digest)
		}
	}
}

const (
	stormTime = 12 * time.Second
	// contestEnds is when programs stop asking for room that is not there. Each
	// try may preempt streams on the way to the link that refuses it, so until
	// then some target may always be waiting for a repair.
	contestEnds = stormTime + 30*time.Second
	saps        = 3
)

// run is one seed's world, and the programs in it.
type run struct {
	*world
	verbose bool
	digest  uint64
	// tight networks may lack the capacity for some streams.
	tight, stormy bool
	loss, chaos   float64

	programs []*program
	// offered is the stream that each handle was given for.
	offered map[arrival]engine.Event
	held    []arrival
}

// program is an origin that keeps asking for the targets it wants.
type program struct {
	node    *node
	agent   *engine.Engine
	id      engine.StreamID
	name    scmp.Name
	opening engine.Opening
	wanted  []scmp.Target
	// refusals holds the latest for each target that is not in the stream.
	refusals map[string]scmp.Reason
}

func (p *program) alive() bool { return p.agent != nil && p.node.Engine == p.agent }

func targetID(t scmp.Target) string { return fmt.Sprint(t.Addr, ":", t.SAP[1]) }

func targetIDs(targets []scmp.Target) (ids []string) {
	for _, t := range targets {
		ids = append(ids, targetID(t))
	}
	return ids
}

func pick[T any](r *run, choices ...T) T { return choices[r.rand.IntN(len(choices))] }

func (r *run) chance(p float64) bool { return r.rand.Float64() < p }

func (r *run) within(limit time.Duration) time.Duration {
	return time.Duration(r.rand.Int64N(int64(limit)))
}

func (r *run) logf(format string, args ...any) {
	if r.verbose {
		_, _ = fmt.Fprintf(os.Stdout, "%9.4f "+format+"\n", append([]any{r.Now().Seconds()}, args...)...)
	}
}

func newRun(seed uint64, verbose bool) *run {
	r := &run{world: newWorld(seed), verbose: verbose, stormy: true, offered: map[arrival]engine.Event{}}
	r.tamper, r.onEvent, r.onFlows = r.weather, r.hear, r.checkAlways
	r.tight, r.loss, r.chaos = r.chance(0.4), pick(r, 0, 0.05, 0.2, 0.3), pick(r, 0, 0.05, 0.3)
	count := 3 + r.rand.IntN(5)
	for i := range count {
		if n := r.node(fmt.Sprint("n", i)); i > 0 {
			r.connect(n, r.nodes[r.rand.IntN(i)])
		}
	}
	for range r.rand.IntN(count) {
		members := slices.Clone(r.nodes)
		r.rand.Shuffle(count, func(i, j int) { members[i], members[j] = members[j], members[i] })
		r.connect(members[:min(count, pick(r, 2, 2, 3, 4, 5))]...)
	}
	if seed%8 == 7 {
		r.replaceLinksWithAnOverlay()
	}
	for _, n := range r.nodes {
		r.boot(n, 0)
	}
	r.converge()
	return r
}

func (r *run) replaceLinksWithAnOverlay() {
	r.networks, r.tight = nil, false
	for _, n := range r.nodes {
		n.networks, n.addrs = nil, nil
	}
	clear(r.owner)
	r.connect(r.nodes...)
	r.networks[0].makeOverlay()
}

func (r *run) connect(members ...*node) {
	net := r.network(fmt.Sprint("net", len(r.networks)))
	net.Rate, net.MTU, net.Carrier = 100e6, pick(r, 1500, 1500, 576), pick(r, engine.Auto, engine.Native, engine.IP)
	net.noNative = net.Carrier != engine.Native && r.chance(0.3)
	net.Multicast = r.chance(0.8)
	if r.tight {
		net.Rate = pick[flowspec.Rate](r, 100e3, 200e3, 400e3)
	}
	if len(members) == 2 && r.chance(0.1) {
		net.Peer, net.Carrier, net.pathMTU, net.Multicast = true, engine.IP, 500, false
	}
	for i, n := range members {
		r.attach(n, net, netip.AddrFrom4([4]byte{10, 0, byte(net.ID), byte(1 + i)}))
		r.logf("%s is %v on %+v", n.name, net.addrs[n], net.Link)
	}
}

func (r *run) boot(n *node, hold time.Duration) {
	// So few HIDs make collisions and reuse common.
	n.start(hold, func(engine.Via, uint16) uint16 { return uint16(3+r.rand.IntN(12)) &^ pick[uint16](r, 0, 0, 0, 0xffff) })
	for i := range saps {
		n.Listen(engine.SAP{NextPcol: nextPcol, SAP: sap(i)})
	}
}

// weather loses, repeats and delays packets while the storm lasts.
func (r *run) weather(p *packet) (delays []time.Duration) {
	for _, b := range p.Bytes {
		r.digest = r.digest*31 + uint64(b)
	}
	delays = []time.Duration{latency}
	switch {
	case !r.stormy:
	case r.chance(r.loss):
		delays = nil
	case r.chance(r.chaos):
		delays[0] += r.within(pick(r, 5*time.Millisecond, 100*time.Millisecond, 1500*time.Millisecond))
		if r.chance(0.5) {
			delays = append(delays, latency+r.within(2*time.Second))
		}
	}
	if r.verbose && (p.Op != scmp.Hello || p.Options != 0) {
		name, _ := scmp.Find[scmp.Name](p.Message)
		spec, _ := scmp.Find[scmp.FlowSpec](p.Message)
		r.logf("%s>%v %v/%x #%d %v r%d s%d ref%d lnk%d hid%d size%d %v %v", p.from.name, p.To.Addr, p.Op, p.Options, name.ID, targetIDs(p.Targets()),
			p.RVLId, p.SVLId, p.Reference, p.LnkReference, p.HID, spec.Size(), p.Reason, delays)
	}
	return delays
}

// hear plays the programs' part.
func (r *run) hear(n *node, event engine.Event) {
	r.logf("%s hears %s stream %d handle %d %v %v", n.name, eventNames[event.Kind], event.Stream, event.Handle, event.Target.Addr, event.Reason)
	agent := n.Engine
	later := func(wait time.Duration, do func()) {
		r.After(wait, func() {
			if n.Engine == agent {
				do()
				n.flush()
			}
		})
	}
	if event.Kind == engine.Offered {
		at := arrival{n, event.Handle}
		r.offered[at], r.held = event, append(r.held, at)
		later(r.within(pick(r, time.Millisecond, 200*time.Millisecond)), func() { _ = n.Accept(n.now(), event.Handle, engine.Answer{}) })
	}
	at := slices.IndexFunc(r.programs, func(p *program) bool { return p.agent == agent && p.id == event.Stream })
	if event.Handle != 0 || at < 0 {
		return
	}
	switch p := r.programs[at]; event.Kind {
	case engine.TargetAccepted:
		delete(p.refusals, targetID(event.Target))
	case engine.TargetRefused:
		p.refusals[targetID(event.Target)] = event.Reason
		later(r.within(3*time.Second), func() {
			if i := p.wants(event.Target); i >= 0 && p.alive() && (r.Now() < contestEnds || !r.lacksRoom(event.Reason)) {
				_ = n.Add(n.now(), p.id, p.wanted[i:i+1])
			}
		})
	}
}

func (p *program) wants(t scmp.Target) int {
	return slices.IndexFunc(p.wanted, func(other scmp.Target) bool { return other.Addr == t.Addr && other.SAP == t.SAP })
}

func (r *run) play() (err error) {
	defer func() {
		switch failure := recover().(type) {
		case nil:
		case violation:
			err = fmt.Errorf("at %v: %s", r.Now(), failure)
		default:
			err = fmt.Errorf("at %v: panic: %v\n%s", r.Now(), failure, debug.Stack())
		}
	}()
	r.open()
	for range 5 + r.rand.IntN(40) {
		r.After(r.within(stormTime), func() {
			// Actions come in bursts too, to cross one another in flight.
			for wait := time.Duration(0); wait == 0 || r.chance(0.4); wait += 1 + r.within(6*latency) {
				r.After(wait, r.act)
			}
		})
	}
	r.Run(stormTime + time.Second)
	r.calmDown()
	r.checkCalm()
	for _, p := range r.programs {
		r.close(p)
	}
	r.checkClosed()
	return nil
}

func (r *run) calmDown() {
	r.logf("calm")
	r.stormy = false
	for _, net := range r.networks {
		net.silent = false
		r.setCarrier(net, true)
		for _, n := range net.members {
			// An overlay repairs its own multicast.
			n.deaf = n.deaf && net.Carrier != engine.Overlay
		}
	}
	// Whatever was stopped or crashed has a start scheduled within this time.
	r.Run(6 * time.Second)
	r.converge()
}
