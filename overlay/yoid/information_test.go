package yoid

import (
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

func TestMemberPassesThroughTheStatesOfTheTree(t *testing.T) {
	g := plantGrove(t, "R", groveConfig(3))
	g.wantState("R", "root, clusterless")
	g.start("A", groveConfig(3))
	g.wantState("A", "newcomer")
	g.Run(time.Second)
	g.wantState("A", "child, clusterless")
	g.wantState("R", "root, parent")
	g.kill(g.hosts["R"])
	g.until("the loss", time.Second, func() bool { return g.parentOf("A") == "" })
	g.wantState("A", "orphan")
	g.Run(20 * time.Second)
	g.wantState("A", "root")
}

func TestMembersOfOneLANAreCandidatesAndThenHeadAndFoot(t *testing.T) {
	w := newWorld(t, 1, 1)
	seen := map[string]bool{}
	for hosts := []*sim.Host{w.addOn(1, Config{}), w.addOn(1, Config{})}; w.Now() < 2*time.Minute; w.Run(100 * time.Millisecond) {
		for _, h := range hosts {
			for _, state := range nodeOf(h).stateNames() {
				seen[state] = true
			}
		}
	}
	if !seen["candidate"] || !seen["head"] || !seen["foot"] {
		t.Errorf("the states were %v", seen)
	}
}

func TestStubIsNeverRootOrParent(t *testing.T) {
	g := newGrove(newWorld(t, 1, 1))
	g.start("s", groveConfig(0))
	g.start("t", groveConfig(0))
	g.Run(time.Minute)
	g.wantState("s", "newcomer")
	g.start("R", groveConfig(3))
	g.settle(time.Minute)
	g.want("the parents", g.parentOf("s")+g.parentOf("t"), "RR")
	g.want("a stub's flags", g.inquire("R", "s", 0).Flags, wire.Flags(0))
	g.want("the root's flags", g.inquire("s", "R", 0).Flags, wire.Transit|wire.Root)
	g.want("joining a stub", g.move("t", "s", moveTerms{emergency: true}), refused)
}

func TestReplyMustMatchItsQueryInIDTypeAndSender(t *testing.T) {
	g := plantGrove(t, "R(A B)", groveConfig(3))
	query, answers := &wire.Message{Type: wire.Information}, 0
	// A query that wants nothing is not answered.
	g.do("A", func(n *node) { n.askOn(n.parent().conn, query, time.Minute, func(*incoming) { answers++ }) })
	for _, reply := range []struct {
		from    string
		kind    wire.Type
		id      uint32
		answers int
	}{
		{"R", wire.Information, query.ID + 100, 0}, {"R", wire.Join, query.ID, 0}, {"B", wire.Information, query.ID, 0},
		{"R", wire.Information, query.ID, 1}, {"R", wire.Information, query.ID, 1},
	} {
		g.do(reply.from, func(n *node) { n.sendTo(g.node("A").self, &wire.Message{Reply: true, Type: reply.kind, ID: reply.id}) })
		g.Run(50 * time.Millisecond)
		g.want("the number of answers", answers, reply.answers)
	}
}

func TestQueryWithAReservedIDIsIgnored(t *testing.T) {
	g := plantGrove(t, "R(A)", groveConfig(3))
	for _, id := range []uint32{wire.Unasked, wire.LastID + 1, wire.LastID} {
		g.do("A", func(n *node) { n.sendOn(n.parent().conn, &wire.Message{Type: wire.ExtendReservation, ID: id}) })
	}
	g.Run(50 * time.Millisecond)
	g.wantHops("the replies", g.replies(wire.ExtendReservation, wire.NotExtended), "R>A")
}

func TestLinkThatOnlyOneEndBelievesInIsQuit(t *testing.T) {
	for _, c := range [][2]string{{"R", "A"}, {"A", "R"}} {
		g := plantGrove(t, "R(A)", groveConfig(3))
		g.do(c[0], func(n *node) { n.dropLink(n.links[0]); n.restFor(time.Minute) })
		g.Run(2100 * time.Millisecond)
		g.wantHops("the Quits", g.queries(wire.Quit, wire.QuitCompleted), c[0]+">"+c[1])
		g.settle(2 * time.Minute)
	}
}

func TestMemberGivesEachOfTheNineItemsOnlyWhenAsked(t *testing.T) {
	c := groveConfig(3)
	c.StubSlots = 2
	g := plantGrove(t, "R(A(B(D E F) C s))", c)
	g.must(g.send(g.hosts["C"], Frame{ReversePath: true, Payload: []byte("x")}))
	g.Run(time.Second)
	m := g.inquire("R", "A", ^wire.Items(0))
	g.want("the capacity", *m.Capacity, wire.Capacity{Transits: 1, Stubs: 2, TransitsBelow: true, StubsBelow: true})
	g.want("the lists", []string{g.spell(m.Transits), g.spell(m.Stubs), g.spell(m.RootPath)}, []string{"RBC", "s", "R"})
	g.want("the children with room", g.spell(m.RoomForTransits)+" "+g.spell(m.RoomForStubs), "BC BC")
	g.want("a child's RTT", m.Transits[1].RTT, 2*g.Delay(g.hosts["A"], g.hosts["B"]))
	g.want("the numbers of values", []int{len(m.Statistics), len(m.Group), len(m.Codes)}, []int{10, 3, 1})
	g.want("the root's list", g.spell(g.inquire("A", "R", wire.WantTransits).Transits), "-A")
	for item := range 9 {
		m := g.inquire("R", "A", wire.WantCapacity>>item)
		given := []bool{
			m.Capacity != nil, m.Transits != nil, m.Stubs != nil, m.RootPath != nil, m.Statistics != nil,
			m.Codes != nil, m.Group != nil, m.RoomForTransits != nil, m.RoomForStubs != nil,
		}
		if !given[item] || slices.Contains(slices.Delete(slices.Clone(given), item, item+1), true) {
			t.Errorf("asked for item %d, it gave %v", item, given)
		}
	}
}

func TestAnycastInquiryIsAnsweredByUnicast(t *testing.T) {
	g := plantGrove(t, "R(A(s))", groveConfig(1))
	for range 8 {
		g.do("s", func(n *node) {
			f := n.compose(wire.ID{}, &wire.Message{Type: wire.Information, Wants: new(wire.WantStubs)})
			f.Delivery, f.DestCode = wire.TreeAnycast, wire.ToTransits
			n.transmit(n.parent(), f)
		})
	}
	g.Run(time.Second)
	replies := g.find(func(n treeNote) bool { return n.Stubs != nil && n.to == "s" && n.delivery == wire.Unicast && !n.stream })
	g.want("the number of replies", len(replies), 8)
	g.want("that one was from afar", slices.ContainsFunc(replies, func(n treeNote) bool { return n.from == "R" }), true)
}

func TestRoomBelowIsPassedUpTheTree(t *testing.T) {
	g := plantGrove(t, "R(A(B))", groveConfig(1))
	last := groveConfig(1)
	last.StubSlots = 1
	for _, step := range []struct {
		change func()
		want   wire.Capacity
	}{
		{func() { g.start("C", last) }, wire.Capacity{TransitsBelow: true, StubsBelow: true}},
		{func() { g.start("s", last) }, wire.Capacity{TransitsBelow: true, StubsBelow: true}},
		{func() { g.start("t", last) }, wire.Capacity{}},
		{func() { g.leave(g.hosts["t"]) }, wire.Capacity{TransitsBelow: true, StubsBelow: true}},
		{func() {
			g.leave(g.hosts["s"])
			g.start("D", groveConfig(1))
			g.Run(time.Second)
			g.do("D", func(n *node) { n.reserve(n.self.ID, time.Minute) })
		}, wire.Capacity{StubsBelow: true}},
	} {
		step.change()
		g.Run(time.Second)
		g.want("the root's capacity", *g.inquire("A", "R", wire.WantCapacity).Capacity, step.want)
	}
}

func TestNewRootPathIsPushedDownAtOnce(t *testing.T) {
	g := plantGrove(t, "R(A(B(c)) D)", groveConfig(3))
	g.move("A", "D", moveTerms{})
	pushes := g.find(func(n treeNote) bool { return n.ID == wire.Unasked && n.RootPath != nil })
	g.wantHops("the pushes", pushes, "A>B B>c")
	g.want("the paths", g.spell(pushes[0].RootPath)+" "+g.spell(pushes[1].RootPath), "DR ADR")
	g.want("that they came without delay", pushes[1].at-g.replies(wire.Join, wire.JoinAccepted)[0].at < 15*time.Millisecond, true)
}
