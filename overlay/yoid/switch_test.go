package yoid

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// lineGrove plants a tree whose members lie on a line, at so many milliseconds from its start.
// Each hop takes one more. A member's fan-out is 3, or the digit after its place: "X=40/1".
func lineGrove(t *testing.T, shape, places string, tune ...string) *grove {
	t.Helper()
	g, at, fanouts := newGrove(newWorld(t, 1, 1)), map[string]int{}, map[string]int{}
	for _, place := range strings.Fields(places) {
		var ms, fanout int
		_, _ = fmt.Sscanf(place[2:], "%d/%d", &ms, &fanout)
		at[place[:1]], fanouts[place[:1]] = ms, fanout
	}
	g.Delay = func(from, to *sim.Host) time.Duration {
		return time.Millisecond + (time.Duration(at[g.names[from.Endpoint]]-at[g.names[to.Endpoint]]) * time.Millisecond).Abs()
	}
	// A ping that crosses a Quit would earn another.
	tune = append([]string{"ping", "1h", "dead", "4h"}, tune...)
	var above []string
	for i, letter := range shape {
		switch name := string(letter); name {
		case " ":
		case "(":
			above = append(above, shape[i-1:i])
		case ")":
			above = above[:len(above)-1]
		default:
			if len(above) == 0 {
				g.start(name, groveConfig(fanouts[name], tune...))
			} else {
				g.startUnder(name, above[len(above)-1], groveConfig(fanouts[name], tune...))
			}
			g.Run(time.Second)
		}
	}
	g.wantShape(shape)
	g.notes = nil
	return g
}

// startUnder measures the parent first, since the Join's round trip includes the dialing.
func (g *grove) startUnder(name, parent string, c Config) {
	g.startApart(name, c)
	g.measure(name, parent, func(n *node, r *report) { n.moveTo(r, moveTerms{}, func(outcome) {}) })
}

func (g *grove) measure(name, other string, then func(*node, *report)) {
	g.do(name, func(n *node) {
		n.inquire(g.node(other).self, wire.WantTransits|wire.WantStubs, func(r *report) { then(n, r) })
	})
}

// switchTo starts X on a switch to a full member.
func (g *grove) switchTo(wanted string) {
	g.measure("X", wanted, func(_ *node, c *report) {
		g.measure("X", g.parentOf("X"), func(n *node, above *report) { n.startSwitch(c, above, func(outcome) {}) })
	})
}

// befriend makes one member another's relative.
func (g *grove) befriend(name, relative string) {
	g.measure(name, relative, func(n *node, r *report) { n.askToBeRelative(r, func() {}) })
	g.Run(time.Second)
}

// wantSwitching compares the Switch, Join and Quit messages so far with one step to a line.
func (g *grove) wantSwitching(want ...string) {
	g.t.Helper()
	var steps []string
	for _, n := range g.notes {
		var words []string
		switch {
		case n.Type == wire.Switch && n.Reply:
			words = []string{[]string{"", "willing", "accepted", "rejected"}[n.Subtype]}
		case n.Type == wire.Switch:
			words = []string{fmt.Sprintf("switch %#02x to", n.Subtype), g.nameOf(n.JoinTarget)}
		case n.Type == wire.Join && !n.Reply && n.Terms.Emergency:
			words = []string{"emergency join"}
		case n.Type == wire.Join && !n.Reply:
			words = []string{"join"}
		case n.Type == wire.Quit && n.Reservation.Known():
			words = []string{"quit for", g.nameOf(n.Reservation)}
		case n.Type == wire.Quit:
			words = []string{"quit"}
		default:
			continue
		}
		if n.Benefit != nil {
			words = append(words, n.Benefit.String())
		}
		steps = append(steps, n.from+">"+n.to+" "+strings.Join(words, " "))
	}
	g.want("the exchange", strings.Join(steps, ", "), strings.Join(want, ", "))
	g.want("whether there was a loop", g.looped, false)
}

// fullGrove has no room anywhere, and X outside it, nearest to C.
func fullGrove(t *testing.T, fanout int) *grove {
	g := lineGrove(t, "R(C(y z))", "R=0/1 C=50/2 y=55 z=80 X=52")
	g.start("X", groveConfig(fanout))
	return g
}

func TestEmergencySwitchPutsANewcomerAboveTheFurthestChildOfTheNearestMember(t *testing.T) {
	g := fullGrove(t, 1)
	g.settle(time.Minute)
	g.wantShape("R(C(y X(z)))")
	g.wantSwitching("X>C emergency join", "X>z switch 0x00 to X", "z>X join", "z>C quit", "z>X accepted")
	g.carries()
}

func TestEmergencySwitchTurnsToTheNextChildIfOneRefuses(t *testing.T) {
	g := fullGrove(t, 1)
	g.node("z").switching = &switching{}
	g.settle(time.Minute)
	g.wantShape("R(C(z X(y)))")
	g.wantSwitching("X>C emergency join", "X>z switch 0x00 to X", "z>X rejected", "X>y switch 0x00 to X", "y>X join", "y>C quit", "y>X accepted")
}

func TestEmergencySwitchLeavesStubsInSlotsOfTheirOwn(t *testing.T) {
	g := lineGrove(t, "R(A(t))", "R=0/1 A=10/1 t=20 s=90 X=0")
	g.node("R").config.stubSlots = 2
	g.startApart("s", groveConfig(0))
	g.move("s", "R", moveTerms{})
	g.start("X", groveConfig(1))
	g.settle(time.Minute)
	g.wantShape("R(s X(A(t)))")
	g.wantHops("the switches", g.queries(wire.Switch, 0), "X>A")
}

func TestStubMakesNoEmergencySwitch(t *testing.T) {
	g := lineGrove(t, "R(s)", "R=0/1")
	g.start("t", groveConfig(0))
	g.Run(time.Minute)
	g.wantSwitching()
}

func TestSwitchThatMakesNoSenseMovesNobody(t *testing.T) {
	const ask = wire.SwitchCoordinated | wire.SwitchReserve
	for _, c := range []struct {
		what, from, to, target string
		bits, want             uint8
		benefit                *time.Duration
	}{
		{"to the root", "X", "R", "X", ask, wire.SwitchRejected, new(time.Second)},
		{"with no target", "X", "Y", "", ask, wire.SwitchRejected, new(time.Second)},
		{"to the present parent", "X", "Y", "R", ask, wire.SwitchRejected, new(time.Second)},
		{"to itself", "X", "Y", "Y", ask, wire.SwitchRejected, new(time.Second)},
		{"to a descendant", "X", "Y", "Z", ask, wire.SwitchRejected, new(time.Second)},
		{"to a stub", "X", "Y", "s", ask, wire.SwitchRejected, new(time.Second)},
		{"with no RTT Change", "X", "Y", "X", ask, wire.SwitchRejected, nil},
		{"at a loss", "X", "Y", "X", ask, wire.SwitchRejected, new(-time.Second)},
		{"in another parent's emergency", "X", "Z", "X", 0, wire.SwitchRejected, nil},
		{"in a preliminary emergency", "X", "Y", "X", wire.SwitchPreliminary, wire.SwitchWilling, nil},
	} {
		g, m := lineGrove(t, "R(X Y(Z) s)", ""), &wire.Message{Type: wire.Switch, Subtype: c.bits, Benefit: c.benefit}
		if c.target != "" {
			m.JoinTarget = g.node(c.target).self
		}
		reply := g.ask(c.from, c.to, m)
		g.want("whether a switch "+c.what+" has the right reply", reply != nil && reply.Subtype == c.want, true)
		g.Run(time.Second)
		g.wantShape("R(X Y(Z) s)")
	}
}

// X gains 196 ms of round trip by moving from R to C.
const twoWayShape, twoWayPlaces = "R(C(Z Y) X)", "R=0 C=100/2 Z=101 Y=60 X=99"

func TestTwoWaySwitchAsksFirstAndTakesTheReservedPlaceOfTheFurthestChild(t *testing.T) {
	g := lineGrove(t, twoWayShape, twoWayPlaces)
	g.switchTo("C")
	g.until("Y's Quit", 5*time.Second, func() bool { return g.node("C").link(g.node("Y").self.ID) == nil })
	g.want("the room that C shows", g.node("C").capacity().Transits, 0)
	g.settle(time.Minute)
	g.wantShape("R(C(Z X(Y)))")
	g.wantSwitching("X>Y switch 0xe0 to X 196ms", "Y>X willing",
		"X>Y switch 0xa0 to X 196ms", "Y>X join", "Y>C quit for X", "Y>X accepted", "X>C join", "X>R quit")
	g.carries()
}

func TestSwitchIsRefusedUnlessTheLinksGetShorterTogether(t *testing.T) {
	// X would gain 40 ms, and either child would lose 60.
	g := lineGrove(t, "R(C(Z Y) X)", "R=50 C=100/2 Z=101 Y=110 X=85")
	onLine := g.Delay
	g.Delay = func(from, to *sim.Host) time.Duration {
		if strings.Contains("XY YX XZ ZX", g.names[from.Endpoint]+g.names[to.Endpoint]) {
			return onLine(from, to) + 15*time.Millisecond
		}
		return onLine(from, to)
	}
	g.switchTo("C")
	g.Run(5 * time.Second)
	g.wantSwitching("X>Y switch 0xe0 to X 40ms", "Y>X rejected", "X>Z switch 0xe0 to X 40ms", "Z>X rejected")
	g.want("whether X is free for other changes", g.node("X").isSteady(), true)
}

func TestSwitchedMemberGoesToANearerRelative(t *testing.T) {
	g := lineGrove(t, "R(C(Z Y) X N)", twoWayPlaces+" N=59", "relatives", "1", "search-first", "24h")
	g.befriend("Y", "N")
	g.switchTo("C")
	g.Run(5 * time.Second)
	g.wantShape("R(C(Z X) N(Y))")
	g.want("the room at X", g.node("X").capacity().Transits, 3)
}

func TestThreeWaySwitchFirstHandsTheNearestChildToTheParent(t *testing.T) {
	g := lineGrove(t, "R(C(Z Y) X(E D))", "R=0 C=100/2 Z=101 Y=60 X=99/2 D=70 E=140")
	g.switchTo("C")
	g.Run(10 * time.Second)
	g.wantShape("R(C(Z X(E Y)) D)")
	// D loses 82 ms, which Y is told of and D is not told of again.
	g.wantSwitching("X>D switch 0xc0 to R 196ms", "D>X willing -82ms", "X>Y switch 0xe0 to X 114ms", "Y>X willing",
		"X>D switch 0x80 to R 196ms", "D>R join", "D>X quit", "D>X accepted -82ms",
		"X>Y switch 0xa0 to X 114ms", "Y>X join", "Y>C quit for X", "Y>X accepted", "X>C join", "X>R quit")
	g.carries()
}

func TestThreeWaySwitchWaitsUnderATemporaryParentIfItsOwnIsFull(t *testing.T) {
	g := lineGrove(t, "R(C(Z Y) X(D))", "R=0/2 C=100/2 Z=101 Y=60 X=99/1 D=70", "relatives", "2", "search-first", "24h")
	g.switchTo("C")
	g.Run(5 * time.Second)
	g.wantSwitching()

	// Y is the furthest, but could not move below X once X is below Y.
	g.befriend("X", "Y")
	g.switchTo("C")
	g.Run(10 * time.Second)
	g.wantShape("R(C(Y X(Z)) D)")
	g.wantSwitching("X>D switch 0xc0 to R 196ms", "D>X willing -82ms", "X>Z switch 0xe0 to X 114ms", "Z>X willing",
		"X>Y join", "X>R quit for D", "X>D switch 0x80 to R 196ms", "D>R join", "D>X quit", "D>X accepted -82ms",
		"X>Z switch 0xa0 to X 114ms", "Z>X join", "Z>C quit for X", "Z>X accepted", "X>C join", "X>Y quit")
}

func TestSwitchExtendsItsReservationWhileItsMoveIsBlocked(t *testing.T) {
	g := lineGrove(t, twoWayShape, twoWayPlaces)
	g.switchTo("C")
	g.until("Y's move", 5*time.Second, func() bool { return g.parentOf("Y") == "X" })
	// C refuses intents from its parent while it has a move of its own.
	g.node("C").move = &move{to: &report{}}
	g.until("the extension", 5*time.Second, func() bool { return len(g.replies(wire.ExtendReservation, wire.Extended)) > 0 })
	g.wantHops("the extensions", g.queries(wire.ExtendReservation, 0), "X>C")
	g.node("C").move = nil
	g.Run(10 * time.Second)
	g.wantShape("R(C(Z X(Y)))")
}

func TestSwitchEndsInASoundTreeWhoeverFailsAtAnyStep(t *testing.T) {
	for _, victim := range strings.Split("RCXYD", "") {
		for at := 300 * time.Millisecond; at < 4*time.Second; at += 450 * time.Millisecond {
			g := lineGrove(t, "R(C(Z Y) X(D))", "R=0/2 C=100/2 Z=101 Y=60 X=99/1 D=70", "relatives", "1", "search-first", "24h")
			g.befriend("X", "Z")
			g.switchTo("C")
			g.Run(at)
			g.Watch, g.WatchStream = nil, nil
			g.kill(g.hosts[victim])
			g.until("all switches to end", 5*time.Minute, func() bool {
				g.Run(time.Second)
				for _, h := range g.members {
					if nodeOf(h).switching != nil {
						return false
					}
				}
				return checkTree(g.members) == nil
			})
		}
	}
}
