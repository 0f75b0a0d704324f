package yoid

import (
	"bytes"
	"flag"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
)

var (
	mapMembers = flag.Int("members", sim.SurveyMembers, "how many members BenchmarkSimulatedMap has")
	mapMinutes = flag.Int("minutes", 7, "for how many simulated minutes it optimizes")
	mapSeed    = flag.Uint64("map", sim.SurveySeed, "the seed of its map and its run")
	mapFrame   = flag.Int("frame", 8900, "the bytes in each frame of its stream; smaller ones take more CPU")
)

// BenchmarkSimulatedMap prints rows of the table that compares the overlays on one delay map.
// Run it with -benchtime 1x. The second row's control traffic is that during the optimization.
func BenchmarkSimulatedMap(b *testing.B) {
	const streamRate = 1_000_000
	for b.Loop() {
		w, before := newWorld(b, *mapSeed, 1), sim.Survey{Name: "Yoid, before optimization"}
		w.Use(sim.NewMap(*mapSeed, *mapMembers))
		w.grow(*mapMembers, Config{MaxDatagram: max(defaultDatagram, *mapFrame+frameOverhead)})
		before.Join = w.settle(10 * time.Minute)
		before.MeanRate, before.MostRate = w.Traffic(w.members, time.Minute)
		w.surveyTree(&before)
		fmt.Println(sim.SurveyHeading)
		fmt.Println(before)

		after := sim.Survey{Name: fmt.Sprintf("Yoid, after %d min of optimization", *mapMinutes), Join: before.Join}
		load := w.runUnderLoad(streamRate, *mapFrame, time.Duration(*mapMinutes)*time.Minute)
		after.MeanRate, after.MostRate = load.meanRate, load.mostRate
		w.awaitCalm()
		w.surveyTree(&after)
		fmt.Println(after)
		fmt.Printf("\nThe highest control rate of any member was %.1f kbit/s over a minute, and %.1f over %v. %.3f%% of the frames were delivered.\n",
			load.minuteRate/1000, load.stepRate/1000, loadStep, 100*load.delivered)

		if after.Link > before.Link/2 || after.Delay >= before.Delay || after.Stretch >= before.Stretch {
			b.Error("optimization should at least halve the mean delay of a link, and lower the stretch")
		}
		if load.minuteRate >= streamRate/10 {
			b.Error("every member's control traffic should stay under 10% of the stream, minute by minute")
		}
	}
}

// awaitCalm lets the changes that are under way finish. No more start while nothing pays for them.
func (w *world) awaitCalm() {
	w.t.Helper()
	for _, h := range w.members {
		nodeOf(h).credit = 0
	}
	w.settle(5 * time.Minute)
}

// surveyTree costs the group one member.
func (w *world) surveyTree(s *sim.Survey) {
	w.t.Helper()
	var err error
	s.Reach, err = w.Sample(w.members, 3*time.Second)
	w.must(err)
	w.crash(sim.Busiest(w.members))
	s.Repair = w.settle(5 * time.Minute)
}

const loadStep = 10 * time.Second

// loadFigures has rates of all that a member sends but the stream, in bits per second with all headers.
// minuteRate is the highest over any minute, and stepRate over one loadStep. delivered is a share of the frames that were due.
type loadFigures struct{ meanRate, mostRate, minuteRate, stepRate, delivered float64 }

// runUnderLoad has the first member multicast datagrams, whose payloads make up the rate.
func (w *world) runUnderLoad(rate, frameSize int, d time.Duration) (f loadFigures) {
	marker, data := []byte("the stream"), make([]int, w.members[len(w.members)-1].Number+1)
	w.Watch = func(from *sim.Host, _ netip.AddrPort, packet []byte) bool {
		if bytes.HasSuffix(packet, marker) {
			data[from.Number] += len(packet) + ipAndUDP
		}
		return true
	}
	w.Forgetful = true
	defer func() { w.Watch, w.Forgetful = nil, false }()

	gap, payload := time.Duration(frameSize*8)*time.Second/time.Duration(rate), append(make([]byte, frameSize-len(marker)), marker...)
	frames, delivered := int(d/gap), w.deliveredInAll()
	var send func(left int)
	send = func(left int) {
		if w.must(w.send(w.members[0], Frame{Payload: payload})); left > 1 {
			w.After(gap, func() { send(left - 1) })
		}
	}
	// sent has each member's total of control bytes at each step.
	sent := make([][]int, len(w.members))
	note := func() {
		for i, h := range w.members {
			sent[i] = append(sent[i], h.SentBytes-data[h.Number])
		}
	}
	note()
	send(frames)
	for range d / loadStep {
		w.Run(loadStep)
		note()
	}
	for _, totals := range sent {
		f.meanRate, f.mostRate = f.meanRate+peakRate(totals, d)/float64(len(sent)), max(f.mostRate, peakRate(totals, d))
		f.minuteRate, f.stepRate = max(f.minuteRate, peakRate(totals, time.Minute)), max(f.stepRate, peakRate(totals, loadStep))
	}
	w.Run(3 * time.Second)
	f.delivered = float64(w.deliveredInAll()-delivered) / float64(frames*(len(w.members)-1))
	return f
}

func (w *world) deliveredInAll() (frames uint64) {
	for _, h := range w.members {
		frames += nodeOf(h).tally.Delivered
	}
	return frames
}

// peakRate is the highest over any window, in bits per second.
func peakRate(totals []int, window time.Duration) (most float64) {
	for from, total := range totals[window/loadStep:] {
		most = max(most, float64(total-totals[from])*8/window.Seconds())
	}
	return most
}
