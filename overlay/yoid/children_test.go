package yoid

import (
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

func (g *grove) verdictOnJoin(from, to string, m wire.Message) uint8 {
	if m.Type = wire.Join; m.Terms == nil {
		m.Terms = &wire.JoinTerms{Transit: g.node(from).isTransit()}
	}
	reply := g.ask(from, to, &m)
	accepted := reply.Subtype == wire.JoinAccepted
	g.want("that the reply has a root path, and a reason", []bool{reply.RootPath != nil, reply.Text != nil}, []bool{accepted, !accepted})
	return reply.Subtype
}

func TestJoinIsRefusedForEachOfFiveReasons(t *testing.T) {
	g := plantGrove(t, "R(A(B(C) s) D)", groveConfig(2))
	emergency := wire.Message{Terms: &wire.JoinTerms{Transit: true, Emergency: true}}
	g.want("with room", g.verdictOnJoin("D", "B", wire.Message{}), wire.JoinAccepted)
	g.want("to a stub", g.verdictOnJoin("D", "s", emergency), wire.JoinOther)
	g.want("without room", g.verdictOnJoin("D", "A", wire.Message{}), wire.JoinNoCapacity)
	g.want("to a descendant", g.verdictOnJoin("A", "C", emergency), wire.JoinInRootPath)
	g.want("in place of a stranger", g.verdictOnJoin("D", "B", wire.Message{Replacement: g.node("s").self}), wire.JoinBadReplacement)

	g = plantGrove(t, "R(s)", groveConfig(1))
	g.start("A", groveConfig(1))
	g.do("A", func(n *node) { n.abandonPursuit(); n.noteAttached(); n.stranded = true; n.restFor(time.Minute) })
	g.want("to a member that has no place itself", g.verdictOnJoin("s", "A", wire.Message{}), wire.JoinOrphan)
}

func TestSlotsForStubsTakeNoTransitMember(t *testing.T) {
	c := groveConfig(1)
	c.StubSlots = 1
	g := plantGrove(t, "R(A(B s))", c)
	g.want("a transit member", g.move("B", "R", moveTerms{}), refused)
	g.want("a stub", g.move("s", "R", moveTerms{}), joined)
}

func TestEmergencyJoinOverfillsUntilTheGraceIsOver(t *testing.T) {
	c := groveConfig(1)
	c.StubSlots = 1
	g := plantGrove(t, "R(A(B s))", c)
	g.move("B", "R", moveTerms{emergency: true})
	// The newest child has a slot of its own, so its going would not help.
	g.move("s", "R", moveTerms{})
	g.Run(25 * time.Second)
	g.wantShape("R(A B s)")
	g.wantHops("the warnings", g.queries(wire.Quit, wire.QuitAnticipated), "")
	g.Run(15 * time.Second)
	g.wantHops("the warnings", g.queries(wire.Quit, wire.QuitAnticipated), "R>B")
	g.wantShape("R(A(B) s)")
}

func TestOverfillIsBounded(t *testing.T) {
	g := plantGrove(t, "R", groveConfig(1))
	for _, name := range "abcdefghijklmnopqrst" {
		g.startApart(string(name), groveConfig(0))
		g.do(string(name), func(n *node) { n.moveTo(g.reportOf("R"), moveTerms{emergency: true}, func(outcome) {}) })
	}
	g.Run(time.Second)
	g.want("the number of children", len(g.neighbors("R", "child")), 1+maxOverfill)
}

func TestChildThatWasAskedToGoSettlesIfRoomAppears(t *testing.T) {
	g := plantGrove(t, "R(s)", groveConfig(1, "children-wait", "5s", "quit-spread", "24h"))
	g.startApart("t", groveConfig(0, "children-wait", "5s", "quit-spread", "24h"))
	g.move("t", "R", moveTerms{emergency: true})
	g.Run(29 * time.Second)
	g.wantState("t", "changing parents")
	g.leave(g.hosts["s"])
	g.settle(20 * time.Second)
	g.wantHops("the Quits", g.queries(wire.Quit, wire.QuitCompleted), "s>R")
}

// reservedGrove has R keep a place for X.
func reservedGrove(t *testing.T) *grove {
	g := plantGrove(t, "R(A(X Y) B)", groveConfig(2))
	g.move("B", "Y", moveTerms{bequeath: g.node("X").self})
	g.want("the Quit's reservation", g.nameOf(g.queries(wire.Quit, wire.QuitCompleted)[0].Reservation), "X")
	return g
}

func (g *grove) roomAt(name string) uint32 {
	return g.inquire("A", name, wire.WantCapacity).Capacity.Transits
}

func TestReservedPlaceIsHiddenAndKeptForItsHolder(t *testing.T) {
	g := reservedGrove(t)
	g.want("the room", g.roomAt("R"), 0)
	g.want("another's join", g.move("B", "R", moveTerms{}), refused)
	g.want("the holder's join", g.move("X", "R", moveTerms{}), joined)
	g.leave(g.hosts["X"])
	g.Run(time.Second)
	g.want("the room once the claim is spent", g.roomAt("R"), 1)
}

func TestReservationCanBeClaimedByItsName(t *testing.T) {
	g := reservedGrove(t)
	g.want("a wrong name", g.move("B", "R", moveTerms{claim: g.node("Y").self}), refused)
	g.want("the right name", g.move("B", "R", moveTerms{claim: g.node("X").self}), joined)
	g.want("the holder's join", g.move("X", "R", moveTerms{}), refused)
}

func TestReservationLastsTwoMinutesFromItsLastExtension(t *testing.T) {
	extend := func(g *grove, from string) uint8 {
		return g.ask(from, "R", &wire.Message{Type: wire.ExtendReservation}).Subtype
	}
	for _, extended := range []bool{false, true} {
		g := reservedGrove(t)
		if g.Run(time.Second); extended {
			g.Run(100 * time.Second)
			g.want("the holder's extension", extend(g, "X"), wire.Extended)
		}
		g.Run(115 * time.Second)
		g.want("another's extension", extend(g, "Y"), wire.NotExtended)
		g.want("the room before the end", g.roomAt("R"), 0)
		g.Run(6 * time.Second)
		g.want("the room after it", g.roomAt("R"), 1)
		g.want("a late extension", extend(g, "X"), wire.NotExtended)
	}
}

func TestMemberDownMakesTheChildrenOfADeadMemberCheckAtOnce(t *testing.T) {
	g := plantGrove(t, "R(A)", groveConfig(3))
	// B would take two minutes to notice by itself.
	g.start("B", groveConfig(3, "dead", "2m", "mesh-links", "1"))
	g.place("B", "A")
	g.until("a mesh link", time.Minute, func() bool { return g.node("R").link(g.node("B").self.ID) != nil })
	g.crash(g.hosts["A"])
	g.until("the repair", 13*time.Second, func() bool { return g.parentOf("B") == "R" })
	down := g.replies(wire.MemberDown, 0)
	g.wantHops("Member Down", down[:1], "R>B")
	g.want("its form", []any{g.nameOf(down[0].Down), down[0].delivery, down[0].stream}, []any{"A", wire.Broadcast, true})
}

func TestFalseMemberDownChangesNothing(t *testing.T) {
	g := plantGrove(t, "R(A(B))", groveConfig(3))
	g.do("R", func(n *node) {
		n.broadcast(&wire.Message{Reply: true, Type: wire.MemberDown, Down: g.node("A").self}, wire.ToAll)
	})
	g.Run(20 * time.Millisecond)
	g.wantHops("the pings", g.queries(wire.Information, 0), "B>A")
	g.Run(time.Minute)
	g.wantHops("the joins", g.queries(wire.Join, 0), "")
}

func TestPlaceOfADeadHeadIsKeptForFourMinutes(t *testing.T) {
	g := plantGrove(t, "R(A)", groveConfig(2))
	head := g.addOn(1, Config{Head: true})
	g.names[head.Endpoint], g.hosts["H"] = "H", head
	g.place("H", "R")
	foot := g.addOn(1, Config{Stub: true})
	g.settle(2 * time.Minute)
	g.kill(foot)
	g.kill(head)
	g.Run(235 * time.Second)
	g.want("the room before the end", g.roomAt("R"), 0)
	g.Run(10 * time.Second)
	g.want("the room after it", g.roomAt("R"), 1)
}
