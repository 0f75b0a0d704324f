package yoid

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// searchBy lists a member's inquiries about room.
func (g *grove) searchBy(name string) []treeNote {
	return g.find(func(n treeNote) bool {
		return n.from == name && n.Wants != nil && *n.Wants&(wire.WantRoomForTransits|wire.WantRoomForStubs) != 0
	})
}

func TestNewcomerAsksTheRendezvousThenAMemberAndJoins(t *testing.T) {
	g := plantGrove(t, "R", groveConfig(3))
	g.start("A", groveConfig(3))
	g.Run(100 * time.Millisecond)
	asked := g.find(func(n treeNote) bool { return !n.Reply && n.source != "R" })
	g.want("the first query", []any{asked[0].to, asked[0].stream, asked[0].Relation, *asked[0].Wants}, []any{"0", true, wire.MyRendezvous, wire.WantTransits | wire.WantGroup})
	g.wantHops("the search", g.searchBy("A"), "A>R")
	g.want("the terms", *g.queries(wire.Join, 0)[0].Terms, wire.JoinTerms{Transit: true})
	g.want("its root path", g.spell(g.inquire("R", "A", wire.WantRootPath).RootPath), "R")
}

func TestNewcomerWaitsForARendezvousRatherThanBeRoot(t *testing.T) {
	g := newGrove(newWorld(t, 1, 1))
	g.kill(g.servers[0])
	g.start("A", groveConfig(3))
	g.Run(time.Minute)
	g.wantState("A", "no answer from the rendezvous")
	g.startServer(0)
	g.settle(10 * time.Second)
}

func TestCrowdOfNewcomersFormsOneTree(t *testing.T) {
	eachSeed(t, func(w *world) {
		w.grow(20, Config{Fanout: 1 + int(w.seed%3)})
		w.settle(time.Minute)
		w.carries()
	})
}

func TestSearchGoesDepthFirstToTheOnlyRoom(t *testing.T) {
	g := plantGrove(t, "R(A(a b) B(C(c d) D(E(e) f)))", groveConfig(2))
	g.startApart("x", groveConfig(0))
	g.do("x", func(n *node) { n.leads = []wire.Member{g.node("R").self}; n.stop(&n.rest) })
	g.Run(time.Second)
	g.wantHops("the search", g.searchBy("x"), "x>R x>B x>D x>E")
	g.want("the parent", g.parentOf("x"), "E")
}

func TestOrphanWithoutRoomLetsItsChildrenGo(t *testing.T) {
	g := plantGrove(t, "R(A(B(C)))", groveConfig(1))
	g.startApart("s", groveConfig(0))
	// B is cut off, and s takes its place. C alone has room to bring.
	g.do("B", func(n *node) { n.quitParent(); n.restFor(time.Second) })
	g.Run(100 * time.Millisecond)
	g.place("s", "A")
	g.notes = nil
	g.until("the dismissal", 10*time.Second, func() bool { return g.parentOf("C") == "" })
	g.wantHops("the Quits", g.queries(wire.Quit, wire.QuitCompleted)[:1], "B>C")
	g.want("a join to it meanwhile", g.verdictOnJoin("s", "B", wire.Message{}), wire.JoinOrphan)
	g.settle(2 * time.Minute)
	g.carries()
}

func TestFullTreeTakesTransitMembersAndLeavesStubsWaiting(t *testing.T) {
	for fanout, shape := range []string{1: "R(A(a))", 2: "R(A(a b) c)"} {
		if shape == "" {
			continue
		}
		eachSeed(t, func(w *world) {
			g := newGrove(w).plant(shape, groveConfig(fanout))
			late := g.start("z", groveConfig(0))
			g.Run(30 * time.Second)
			g.wantState("z", "no member has room")
			g.forget(late)
			g.start("X", groveConfig(1))
			g.settle(time.Minute)
			g.want("the late stub's parent", g.parentOf("z"), "")
			g.members = append(g.members, late)
			g.start("Y", groveConfig(2))
			g.settle(time.Minute)
			g.carries()
		})
	}
}

// Each group has exactly as many places as it needs, before and after each loss.
func TestTreeWithNoPlaceToSpareHealsAfterLosses(t *testing.T) {
	for _, forks := range []int{0, 3} {
		eachSeed(t, func(w *world) {
			chain := w.grow(6, Config{Fanout: 1})
			w.grow(forks, Config{Fanout: 2})
			w.grow(forks+1, Config{Stub: true})
			w.settle(5 * time.Minute)
			for i, end := range []func(*sim.Host){w.crash, w.kill, w.leave, w.crash} {
				end(chain[(i+int(w.seed))%len(chain)])
				w.Run(10 * time.Second)
				w.settle(10 * time.Minute)
			}
			w.carries()
		})
	}
}

func TestOrphanAsksItsAncestorsAndThenThoseItKnows(t *testing.T) {
	g := plantGrove(t, "R(A(B(C)) D)", groveConfig(2))
	g.kill(g.servers[0])
	g.do("C", func(n *node) { n.inquire(g.node("D").self, 0, func(*report) {}) })
	g.Run(time.Second)
	g.kill(g.hosts["B"])
	g.Run(time.Second)
	g.wantHops("the search", g.searchBy("C"), "C>A C>R C>D")
	g.kill(g.hosts["A"])
	g.kill(g.hosts["R"])
	g.Run(20 * time.Second)
	g.must(checkTree(g.members))
}

func TestListOfKnownMembersIsBoundedAndKeepsTheNearest(t *testing.T) {
	n := plantGrove(t, "R", groveConfig(2)).node("R")
	member := func(i int) wire.Member { return wire.Member{ID: wire.ID{Name: "192.0.2.9", IDP: uint32(2 + i)}} }
	for i := range 3 * maxKnown {
		n.learn(member(i), time.Duration(1+i)*time.Millisecond)
	}
	if len(n.known) != maxKnown || n.nearest()[0].Member != member(0) || n.knownAt(member(3*maxKnown-1).ID) < 0 {
		t.Errorf("it knows %v", n.known)
	}
}

func TestOrphanThatKnowsOnlyItsOwnOffspringBecomesRoot(t *testing.T) {
	g := plantGrove(t, "R(A(B(C)))", groveConfig(2))
	g.kill(g.hosts["R"])
	g.Run(10 * time.Second)
	g.wantState("A", "root")
	g.wantShape("A(B(C))")
	g.wantHops("the joins", g.queries(wire.Join, 0), "")
}

// relativeGrove has X, which wants two relatives.
func relativeGrove(t *testing.T) *grove {
	g := plantGrove(t, "R(A(S) B(C))", groveConfig(2))
	g.start("X", groveConfig(2, "relatives", "2"))
	g.place("X", "A")
	g.Run(time.Minute)
	return g
}

func (g *grove) relativesOf(name string) (names []string) {
	for _, r := range g.node(name).relatives {
		names = append(names, g.nameOf(r.Member))
	}
	return slices.Sorted(slices.Values(names))
}

func TestMemberKeepsTwoRelativesThatDoNotDependOnItsParent(t *testing.T) {
	g := relativeGrove(t)
	g.want("the relatives", g.relativesOf("X"), "[B C]")
	g.want("the requests", len(g.find(func(n treeNote) bool { return n.Relation == wire.MyRelative && n.stream })), 2)
	g.crash(g.hosts["C"])
	g.Run(11 * time.Second)
	g.want("the relatives after a crash", g.relativesOf("X"), "[B]")
}

func TestRelativeTellsOfEachChangeAndIsDroppedWhenItNoLongerSuits(t *testing.T) {
	g := relativeGrove(t)
	g.notes = nil
	g.move("S", "B", moveTerms{})
	g.move("C", "S", moveTerms{})
	told := g.find(func(n treeNote) bool { return n.to == "X" && n.from != "S" && n.ID == wire.Unasked })
	g.wantHops("the news", told, "B>X C>X")
	g.want("what it said", []any{told[0].Capacity.Transits, g.spell(told[1].RootPath)}, []any{0, "SBR"})
	g.want("the relatives, with one found afresh", g.relativesOf("X"), "[C S]")
}

func TestOrphanJoinsARelativeWithoutAsking(t *testing.T) {
	g := relativeGrove(t)
	g.notes = nil
	g.kill(g.hosts["A"])
	g.Run(100 * time.Millisecond)
	g.wantHops("the search", g.searchBy("X"), "")
	g.want("the new parent", g.parentOf("X"), "B")
}

func TestMemberRefusesToBeARelativeByClosing(t *testing.T) {
	g := plantGrove(t, "R(A s)", groveConfig(2))
	request := func(to string, relation wire.Relation) bool {
		return g.ask("A", to, &wire.Message{Type: wire.Information, Relation: relation, Wants: new(wire.WantCapacity)}) != nil
	}
	before := g.hosts["s"].Connections()
	g.want("that a stub agrees", request("s", wire.MyProspectiveRelative), false)
	g.want("its connections", g.hosts["s"].Connections(), before)
	for range maxWatchers + 1 {
		g.do("A", func(n *node) { n.askToBeRelative(g.reportOf("R"), func() {}) })
	}
	most := 0
	for range 50 {
		g.Run(time.Millisecond)
		most = max(most, len(g.node("R").watchers))
	}
	g.want("that the watchers are bounded", most > 0 && most <= maxWatchers, true)
}

// splitGrove has two trees, whose roots A and Z are kept apart until heal. Z has the higher identity.
func splitGrove(t *testing.T, servers int) *grove {
	g := newGrove(newWorld(t, 1, servers))
	g.Run(10 * time.Second)
	g.start("A", groveConfig(3))
	g.Run(5 * time.Second)
	for _, name := range []string{"B", "Z", "Y"} {
		g.startApart(name, groveConfig(3))
	}
	g.place("B", "A")
	g.do("Z", func(n *node) { n.root, n.server = true, servers-1; n.noteAttached() })
	g.place("Y", "Z")
	g.Run(time.Second)
	g.wantShape("A(B) Z(Y)")
	g.notes = nil
	return g
}

func TestRootAnnouncesItselfEveryTenSecondsByDatagram(t *testing.T) {
	g := plantGrove(t, "R(A)", groveConfig(3))
	g.Run(time.Minute)
	sent := g.queries(wire.RootAnnouncement, wire.IsRoot)
	g.wantHops("the announcements", sent, "R>0 R>0 R>0 R>0 R>0 R>0")
	g.want("their form", []any{sent[0].stream, sent[1].at - sent[0].at, len(g.replies(wire.RootAnnouncement, 0))}, []any{false, 10 * time.Second, 6})
}

func TestLowerOfTwoRootsJoinsTheOther(t *testing.T) {
	for _, servers := range []int{1, 2} {
		g := splitGrove(t, servers)
		g.do("Z", (*node).announceRoot)
		g.Run(time.Second)
		relayed := g.find(func(n treeNote) bool { return n.Type == wire.RootAnnouncement && n.source == "Z" && n.to == "A" })
		g.want("that the announcement was relayed", len(relayed) > 0 && relayed[0].from != "Z", true)
		g.wantHops("Not Root", g.queries(wire.RootAnnouncement, wire.IsNotRoot)[:1], "A>0")
		g.wantShape("Z(Y A(B))")
	}
}

func TestHigherRootAnswersTheLowerAtOnce(t *testing.T) {
	g := splitGrove(t, 1)
	g.do("A", func(n *node) {
		n.sendTo(g.node("Z").self, &wire.Message{Type: wire.RootAnnouncement, Subtype: wire.IsRoot})
	})
	g.Run(time.Second)
	g.wantShape("Z(Y A(B))")
}

func TestRootsFindEachOtherOverTheMeshAfterThreeMisses(t *testing.T) {
	g := splitGrove(t, 1)
	g.crash(g.servers[0])
	g.do("B", func(n *node) {
		m := &wire.Message{Type: wire.Pairwise, Subtype: wire.CreateMesh, Lifetime: new(time.Hour)}
		n.askOn(n.connTo(g.node("Y").self), m, time.Second, func(in *incoming) { n.addMeshLink(in, in.conn) })
	})
	g.do("A", (*node).announceRoot)
	g.do("Z", (*node).announceRoot)
	g.Run(29 * time.Second)
	g.wantShape("A(B) Z(Y)")
	g.Run(2 * time.Second)
	g.wantShape("Z(Y A(B))")
	broadcasts := func() int {
		return len(g.find(func(n treeNote) bool { return n.Type == wire.RootAnnouncement && n.delivery == wire.Broadcast }))
	}
	g.want("that there were broadcasts", broadcasts() > 0, true)
	g.startServer(0)
	g.Run(11 * time.Second)
	g.notes = nil
	g.Run(time.Minute)
	g.want("the broadcasts once the rendezvous is back", broadcasts(), 0)
}

func TestPartitionsMergeWhenTheyHeal(t *testing.T) {
	eachSeed(t, func(w *world) {
		w.grow(12, Config{})
		w.settle(time.Minute)
		for i, h := range w.members {
			h.Side = i % 3
		}
		w.Run(time.Minute)
		w.heal()
		w.settle(2 * time.Minute)
		w.carries()
	})
}

func (w *world) rootAndInterior() (root *sim.Host, interior []*sim.Host) {
	for _, h := range w.members {
		if n := nodeOf(h); n.root {
			root = h
		} else if n.hasChildren() {
			interior = append(interior, h)
		}
	}
	return root, interior
}

// timeToCarry is how long it is until the multicasts of all members reach all others, and go on doing so.
func (w *world) timeToCarry(limit time.Duration) time.Duration {
	const step, hold = 50 * time.Millisecond, 10
	start, since := w.Now(), w.Now()
	for good := 0; good < hold; {
		for _, h := range w.members {
			h.Delivered = nil
			_ = w.send(h, Frame{Payload: []byte("x")})
		}
		w.Run(step)
		if good++; slices.ContainsFunc(w.members, func(h *sim.Host) bool { return len(h.Delivered) != len(w.members)-1 }) {
			good, since = 0, w.Now()
		}
		if since-start > limit {
			w.must(fmt.Errorf("multicasts do not reach all after %v: %w", limit, checkTree(w.members)))
		}
	}
	return since - start
}

func TestMulticastsFlowWithinFiveSecondsOfAnyLoss(t *testing.T) {
	for _, stopped := range []bool{false, true} {
		var worst time.Duration
		eachSeed(t, func(w *world) {
			w.Delay = func(from, to *sim.Host) time.Duration {
				return time.Duration(1+(from.Number+to.Number)%3) * time.Millisecond
			}
			w.grow(12, Config{Heartbeat: 100 * time.Millisecond})
			w.Run(3 * time.Second)
			if w.timeToCarry(time.Second); stopped {
				[]func(){w.servers[0].Crash, w.servers[0].Kill}[w.seed/2%2]()
			}
			for round := range 3 {
				root, interior := w.rootAndInterior()
				victim := []*sim.Host{append(interior, w.anyone())[w.Rand.IntN(max(1, len(interior)))], root, w.anyone()}[round]
				[]func(*sim.Host){w.crash, w.kill}[w.seed%2](victim)
				worst = max(worst, w.timeToCarry(5*time.Second))
			}
		})
		t.Logf("rendezvous stopped: %v, worst: %v", stopped, worst)
	}
}

func TestTreeHealsThroughTheMeshWithoutARendezvous(t *testing.T) {
	eachSeed(t, func(w *world) {
		w.grow(20, Config{})
		w.Run(time.Minute)
		w.servers[0].Crash()
		for range 2 {
			root, interior := w.rootAndInterior()
			w.crash(root)
			w.crash(interior[w.Rand.IntN(len(interior))])
			w.Run(10 * time.Second)
			w.settle(3 * time.Minute)
		}
		w.carries()
	})
}

func TestLeaverWaitsForItsChildrenThenQuitsItsParentThenItsPeers(t *testing.T) {
	g := plantGrove(t, "R(D(E))", groveConfig(3))
	g.start("A", groveConfig(3, "mesh-links", "1"))
	g.place("A", "R")
	g.until("its pairwise knowledge", 10*time.Minute, func() bool { return len(g.node("A").patrons) > 0 && g.node("A").first(toMesh) != nil })
	for _, name := range []string{"b", "c"} {
		g.start(name, groveConfig(0))
		g.place(name, "A")
		g.Run(time.Second)
	}
	peer := g.nameOf(g.node("A").first(toMesh).Member)
	g.notes = nil
	g.leave(g.hosts["A"])
	g.Run(20 * time.Millisecond)
	g.carries()
	g.Run(10 * time.Second)
	warned := g.queries(wire.Quit, wire.QuitAnticipated)
	g.wantHops("the warnings", warned, "A>b A>c")
	last := g.find(func(n treeNote) bool {
		return n.Type == wire.Quit || n.Type == wire.Pairwise && n.Subtype == wire.Destroy
	})[2:]
	g.want("the children's Quits", last[0].to+last[1].to, "AA")
	g.want("that they were spread out", last[1].at-last[0].at > 50*time.Millisecond, true)
	g.wantHops("its own farewells", last[2:], "A>R A>"+peer+" A>0")
	g.want("its state", g.node("A").Status().State, overlay.Outside)
	g.wantHops("Member Down", g.replies(wire.MemberDown, 0), "")
}

func TestLeaverDismissesAChildThatDoesNotGo(t *testing.T) {
	g := plantGrove(t, "R(A(B))", groveConfig(3, "quit-spread", "24h"))
	g.leave(g.hosts["A"])
	g.Run(44 * time.Second)
	g.want("a join to it", g.verdictOnJoin("B", "A", wire.Message{}), wire.JoinOther)
	g.Run(2 * time.Second)
	g.wantHops("the Quits", g.queries(wire.Quit, wire.QuitCompleted), "A>B A>R")
	g.wantShape("R(B)")
}

func TestRootThatLeavesIsSucceededAndCostsNoFrame(t *testing.T) {
	eachSeed(t, func(w *world) {
		g := newGrove(w).plant("R(A(a) B(b) C(c))", groveConfig(3))
		f := g.startFeed(g.hosts["a"], 100, 20*time.Millisecond)
		g.leave(g.hosts["R"])
		g.settle(2 * time.Minute)
		f.stopped = true
		g.Run(time.Second)
		for _, h := range g.members {
			g.must(f.reached(h, 0))
		}
	})
}

func TestRootSendsWhatItHasQueuedBeforeItLeaves(t *testing.T) {
	g := plantGrove(t, "R(A)", groveConfig(3, "quit-spread", "1ms"))
	g.hosts["A"].StreamRate = 70_000
	for range 40 {
		g.must(g.send(g.hosts["R"], Frame{Stream: true, Payload: make([]byte, 7_000)}))
	}
	g.leave(g.hosts["R"])
	g.Run(20 * time.Second)
	g.want("the frames delivered", len(g.hosts["A"].Delivered), 40)
}
