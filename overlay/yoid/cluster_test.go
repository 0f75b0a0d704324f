package yoid

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// YTMP 9.1 to 9.8, in the order of its sections.

// lanPuppet is a member of the LAN whose words the test chooses.
type lanPuppet struct{ *sim.Host }

func (w *lanWorld) puppet(c Config) lanPuppet {
	c.NoCluster = true
	h := w.addOn(theLAN, c)
	w.forget(h)
	w.Run(5 * time.Second)
	h.Do(nodeOf(h).Stop)
	return lanPuppet{h}
}

func (p lanPuppet) announce(flags wire.ClusterFlags, change func(*wire.Announce)) {
	p.Do(func(time.Duration) {
		n := nodeOf(p.Host)
		m := n.announcement(0)
		if m.Announce.Flags = flags; change != nil {
			change(m.Announce)
		}
		f := n.compose(wire.ID{}, m)
		f.Delivery, f.DestCode = wire.Multicast, wire.ToAll
		n.sendDatagram(testGroup.Cluster(), 0, &f.Frame)
	})
}

func (w *lanWorld) expectGaps(sent []lanSent, least, most time.Duration) {
	w.t.Helper()
	w.expect(len(sent) > 1, "only %d were sent", len(sent))
	for i := 1; i < len(sent); i++ {
		gap := sent[i].at - sent[i-1].at
		w.expect(gap >= least && gap <= most, "a gap of %v at %v is not from %v to %v", gap, sent[i].at, least, most)
	}
}

func TestALoneMemberPingsWinsAndThenAnnouncesHourly(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		w.record()
		h := w.addOn(theLAN, Config{Tune: map[string]string{"root-period": "1h", "ping": "1h", "dead": "4h", "mesh-links": "0", "query-wait": "1m"}})
		w.settle(15 * time.Second)
		w.Run(3 * time.Hour)
		pings, bids, asHead := w.pingsSeen(), w.announced(h, wire.Electing), w.announced(h, wire.IsHead)
		w.expect(pings[0].at == 0 && pings[0].to == testGroup.Cluster() && netip.MustParsePrefix("239.192.0.0/14").Contains(pings[0].to.Addr()), "the first ping was %+v", pings[0])
		w.expect(len(pings) >= 4 && bids[0].at >= 24*time.Second, "it stood at %v, after %d pings", bids[0].at, len(pings))
		w.expect(len(bids) >= 4 && asHead[0].at-bids[0].at >= 24*time.Second, "it won at %v, after %d bids", asHead[0].at, len(bids))
		w.expectGaps(slices.Concat(pings, bids), 3*time.Second, 6*time.Second)
		w.expectGaps(asHead[:4], 3*time.Second, 6*time.Second)
		w.expectGaps(asHead[3:], 54*time.Minute, 66*time.Minute)
		w.expect(lanStateIs(h, "clusterless") && h.TTL <= 1, "it is %s, with TTL %d", h.Node().Status().Detail, h.TTL)
	})
}

func TestANewcomerWithChildrenShedsThemToBecomeAFoot(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		head, mover := w.addOn(theLAN, Config{Fanout: 9}), w.addOn(2, Config{})
		w.Run(80 * time.Second)
		child := w.add(Config{NoCluster: true})
		w.settle(time.Minute)
		if len(w.neighborsIn(mover, "child")) == 0 {
			child.Do(func(time.Duration) {
				nodeOf(child).moveTo(&report{Member: nodeOf(mover).self}, moveTerms{}, func(outcome) {})
			})
			w.Run(time.Second)
		}
		mover.LAN = theLAN
		w.until(70*time.Minute, "the two meet", func() bool { return lanStateIs(mover, "foot") })
		found, _ := w.clustered()
		w.expect(found == head && len(mover.Node().Neighbors()) == 1, "the foot has neighbors %v", mover.Node().Neighbors())
	})
}

func TestAMemberTakesPartInOneClusterAtMost(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, lanFeet(2)...)
		w.record()
		aloof := w.addOn(theLAN, Config{NoCluster: true})
		others := []*sim.Host{w.addOn(2, Config{}), w.addOn(2, Config{})}
		w.Run(3 * time.Minute)
		w.settle(time.Minute)
		w.expect(lanStateIs(aloof, "clusterless") && len(w.seen(func(s lanSent) bool { return s.grouped && s.from == aloof })) == 0, "NoCluster is not heeded")
		w.expect(len(w.neighborsIn(s.head, "foot")) == 2 && lanStateIs(others[0], "foot") != lanStateIs(others[1], "foot"), "the two LANs do not have a cluster each")
		// A foot that hears two heads follows one.
		rival := w.puppet(Config{Fanout: 1})
		rival.announce(wire.IsHead, nil)
		w.Run(time.Second)
		for _, h := range s.feet {
			w.expect(slices.Equal(w.neighborsIn(h, "head"), []*sim.Host{s.head}) && len(h.Node().Neighbors()) == 1, "a foot has %v", h.Node().Neighbors())
		}
	})
}

func TestAnAssignedHeadNeedsNoElectionAndSetsTheTTL(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		w.addOn(theLAN, Config{Fanout: 9})
		w.addOn(theLAN, Config{Fanout: 9})
		w.clustered()
		w.record()
		assigned, far := w.addOn(2, Config{Head: true, TTL: 2, Fanout: 2}), w.addOn(3, Config{})
		w.Run(25 * time.Second)
		w.settle(time.Minute)
		said := w.announced(assigned, wire.IsHead|wire.Assigned)
		w.expect(said[0].at == w.log[0].at && said[0].message.Announce.TTL == 2 && len(w.announced(nil, wire.Electing)) == 0, "it began with %+v", said[0])
		w.expect(len(w.neighborsIn(assigned, "foot")) == 3 && far.TTL == 2, "it has %v, and a foot TTL %d", assigned.Node().Neighbors(), far.TTL)
		w.carries()

		// Of two that are assigned the higher name is head, and the other is its understudy.
		higher := w.addOn(4, Config{Head: true, TTL: 3, Fanout: 2})
		w.settle(time.Minute)
		w.expect(len(w.neighborsIn(higher, "foot")) == 4 && assigned.TTL == 3, "the higher has %v", higher.Node().Neighbors())
		w.kill(higher)
		w.settle(2 * time.Minute)
		w.expect(len(w.neighborsIn(assigned, "foot")) == 3 && far.TTL == 2, "the understudy has %v", assigned.Node().Neighbors())
	})
}

func TestFeetNeverSendOnAOneWayMedium(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{Head: true, OneWay: true, Tune: map[string]string{"foot-long": "20s", "cluster-mesh": "10s"}}, lanFeet(3)...)
		for _, stream := range []bool{false, true} {
			grouped, linked := w.lanCopies(s.feet[0], stream)
			w.expect(grouped == 1 && linked == 1, "a foot's frame made %d copies by group and %d by link", grouped, linked)
		}
		w.Run(time.Minute)
		f := w.startFeed(s.root, 100, 100*time.Millisecond)
		w.leave(s.head)
		w.Run(5 * time.Second)
		w.settle(2 * time.Minute)
		f.stopped = true
		w.Run(time.Second)
		for _, h := range s.feet {
			w.must(f.reached(h, 0))
		}
		sent := w.seen(func(sent lanSent) bool { return sent.grouped && sent.from != s.head })
		w.expect(len(sent) == 0, "feet sent %d datagrams to the group", len(sent))
	})
}

func TestAHeadUsesLinksWhileAFootLacksTheLANsTransport(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, lanFeet(2)...)
		plain := w.addOn(2, Config{NoCluster: true, Stub: true})
		w.forget(plain)
		plain.Do(func(time.Duration) {
			n := nodeOf(plain)
			m := n.announcement(0)
			m.Announce.Flags, m.Announce.Transports = 0, []byte{byte(wire.NextFrames)}
			n.restFor(time.Hour)
			n.abandonPursuit()
			n.sendOn(n.addLink(toHead, nodeOf(s.head).self, 0, n.dial(nodeOf(s.head).self)).conn, m)
		})
		w.Run(time.Second)
		grouped, linked := w.lanCopies(s.root, true)
		w.expect(grouped == 0 && linked == 2, "there were %d copies by group and %d by link", grouped, linked)
		plain.Kill()
		w.Run(time.Second)
		grouped, linked = w.lanCopies(s.root, true)
		w.expect(grouped == 1 && linked == 0, "without it, there were %d copies by group and %d by link", grouped, linked)
	})
}

func TestOneFootPingsASilentHeadForAll(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, lanFeet(6)...)
		w.record()
		w.Run(2 * time.Minute)
		pings, answers := w.pingsSeen(), w.announced(s.head, wire.IsHead)
		w.expect(len(pings) >= 7 && len(pings) <= 16 && len(answers) >= 7, "%d pings had %d answers", len(pings), len(answers))

		d := w.drip(s.root, time.Second)
		w.Run(11 * time.Second)
		w.record()
		w.Run(time.Minute)
		w.expect(len(w.pingsSeen()) == 0, "a head that relays frames was pinged")

		d.stopped = true
		w.crash(s.head)
		died := w.Now()
		w.Run(time.Minute)
		bid := w.announced(nil, wire.Electing)[0]
		pings = slices.DeleteFunc(w.pingsSeen(), func(p lanSent) bool { return p.at > bid.at })
		w.expect(len(pings) >= 4 && len(pings) <= 14, "the head was dead after %d pings", len(pings))
		w.expect(bid.at-pings[0].at >= 24*time.Second && bid.at-died >= 29*time.Second, "it died at %v, was pinged at %v and given up at %v", died, pings[0].at, bid.at)
	})
}

func TestMemberDownHasFeetPingAtOnce(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, lanFeet(2)...)
		w.drip(s.root, time.Second)
		w.Run(15 * time.Second)
		w.record()
		s.root.Do(func(time.Duration) {
			nodeOf(s.root).broadcast(&wire.Message{Reply: true, Type: wire.MemberDown, Down: nodeOf(s.head).self}, wire.ToAll)
		})
		w.Run(100 * time.Millisecond)
		w.expect(len(w.pingsSeen()) > 0, "nobody pinged")
	})
}

func TestFeetThatHaveHeardTheHeadLatelyJoinNoElection(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, lanFeet(2)...)
		upstart := w.puppet(Config{Fanout: 9})
		w.must(w.send(s.head, Frame{Payload: []byte("last words")}))
		w.crash(s.head)
		w.Run(28 * time.Second)
		upstart.announce(wire.Electing, nil)
		w.Run(10 * time.Millisecond)
		w.expect(lanStateIs(s.feet[0], "foot"), "a foot stood within the hold-down")
		w.Run(3 * time.Second)
		upstart.announce(wire.Electing, nil)
		w.Run(10 * time.Millisecond)
		w.expect(lanStateIs(s.feet[0], "candidate"), "a foot did not stand after it")
	})
}

func TestNewcomersPingsDoNotPutAnElectionOff(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		pinger, h := w.puppet(Config{}), w.addOn(theLAN, Config{})
		for range 16 {
			pinger.announce(0, nil)
			w.Run(2 * time.Second)
		}
		w.expect(lanStateIs(h, "candidate"), "it is %s", h.Node().Status().Detail)
	})
}

func TestAHeadSendsToNoFootOneByLinkAndMoreByGroup(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, lanFeet(3)...)
		for i, want := range [][2]int{{1, 0}, {0, 1}, {0, 0}} {
			// A foot whose host has crashed is found out by the count.
			if i == 1 {
				w.crash(s.feet[i])
				w.Run(125 * time.Second)
			} else {
				w.leave(s.feet[i])
				w.Run(time.Second)
			}
			for _, stream := range []bool{false, true} {
				grouped, linked := w.lanCopies(s.root, stream)
				w.expect([2]int{grouped, linked} == want, "for %d feet there were %d copies by group and %d by link", 2-i, grouped, linked)
			}
		}
	})
}

func TestTwoFeetAnnounceThemselvesForAll(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{Tune: map[string]string{"foot-long": "2m"}}, lanFeet(6)...)
		w.drip(s.head, 2*time.Second)
		w.Run(15 * time.Second)
		w.record()
		w.Run(4 * time.Minute)
		w.expect(len(w.pingsSeen()) >= 1 && len(w.pingsSeen()) <= 4, "the long count had %d announcements", len(w.pingsSeen()))
		for _, h := range s.feet {
			h.Do(func(time.Duration) { nodeOf(h).startLongCount() })
		}
		w.record()
		w.leave(s.feet[0])
		w.Run(11 * time.Second)
		quit, count := w.announced(s.feet[0], wire.Quitting), w.pingsSeen()
		w.expect(len(quit) == 1 && len(count) >= 2 && len(count) < 5, "%d quits brought %d announcements", len(quit), len(count))
		w.expect(count[0].at-quit[0].at >= 5*time.Second, "the short count began after %v", count[0].at-quit[0].at)
		w.expect(len(w.announced(s.head, wire.IsHead)) > 0 && len(w.neighborsIn(s.head, "foot")) == 5, "the head took no notice")
	})
}

func TestAHeadRepeatsItselfEveryTenSecondsAtMostButTellsOfChangesAtOnce(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{Tune: map[string]string{"mesh-links": "0"}}, lanFeet(1)...)
		pinger := w.puppet(Config{})
		w.record()
		for range 35 {
			pinger.announce(0, nil)
			w.Run(time.Second)
		}
		said := w.announced(s.head, wire.IsHead)
		w.expectGaps(said, 10*time.Second, 10*time.Second)
		w.expect(said[0].message.HeadParent.ID == lanID(s.root), "it names %v as its parent", said[0].message.HeadParent)
		w.record()
		w.kill(s.root)
		w.Run(20 * time.Millisecond)
		said = w.announced(s.head, wire.IsHead)
		w.expect(len(said) > 0 && !said[len(said)-1].message.HeadParent.Known(), "it has not told of its parent's death")
	})
}

func TestOfTwoElectedHeadsOnlyTheLesserStepsDown(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		better, lesser := w.addOn(theLAN, Config{Fanout: 5}), w.addOn(2, Config{Fanout: 4})
		w.addOn(theLAN, Config{})
		w.addOn(2, Config{})
		w.Run(90 * time.Second)
		w.settle(time.Minute)
		w.expect(lanStateIs(better, "head") && lanStateIs(lesser, "head"), "there are not two heads")
		w.record()
		for _, h := range w.members {
			h.LAN = theLAN
		}
		head, _ := w.clustered()
		w.expect(head == better && len(w.announced(nil, wire.Electing)) == 0, "%v is head", head.Endpoint)
	})
}

func lanJoins(w *lanWorld, from *sim.Host) []lanSent {
	return w.seen(func(s lanSent) bool {
		return s.from == from && !s.grouped && s.message.Type == wire.Join && !s.message.Reply
	})
}

func lanOffered(w *lanWorld, from, to *sim.Host) bool {
	return len(w.seen(func(s lanSent) bool {
		return s.from == from && s.to == to.Endpoint && !s.stream && s.message.ID == wire.Unasked && s.message.Capacity != nil && s.message.RootPath != nil
	})) > 0
}

func TestADeadHeadsPlaceIsKeptForItsSuccessorWhoTellsItsChildren(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, Config{}, Config{Fanout: 4})
		heir := s.feet[1]
		// The child is cut off, or it would not wait to be told.
		s.child.Side = 1
		w.record()
		w.kill(s.head)
		w.Run(time.Second)
		w.expect(nodeOf(s.root).capacity().Transits == 0, "the parent offers the dead head's place")
		w.until(90*time.Second, "the heir in that place", func() bool { return slices.Equal(w.neighborsIn(heir, "parent"), []*sim.Host{s.root}) })
		joins := lanJoins(w, heir)
		w.expect(len(joins) == 1 && joins[0].message.Reservation.ID == lanID(s.head) && joins[0].message.Terms.Emergency, "it sent %d Joins, the first %+v", len(joins), joins[0].message)
		w.expect(len(nodeOf(s.root).reservations) == 0, "the reservation is not used up")
		told := w.seen(func(sent lanSent) bool {
			return sent.from == heir && sent.to == s.child.Endpoint && !sent.stream && sent.message.Down.ID == lanID(s.head)
		})
		w.expect(len(told) == 1 && lanOffered(w, heir, s.child), "the child had %d Member Downs, or no offer", len(told))
		w.Run(30 * time.Second)
		w.expect(len(w.announced(heir, wire.IsHead)) >= 4, "the heir announced itself %d times", len(w.announced(heir, wire.IsHead)))
	})
}

func TestADeadHeadsPlaceIsKeptForFourMinutes(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, lanFeet(1)...)
		for _, h := range []*sim.Host{s.head, s.feet[0], s.child} {
			w.kill(h)
		}
		newcomer := w.add(Config{Stub: true})
		w.Run(235 * time.Second)
		w.expect(newcomer.Node().Status().State == overlay.Joining, "a newcomer took the place")
		w.settle(20 * time.Second)
	})
}

func TestTheBestQualifiedIsElected(t *testing.T) {
	for name, c := range map[string]struct {
		winner, loser Config
		// The loser has the higher identity, unless the lead is negative.
		lead time.Duration
	}{
		"transit before all":       {Config{Fanout: 1}, Config{Stub: true}, 0},
		"capacity before identity": {Config{Fanout: 2, StubSlots: 2}, Config{Fanout: 3}, 0},
		"capacity before age":      {Config{Fanout: 4}, Config{Fanout: 3}, -3 * time.Minute},
		"age before identity":      {Config{}, Config{}, 3 * time.Minute},
		"identity":                 {Config{}, Config{}, -1},
	} {
		t.Run(name, func(t *testing.T) {
			eachLAN(t, func(w *lanWorld) {
				first := w.addOn(theLAN, Config{Head: true})
				configs, winner := []Config{c.winner, c.loser}, 0
				if c.lead < 0 {
					configs, winner = []Config{c.loser, c.winner}, 1
				}
				feet := []*sim.Host{w.addOn(theLAN, configs[0])}
				w.Run(c.lead.Abs())
				feet = append(feet, w.addOn(theLAN, configs[1]))
				w.clustered()
				w.kill(first)
				head, _ := w.clustered()
				w.expect(head == feet[winner], "the other won")
			})
		})
	}
}

func TestAFavoriteThatNeverTakesOfficeIsDisqualified(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		favorite := w.puppet(Config{Fanout: 9})
		w.record()
		start, h := w.Now(), w.addOn(theLAN, Config{})
		for w.Now()-start < 3*time.Minute {
			favorite.announce(wire.Electing, nil)
			w.Run(3500 * time.Millisecond)
		}
		bids, won := w.announced(h, wire.Electing), w.announced(h, wire.IsHead)
		w.expect(len(won) > 0 && won[0].at-start >= (24+40+20)*time.Second, "it won too soon, or never")
		// It has been a candidate for over a minute, without growing older.
		w.expect(bids[len(bids)-1].message.Announce.Age == 0 && won[0].message.Announce.Age > 0, "its age was not frozen")
	})
}

func TestAHeadThatLeavesHandsItsPlaceToItsSuccessor(t *testing.T) {
	for _, feet := range [][]Config{{{Fanout: 4}}, {{Fanout: 4}, {}, {Stub: true}}} {
		eachLAN(t, func(w *lanWorld) {
			// Either head may be the nearer to the parent.
			w.Delay = func(from, to *sim.Host) time.Duration {
				return time.Duration(1+(from.Number+to.Number+int(w.seed))%3*4) * time.Millisecond
			}
			s := w.scene(Config{Heartbeat: 200 * time.Millisecond, Tune: map[string]string{"query-wait": "10s"}}, feet...)
			heir := s.feet[0]
			drips := []*lanDrip{w.drip(s.root, 2*time.Millisecond), w.drip(s.feet[len(feet)-1], 2*time.Millisecond)}
			w.record()
			w.leave(s.head)
			w.until(20*time.Second, "the head gone", nodeOf(s.head).Gone)
			drips[0].stopped, drips[1].stopped = true, true
			w.settle(time.Minute)
			steps := [][]lanSent{
				w.announced(s.head, wire.IsHead|wire.WillQuit), w.announced(heir, wire.Electing), w.announced(heir, wire.IsHead),
				w.seen(func(sent lanSent) bool {
					return sent.to == s.root.Endpoint && sent.message.Authorized.ID == lanID(heir)
				}),
				w.announced(s.head, wire.Quitting), lanJoins(w, heir),
				w.seen(func(sent lanSent) bool {
					return sent.from == s.head && sent.message.Type == wire.Quit && sent.message.Subtype == wire.QuitAnticipated
				}),
			}
			for i, step := range steps {
				w.expect(len(step) > 0 && (i == 0 || step[0].at >= steps[i-1][0].at), "step %d is missing or early", i)
			}
			joins := lanJoins(w, heir)
			w.expect(joins[0].message.Replacement.ID == lanID(s.head) && joins[0].at-steps[4][0].at < 10*time.Millisecond, "the Join was %+v", joins[0].message)
			w.expect(slices.Equal(w.neighborsIn(s.root, "child"), []*sim.Host{heir}) && lanOffered(w, heir, s.child), "the heir has not taken over")
			for _, h := range w.members {
				w.must(drips[0].reached(h, 0))
				w.must(drips[1].reached(h, 0))
			}
		})
	}
}

func TestTheSuccessorOfARootIsRoot(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, lanFeet(1)...)
		w.leave(s.root)
		w.settle(2 * time.Minute)
		w.expect(lanStateIs(s.head, "root"), "the head is not root")
		w.leave(s.head)
		w.settle(2 * time.Minute)
		w.expect(lanStateIs(s.feet[0], "root"), "its successor is not root")
	})
}

func TestAHeadDoesNotWaitForASuccessorOnceItsFeetHaveGone(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{}, lanFeet(1)...)
		w.leave(s.head)
		w.Run(time.Second)
		w.leave(s.feet[0])
		w.until(25*time.Second, "the child asked to go", func() bool { return nodeOf(s.child).evicted })
	})
}

func TestAReplacementNeedsTheAuthorityOfTheChildThatItReplaces(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		parent := w.add(Config{Fanout: 1})
		w.settle(time.Minute)
		child := w.add(Config{Fanout: 2})
		w.settle(time.Minute)
		heir, other := w.add(Config{Stub: true}), w.add(Config{Stub: true})
		w.settle(time.Minute)
		verdict := func(h *sim.Host) uint8 {
			w.record()
			h.Do(func(time.Duration) {
				nodeOf(h).moveTo(&report{Member: nodeOf(parent).self}, moveTerms{replace: nodeOf(child).self}, func(outcome) {})
			})
			w.Run(50 * time.Millisecond)
			return w.seen(func(s lanSent) bool { return s.from == parent && s.message.Type == wire.Join })[0].message.Subtype
		}
		w.expect(verdict(heir) == wire.JoinBadReplacement, "it was taken without authority")
		child.Do(func(time.Duration) {
			n := nodeOf(child)
			n.sendOn(n.parent().conn, &wire.Message{Type: wire.Quit, Subtype: wire.QuitReplaced, Authorized: nodeOf(heir).self})
		})
		w.Run(50 * time.Millisecond)
		w.expect(verdict(other) == wire.JoinBadReplacement && len(w.reachedBy(parent, Frame{})) == 3, "another was taken, or the child cut off")
		w.expect(verdict(heir) == wire.JoinAccepted, "the heir was refused")
		w.expect(slices.Equal(w.neighborsIn(parent, "child"), []*sim.Host{heir}), "the parent has %v", parent.Node().Neighbors())
		w.expect(slices.Contains(w.reachedBy(child, Frame{}), parent), "the replaced child is no longer heard")
		w.Run(5 * time.Second)
		quits := w.seen(func(s lanSent) bool { return s.from == parent && s.to == child.Endpoint && s.message.Type == wire.Quit })
		w.expect(len(quits) > 0 && quits[0].message.Subtype == wire.QuitCompleted, "the replaced child was never quit")
	})
}

func TestWhatASuccessorCouldUseIsEchoedToTheCluster(t *testing.T) {
	eachLAN(t, func(w *lanWorld) {
		s := w.scene(Config{Fanout: 4, Tune: map[string]string{"search-last": "10s", "cluster-mesh": "10s"}}, lanFeet(2)...)
		echoed := func(kind wire.Type, reply bool, initiator *sim.Host) bool {
			return len(w.seen(func(sent lanSent) bool {
				return sent.packet.Kind == wire.Piece && sent.message.Type == kind && sent.message.Reply == reply && sent.frame.Delivery == wire.Unicast &&
					(initiator == nil || sent.frame.Source.ID == lanID(initiator))
			})) > 0
		}
		moveTo := func(h, parent *sim.Host) {
			h.Do(func(time.Duration) {
				nodeOf(h).moveTo(&report{Member: nodeOf(parent).self}, moveTerms{}, func(outcome) {})
			})
			w.Run(2 * time.Second)
		}
		isRemembered := func(h *sim.Host) bool { return slices.Contains(nodeOf(s.feet[0]).headsChildren, nodeOf(h).self) }
		w.record()
		joiner := w.add(Config{Stub: true, Tune: map[string]string{"search-first": "24h"}})
		w.settle(time.Minute)
		if !slices.Contains(w.neighborsIn(s.head, "child"), joiner) {
			moveTo(joiner, s.head)
		}
		w.expect(echoed(wire.Join, false, joiner) && isRemembered(joiner) && isRemembered(s.child), "a child's Join was not echoed")
		w.leave(joiner)
		w.Run(time.Second)
		w.expect(echoed(wire.Quit, false, joiner) && !isRemembered(joiner), "its Quit was not echoed")

		for range 4 {
			w.add(Config{NoCluster: true})
		}
		w.Run(2 * time.Minute)
		w.expect(echoed(wire.Information, true, nil), "no answer to an anycast was echoed")
		w.expect(echoed(wire.Pairwise, true, nil), "no new mesh link was echoed")

		w.record()
		s.head.Do(func(time.Duration) { nodeOf(s.head).quitParent(); nodeOf(s.head).settle() })
		w.settle(time.Minute)
		parent := w.neighborsIn(s.head, "parent")[0]
		w.expect(echoed(wire.Join, true, parent) && nodeOf(s.feet[0]).knownAt(lanID(parent)) >= 0, "the head's own Join was not echoed")
	})
}
