package yoid

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/sim"
)

// What an application sees of a cluster.

func TestMembersOfALANEndWithOneHeadAndOneCopyOfEachFrame(t *testing.T) {
	for _, gap := range []time.Duration{0, 2 * time.Second, 31 * time.Second} {
		for _, elsewhere := range []int{0, 4} {
			t.Run(fmt.Sprintf("%v apart, %d elsewhere", gap, elsewhere), func(t *testing.T) {
				eachLAN(t, func(w *lanWorld) {
					w.grow(elsewhere, Config{})
					for range 2 + w.Rand.IntN(5) {
						w.addOn(theLAN, Config{Fanout: 2 + w.Rand.IntN(2)})
						w.Run(gap)
					}
					head, feet := w.clustered()
					for _, source := range []*sim.Host{w.members[0], head, feet[0]} {
						for _, stream := range []bool{false, true} {
							grouped, linked := w.lanCopies(source, stream)
							w.expect(grouped+linked == 1 && (grouped == 1) == (len(feet) > 1), "%d feet, %d copies by group and %d by link", len(feet), grouped, linked)
						}
					}
				})
			})
		}
	}
}

// lanLife takes a LAN through all that can happen to it gracefully. start is called for
// each source of a feed, and returns what stops the feed and what checks a member.
func (w *lanWorld) lanLife(start func(source *sim.Host) (stop func(), reached func(*sim.Host, int) error)) {
	// The protocol's timers are short, so that frames can be closer than a round trip.
	pace := 200 * time.Millisecond
	c := Config{Heartbeat: pace, Tune: map[string]string{"nack-delay": "20ms", "nack-retry": "300ms", "query-wait": "20s", "dead": "30s", "gap-wait": "2m"}}
	add := func(lan int) {
		c.Fanout = 2 + w.Rand.IntN(3)
		w.addOn(lan, c)
	}
	for range 5 {
		if w.lans++; w.Rand.IntN(2) == 0 {
			add(theLAN)
		} else {
			add(w.lans)
		}
		w.Run(time.Duration(w.Rand.IntN(2)) * pace)
	}
	add(theLAN)
	add(2)
	outside := w.members[len(w.members)-1]
	// A stub loses elections, and so this source never has to leave.
	inside := w.addOn(theLAN, Config{Heartbeat: pace, Tune: c.Tune, Stub: true})
	w.until(time.Minute, "a tree", func() bool {
		roots := slices.DeleteFunc(slices.Clone(w.members), func(h *sim.Host) bool { return len(w.neighborsIn(h, "parent")) > 0 })
		return len(roots) == 1 && lanStateIs(roots[0], "root") || checkTree(w.members) == nil
	})
	first := slices.Clone(w.members)
	stopOutside, fromOutside := start(outside)
	stopInside, fromInside := start(inside)
	settled := func() (head *sim.Host) {
		w.until(2*time.Minute, "a sound tree", func() bool {
			i := slices.IndexFunc(w.members, func(h *sim.Host) bool { return len(w.neighborsIn(h, "foot")) == len(w.onLAN())-1 && h.LAN == theLAN })
			if i >= 0 {
				head = w.members[i]
			}
			return i >= 0 && checkTree(w.members) == nil
		})
		w.Run(time.Duration(w.Rand.Int64N(int64(8 * pace))))
		return head
	}
	for _, step := range "hffnnhn" {
		head := settled()
		feet := slices.DeleteFunc(w.neighborsIn(head, "foot"), func(h *sim.Host) bool { return h == inside })
		switch {
		case step == 'n':
			add(theLAN)
		case step == 'h' && head != inside:
			w.leave(head)
			w.until(2*time.Minute, "the head gone", nodeOf(head).Gone)
		case step == 'f' && len(feet) > 0:
			w.leave(feet[0])
		}
	}
	settled()
	stopOutside()
	stopInside()
	w.Run(20 * time.Second)
	for _, h := range w.members {
		from := map[bool]int{true: 0, false: -1}[slices.Contains(first, h)]
		w.must(fromOutside(h, from))
		w.must(fromInside(h, from))
	}
}

func TestDatagramsAreNotLostAsAClusterFormsChangesAndHandsOver(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		w.lanLife(func(source *sim.Host) (func(), func(*sim.Host, int) error) {
			d := w.drip(source, 3*time.Millisecond)
			return func() { d.stopped = true }, d.reached
		})
	})
}

func TestStreamsLoseAndRepeatNothingOnALossyLANWithASlowFoot(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		w.drop = func(s lanSent) bool { return s.packet.Kind != 0 && w.Rand.IntN(10) == 0 }
		var stall func()
		stall = func() {
			slow := w.onLAN()[w.Rand.IntN(len(w.onLAN()))]
			slow.Unread = highWater
			w.After(700*time.Millisecond, func() { slow.Unread = 0 })
			w.After(2*time.Second, stall)
		}
		w.After(3*time.Second, stall)
		w.lanLife(func(source *sim.Host) (func(), func(*sim.Host, int) error) {
			f := w.startFeed(source, 2000, 25*time.Millisecond)
			return func() { f.stopped = true }, f.reached
		})
	})
}

func TestAFeedReachesTheFeetWithinFiveSecondsOfTheHeadsDeath(t *testing.T) {
	for _, death := range []string{"kill", "crash"} {
		var worst time.Duration
		eachLAN(t, func(w *lanWorld) {
			s := w.scene(Config{Heartbeat: 100 * time.Millisecond}, lanFeet(1+w.Rand.IntN(6))...)
			w.drip(s.root, 10*time.Millisecond)
			w.Run(time.Duration(w.Rand.Int64N(int64(time.Second))))
			map[string]func(*sim.Host){"kill": w.kill, "crash": w.crash}[death](s.head)
			w.Run(10 * time.Millisecond)
			for _, h := range s.feet {
				h.Delivered = nil
			}
			worst = max(worst, 10*time.Millisecond+w.until(4990*time.Millisecond, "frames at every foot", func() bool {
				return !slices.ContainsFunc(s.feet, func(h *sim.Host) bool { return len(h.Delivered) == 0 })
			}))
		})
		t.Logf("after a %s, at worst %v", death, worst)
	}
}

func TestAClusterDissolvesWhenMulticastStopsAndFormsWhenItStarts(t *testing.T) {
	for _, feet := range []int{1, 4} {
		eachLAN(t, func(w *lanWorld) {
			s := w.scene(Config{}, lanFeet(feet)...)
			w.Forgetful = true
			feed := w.drip(s.root, time.Second)
			w.drop = func(s lanSent) bool { return s.grouped }
			w.until(2*time.Minute, "all without a cluster", func() bool {
				return !slices.ContainsFunc(w.members, func(h *sim.Host) bool { return !lanStateIs(h, "clusterless") })
			})
			feed.stopped = true
			w.settle(5 * time.Minute)
			w.Forgetful = false
			w.carries()
			w.drop = nil
			w.clustered()
			w.carries()
		})
	}
}

func TestTwoBusyClustersThatComeToShareALANMergeWithoutLoss(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		c := Config{Heartbeat: 200 * time.Millisecond}
		source := w.add(c)
		for i := range 5 {
			w.addOn(theLAN+i%2, c)
		}
		w.Run(10 * time.Second)
		w.clustered()
		d := w.drip(source, 4*time.Millisecond)
		for _, h := range w.members[1:] {
			h.LAN = theLAN
		}
		w.Run(5 * time.Second)
		d.stopped = true
		w.expect(len(slices.DeleteFunc(w.onLAN(), func(h *sim.Host) bool { return lanStateIs(h, "foot") })) == 1, "there are still two heads")
		w.clustered()
		for _, h := range w.members {
			w.must(d.reached(h, 0))
		}
	})
}

func TestAMemberThatHasHeardOthersIsStableOnlyOnceItHasMoved(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		w.add(Config{})
		for range 4 {
			w.addOn(theLAN, Config{Heartbeat: 100 * time.Millisecond})
		}
		for step := range 8000 {
			if w.Run(time.Millisecond); step == 6000 {
				w.addOn(theLAN, Config{Heartbeat: 100 * time.Millisecond})
			}
			for _, h := range w.onLAN() {
				if !nodeOf(h).othersHeard || h.Node().Status().State != overlay.Stable || nodeOf(h).role == head {
					continue
				}
				above := w.neighborsIn(h, "head")
				w.expect(len(above) == 1 && len(h.Node().Neighbors()) == 1 && slices.Contains(w.neighborsIn(above[0], "foot"), h),
					"%v is stable as %s, with neighbors %v", h.Endpoint, h.Node().Status().Detail, h.Node().Neighbors())
			}
		}
		w.must(checkTree(w.members))
	})
}

func TestAMemberLosesNoDatagramAsItBecomesAFoot(t *testing.T) {
	// The tree starts as a chain of source, head and foot, from the root down.
	for _, order := range []string{"shf", "sfh", "hfs", "fhs", "fsh", "hsf"} {
		eachLAN(t, func(w *lanWorld) {
			hosts := map[rune]*sim.Host{}
			var last *sim.Host
			for _, part := range order {
				h := w.add(Config{Fanout: map[rune]int{'h': 3, 'f': 2, 's': 2}[part], Heartbeat: 200 * time.Millisecond, Tune: map[string]string{"search-first": "24h"}})
				if w.Run(time.Second); last != nil && w.neighborsIn(h, "parent")[0] != last {
					h.Do(func(time.Duration) {
						nodeOf(h).moveTo(&report{Member: nodeOf(last).self}, moveTerms{}, func(outcome) {})
					})
				}
				hosts[part], last = h, h
			}
			w.Run(8 * time.Second)
			drips := []*lanDrip{w.drip(hosts['s'], time.Millisecond), w.drip(hosts['f'], time.Millisecond)}
			w.Run(50 * time.Millisecond)
			hosts['h'].LAN, hosts['f'].LAN = theLAN, theLAN
			hosts['h'].Do(func(time.Duration) { nodeOf(hosts['h']).announceAsHead() })
			w.until(time.Minute, "a settled foot", func() bool { return lanStateIs(hosts['f'], "foot") && checkTree(w.members) == nil })
			drips[0].stopped, drips[1].stopped = true, true
			w.Run(time.Second)
			for _, h := range w.members {
				w.must(drips[0].reached(h, 0))
				w.must(drips[1].reached(h, 0))
			}
		})
	}
}
