package engine_test

import (
	"slices"
	"time"
)

// feed is a program that sends without pause. Its packets take time to travel,
// so they meet forwarding tables that have changed since they set out.
type feed struct {
	origin visit
	// audience is who must get the packets that are sent now.
	audience []string
	packets  []*dataPacket
	stopped  bool
}

type dataPacket struct {
	sentAt   time.Duration
	audience []string
	reached  []string
}

const feedInterval = latency / 4

// Packets take turns to overtake control messages and to be overtaken by them.
var dataLatencies = [...]time.Duration{0, 5 * latency}

// send reads: STREAM to TARGET... It starts the feed, or changes its audience.
func (s *script) send(a args) {
	if s.feed != nil {
		s.feed.audience = a.words[2:]
		return
	}
	o := s.streams[a.words[0]]
	s.feed = &feed{origin: visit{o.node, o.id}, audience: a.words[2:]}
	s.sendNext(s.feed)
}

func (s *script) sendNext(f *feed) {
	if f.stopped {
		return
	}
	p := &dataPacket{sentAt: s.Now(), audience: f.audience}
	s.forward(p, f.origin, dataLatencies[len(f.packets)%len(dataLatencies)])
	f.packets = append(f.packets, p)
	s.After(feedInterval, func() { s.sendNext(f) })
}

func (s *script) forward(p *dataPacket, at visit, perHop time.Duration) {
	flow := at.node.flows[at.id]
	for _, handle := range flow.Locals {
		p.reached = append(p.reached, s.nameOf(arrival{at.node, handle}))
	}
	for _, branch := range flow.Branches {
		s.After(perHop, func() {
			for _, to := range s.recipients(at.node, branch.To) {
				if next, ok := to.takes(branch); ok {
					s.forward(p, next, perHop)
				}
			}
		})
	}
}

// noneLost ends the feed a little later. Each packet must have reached all of
// its audience, and nobody twice.
func (s *script) noneLost(args) {
	f := s.feed
	s.Run(10 * latency)
	f.stopped, s.feed = true, nil
	s.Run(50 * latency)
	for _, p := range f.packets {
		slices.Sort(p.reached)
		missed := slices.ContainsFunc(p.audience, func(name string) bool { return !slices.Contains(p.reached, name) })
		if missed || len(slices.Compact(slices.Clone(p.reached))) < len(p.reached) {
			s.fail("the packet sent at %v to %v reached %v", p.sentAt-s.since, p.audience, p.reached)
		}
	}
}
