package yoid

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

func (g *grove) changes() []treeNote {
	return g.find(func(n treeNote) bool {
		return n.Type == wire.Join || n.Type == wire.Quit || n.Type == wire.Trace || n.Type == wire.Intent && (n.Reply || n.Subtype == wire.IntentAsk)
	})
}

func TestChildlessMemberJoinsUncheckedAndThenQuits(t *testing.T) {
	g := plantGrove(t, "R(A B)", groveConfig(3))
	g.move("A", "B", moveTerms{})
	g.wantHops("Join, its reply and Quit", g.changes(), "A>B B>A A>R")
	g.want("the terms", *g.changes()[0].Terms, wire.JoinTerms{Transit: true})
	g.wantShape("R(B(A))")
}

func TestChildlessMembersCannotJoinEachOther(t *testing.T) {
	g := plantGrove(t, "R(A(B) C(D))", groveConfig(3))
	g.place("B", "D")
	g.place("D", "B")
	g.settle(time.Minute)
	g.want("that there was a loop", g.looped, false)
}

func TestChildlessMemberChecksItsMoveWhileItExpectsAChild(t *testing.T) {
	for _, court := range []func(*grove){
		func(g *grove) { g.intend("BRA") },
		func(g *grove) { g.ask("B", "A", &wire.Message{Type: wire.Trace, Subtype: wire.TraceProspects}) },
	} {
		g := plantGrove(t, "R(A B C)", groveConfig(3))
		court(g)
		g.notes = nil
		g.place("A", "C")
		g.wantHops("the intent", g.queries(wire.Intent, wire.IntentAsk), "A>R")
	}
}

func TestMemberCanGoStraightBackToItsFormerParent(t *testing.T) {
	g := plantGrove(t, "R(A B)", groveConfig(3))
	g.place("A", "B")
	g.Run(100 * time.Millisecond)
	g.move("A", "R", moveTerms{})
	g.wantHops("the joins", g.queries(wire.Join, 0), "A>B A>R")
	g.wantShape("R(B A)")
}

func TestIntentFollowsTheTreeAndIsFlushedAfterTheJoin(t *testing.T) {
	g := plantGrove(t, "R(D(B(A(N(x)) C(P))))", groveConfig(3))
	g.move("N", "P", moveTerms{})
	g.wantHops("Intent, its reply, Join, its reply and Quit", g.changes(), "N>A A>B B>C C>P P>N N>P P>N N>A")
	for _, n := range g.queries(wire.Intent, wire.IntentAsk) {
		g.want("the intent", n.source+" "+g.spell(n.JoinPath), "N NABCP")
	}
	g.want("that it is an emergency", g.queries(wire.Join, 0)[0].Terms.Emergency, false)
	g.wantHops("the flush", g.queries(wire.Intent, wire.IntentFlushOnward), "N>A A>B B>C C>P")
}

// intend sends an intent that no Join follows, so that nobody is frozen. It returns who replied, and how.
func (g *grove) intend(path string) string {
	g.notes = nil
	g.ask(path[:1], path[1:2], &wire.Message{Type: wire.Intent, JoinPath: g.entries(path)})
	reply := g.find(func(n treeNote) bool { return n.Type == wire.Intent && n.Reply })[0]
	return reply.from + " " + []string{"", "accepts", "other", "frozen", "bad path"}[reply.Subtype]
}

// These are figures 6 and 7 of the architecture note. Each move is the mover and its new parent.
var loopFigures = []struct{ name, shape, moves string }{
	{"two-way", "R(D(B) C(E F))", "CB DF"},
	{"three-way", "R(C(G(E)) A(H(B) I(F)))", "GB HF IE"},
}

func TestMapRefusesTheLastOfThreeIntentsThatMakeALoop(t *testing.T) {
	g := plantGrove(t, loopFigures[1].shape, groveConfig(3))
	g.want("the first", g.intend("GCRAHB"), "B accepts")
	g.want("the second", g.intend("HAIF"), "F accepts")
	g.want("the third", g.intend("IARCGE"), "A frozen")
	g.Run(30 * time.Second)
	g.want("the third, when the others have expired", g.intend("IARCGE"), "E accepts")
}

func TestIntentStopsWhereAnotherWouldCutItsPathAndIsFlushedBack(t *testing.T) {
	g := plantGrove(t, "R(A(X) B(C(D) E))", groveConfig(3))
	g.want("the first", g.intend("CBE"), "E accepts")
	g.want("the second", g.intend("XARBCD"), "B frozen")
	g.wantHops("the flush", g.queries(wire.Intent, wire.IntentFlushBack), "B>R R>A")
	g.want("one that the flushed intent would have stopped", g.intend("RAX"), "X accepts")
}

func TestIntentWithAWrongPathIsRefused(t *testing.T) {
	g := plantGrove(t, "R(A(X) B(C))", groveConfig(3))
	g.want("a gap", g.intend("XARC"), "R bad path")
}

func TestFailedJoinFlushesItsIntent(t *testing.T) {
	g := plantGrove(t, "R(A(X) B(c d))", groveConfig(2))
	g.want("the move", g.move("A", "B", moveTerms{}), refused)
	g.want("an intent by way of the mover", g.intend("BRAX"), "X accepts")
}

// stalledGrove has A wait for the reply to an intent, which is lost with C.
func stalledGrove(t *testing.T, result *outcome) *grove {
	g := plantGrove(t, "R(A(X) B(C) D(e))", groveConfig(3))
	g.crash(g.hosts["C"])
	g.do("A", func(n *node) { n.moveTo(g.reportOf("C"), moveTerms{}, func(o outcome) { *result = o }) })
	g.Run(100 * time.Millisecond)
	return g
}

func TestMoverRefusesIntentsFromItsParentUntilItGivesUp(t *testing.T) {
	var result outcome
	g := stalledGrove(t, &result)
	// Without its map, the root leaves the refusal to the mover.
	g.node("R").intents = nil
	g.want("while it waits", g.intend("DRA"), "A frozen")
	g.Run(30 * time.Second)
	g.want("the outcome", result, blocked)
	g.want("afterwards", g.intend("DRA"), "A accepts")
}

func TestCoordinatedChangeYieldsToATrace(t *testing.T) {
	var result outcome
	g := stalledGrove(t, &result)
	g.ask("D", "X", &wire.Message{Type: wire.Trace, Subtype: wire.TraceParents})
	g.want("that it goes on after a check of parents alone", g.node("A").move != nil, true)
	g.notes = nil
	g.ask("D", "X", &wire.Message{Type: wire.Trace, Subtype: wire.TraceProspects})
	g.want("the outcome", result, blocked)
	g.wantHops("the trace", g.queries(wire.Trace, wire.TraceProspects), "D>X X>A A>R")
}

func TestRefusedMoverBacksOffAndAsksAfresh(t *testing.T) {
	var longest time.Duration
	for seed := range uint64(6) {
		g := newGrove(newWorld(t, seed, 1)).plant("R(A(B(c)) D)", groveConfig(2, "quit-spread", "1ms", "children-wait", "5m", "intent-wait", "1m"))
		// This blocks every way from B to a new parent.
		g.intend("DRA")
		g.do("A", func(n *node) { n.intents = slices.Repeat(n.intents, maxIntents) })
		g.leave(g.hosts["A"])
		g.Run(59 * time.Second)
		tries := g.queries(wire.Intent, wire.IntentAsk)[2:]
		for i := 1; i < len(tries); i++ {
			longest = max(longest, tries[i].at-tries[i-1].at)
			asked := g.find(func(n treeNote) bool { return n.from == "B" && !n.stream && n.at > tries[i-1].at && n.at < tries[i].at })
			g.want("that it asked again", len(asked) > 0, true)
		}
		g.want("that there were a few tries", len(tries) >= 2 && len(tries) < 12, true)
		g.settle(time.Minute)
	}
	if longest < 15*time.Second || longest > 31*time.Second {
		t.Errorf("the longest wait was %v", longest)
	}
}

func TestOrphanWithChildrenTracesToTheRootAndJoinsInEmergency(t *testing.T) {
	g := plantGrove(t, "R(A(B(c)) D(E))", groveConfig(2))
	g.do("B", func(n *node) { n.quitParent(); n.moveTo(g.reportOf("E"), moveTerms{}, func(outcome) {}) })
	g.Run(time.Second)
	g.wantHops("Quit, Trace, its reply, Join and its reply", g.changes(), "B>A B>E E>D D>R R>B B>E E>B")
	g.want("the path traced", g.spell(g.replies(wire.Trace, wire.TraceClear)[0].RootPath), "EDR")
	g.want("that it is an emergency", g.queries(wire.Join, 0)[0].Terms.Emergency, true)
}

func TestTraceStopsAtAMemberThatItListsOrThatIsBelowItsInitiator(t *testing.T) {
	g := plantGrove(t, "R(A(B(C)) D)", groveConfig(2))
	trace := func(from, listed string) uint8 {
		return g.ask(from, "C", &wire.Message{Type: wire.Trace, Subtype: wire.TraceProspects, RootPath: g.entries(listed)}).Subtype
	}
	g.want("the verdicts", []uint8{trace("A", ""), trace("D", "B")}, []uint8{wire.TraceLoop, wire.TraceLoop})
	g.wantHops("the replies", g.replies(wire.Trace, wire.TraceLoop), "C>A B>D")
}

// collide starts all the moves within a few round trips, each on what was known before
// any. A move's kind is c for coordinated, e for emergency, or u for unchecked.
func (g *grove) collide(moves []string, kinds string, within time.Duration) {
	for i, m := range moves {
		to := g.reportOf(m[1:])
		g.After(time.Duration(g.Rand.Int64N(int64(within)+1)), func() {
			g.do(m[:1], func(n *node) {
				if n.parent() == nil || n.move != nil {
					return
				}
				if kinds[i] == 'e' {
					n.quitParent()
				}
				if kinds[i] != 'u' {
					n.moveTo(to, moveTerms{}, func(outcome) {})
					return
				}
				n.move = &move{to: to, done: func(outcome) {}}
				n.sendJoin(n.move)
			})
		})
	}
}

func (g *grove) jitter() {
	g.Delay = func(_, _ *sim.Host) time.Duration { return time.Duration(1+g.Rand.IntN(20)) * time.Millisecond }
}

func TestSimultaneousChangesNeverMakeTheLoopsOfTheArchitectureNote(t *testing.T) {
	for i, mixes := range [][]string{{"cc", "ee", "ce", "ec"}, {"ccc", "eee", "cce", "cec", "ecc", "cee", "ece", "eec"}} {
		for _, kinds := range mixes {
			t.Run(loopFigures[i].name+" "+kinds, func(t *testing.T) {
				eachSeed(t, func(w *world) {
					g := newGrove(w).plant(loopFigures[i].shape, groveConfig(3))
					g.jitter()
					g.collide(strings.Fields(loopFigures[i].moves), kinds, time.Duration(w.seed%4)*40*time.Millisecond)
					g.Run(time.Second)
					g.settle(2 * time.Minute)
					g.want("that there was a loop", g.looped, false)
					g.carries()
				})
			})
		}
	}
}

// This shows too that the moves of the test above would loop if nothing stopped them.
func TestLoopThatWasNotAvoidedIsFoundInTheRootPath(t *testing.T) {
	for _, figure := range loopFigures {
		eachSeed(t, func(w *world) {
			g := newGrove(w).plant(figure.shape, groveConfig(3))
			g.collide(strings.Fields(figure.moves), "uuu", 0)
			g.Run(200 * time.Millisecond)
			g.want("that there was a loop", g.looped, true)
			g.want("that there still is", slices.ContainsFunc(g.members, g.isInLoop), false)
			g.settle(2 * time.Minute)
			g.carries()
		})
	}
}

func TestManySimultaneousChangesMakeNoLoop(t *testing.T) {
	const letters = "ABCDEFGHIJKLMNOP"
	eachSeed(t, func(w *world) {
		g := newGrove(w).plant("A(B(C(D) E(F)) G(H(I(J)) K) L(M(N) O(P)))", groveConfig(4))
		g.jitter()
		for round := range 6 {
			var moves []string
			kinds := ""
			for _, mover := range letters {
				if to := string(letters[g.Rand.IntN(len(letters))]); g.node(string(mover)).couldBeParent(g.reportOf(to)) {
					moves, kinds = append(moves, fmt.Sprintf("%c%s", mover, to)), kinds+string("cce"[g.Rand.IntN(2+round%2)])
				}
			}
			g.collide(moves, kinds, time.Duration(round)*50*time.Millisecond)
			g.Run(2 * time.Second)
		}
		g.settle(3 * time.Minute)
		g.want("that there was a loop", g.looped, false)
	})
}
