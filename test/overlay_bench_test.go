package test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"
)

// The method is described in docs/performance.md.

func BenchmarkOverlayRepair(b *testing.B) {
	for _, kind := range []string{"delaunay", "hypercube"} {
		b.Run(kind, func(b *testing.B) {
			a := newSwarm(b, kind, 12).start().watch()
			within(b, kind+": after a relay is killed, the longest gap is", a.kill(a.busiestRelay()), 5*time.Second)
		})
	}
}

// BenchmarkOverlayThroughput prints the rows of its table in docs/performance.md.
func BenchmarkOverlayThroughput(b *testing.B) {
	needTUN(b)
	var plain float64
	for _, kind := range append([]string{"peers"}, slices.Sorted(maps.Keys(overlayURLs))...) {
		b.Run(kind, func(b *testing.B) {
			const size = 1000
			s := newSwarm(b, kind, 12)
			export := fmt.Sprintf("--export %s,rate=100G,size=%d,recovery=60s", channel, size)
			imports := slices.Repeat([]string{"--import " + channel + ",from=10.0.1.1"}, 11)
			copies := 11.0
			if kind == "peers" {
				s.startAsPeers(export, imports[0])
			} else {
				// A member that waits for a core must not be taken for dead.
				s.heartbeat = "1s"
				s.start(append([]string{export}, imports...)...)
			}
			c := s.crossing(kind, size, channelAt, channelAt, s.members[0], s.members[1:]...)
			s.awaitServed(s.members[0], channel, 11)
			load := c.bestLoad(2e3)
			rates := []float64{c.delivered(load), c.delivered(load), c.delivered(load)}
			if slices.Sort(rates); kind == "peers" {
				plain = rates[1]
			} else {
				view := s.overlay(s.members[0])
				copies = float64(view.Copies) / float64(view.Sent)
			}
			delays := c.delays()
			fmt.Printf("| %s | %.0f | %.1f | %.0f | %.2f | %d | %d |\n", kind, copies, rates[1]/1e3, rates[1]*size*8/1e6, rates[1]/plain,
				delays.percentile(50).Microseconds(), delays.percentile(99).Microseconds())
		})
	}
}

// startAsPeers has no overlay: the first member sends a copy to each of the others.
func (s *swarm) startAsPeers(first, others string) {
	for _, h := range s.members[1:] {
		first += fmt.Sprintf(" --peer %[1]s,endpoint=%[1]s:1190", s.address(h))
		start(h, "--listen-udp 1190 --peer 10.0.1.1,endpoint=10.0.1.1:1190 "+others)
	}
	start(s.members[0], "--listen-udp 1190 "+first)
}
