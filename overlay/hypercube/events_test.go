package hypercube

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
)

// The node under test is at peer(50), so peers from 51 up win a Duel with it.
const self, lesser, greater = 50, 40, 60

func peer(number index) netip.AddrPort {
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, 0, 0, 1}), 1000+uint16(number))
}

// probe is one node, whose packets and clock the test supplies.
type probe struct {
	*node
	t    testing.TB
	sent []string
	seen map[string]bool
}

func newProbe(t testing.TB) *probe {
	p := &probe{t: t, seen: map[string]bool{}}
	p.node = newNode(core.Env{Self: peer(self), Out: p, Rand: rand.New(rand.NewPCG(1, 1))}, demoSettings(beat))
	p.Start(0)
	return p
}

// Send records "Kind src>dst hroot/seq @peer", with - for no index.
func (p *probe) Send(to netip.AddrPort, packet []byte) {
	m, err := parseMessage(core.Datagram{From: peer(self), Grouped: to == p.group, Data: packet})
	line := fmt.Sprintf("%s %d>%d %d/%d", [...]string{"Ping", "Kill", "Beacon", "Leave"}[m.kind], m.src, m.dst, m.hroot, m.seq)
	if err != nil {
		line = "other"
	}
	if to != p.group {
		line += fmt.Sprint(" @", to.Port()-1000)
	}
	p.sent = append(p.sent, strings.ReplaceAll(line, noIndex.String(), "-"))
}

func (p *probe) Deliver(overlay.Address, []byte) {}

func (p *probe) hear(from index, k kind, src, dst, hroot index, seq sequence) {
	m := message{kind: k, hash: p.hash, from: peer(from), src: src, dst: dst, hroot: hroot, seq: seq}
	p.sent = nil
	p.Receive(p.now, core.Datagram{From: m.from, Grouped: k == beacon, Data: m.append(nil)})
}

func (p *probe) hearJoiner(from index) { p.hear(from, beacon, noIndex, noIndex, 0, 0) }

// beats runs heartbeats, and keeps what the last one sent. Before each, the node is
// pinged by the given neighbors, and hears a Beacon from hroot unless that is noIndex.
func (p *probe) beats(count int, hroot index, neighbors ...index) {
	for range count {
		for _, i := range neighbors {
			p.hear(i, ping, i, p.me, 0, 0)
		}
		if hroot != noIndex {
			p.hear(hroot, beacon, hroot, hroot, hroot, p.seq+1)
		}
		p.sent = nil
		p.Advance(p.Deadline())
	}
}

func (p *probe) silence(beats int) { p.beats(beats, noIndex) }

// place makes the node a stable member. Each neighbor i is at peer(i), and seq is 100.
func (p *probe) place(me, hroot index, neighbors ...index) {
	p.hear(neighbors[0], ping, neighbors[0], me, hroot, 0)
	if hroot == me {
		hroot = noIndex
	}
	p.beats(1, hroot, neighbors...)
	p.seq, p.sent = 100, nil
}

// expect checks the state, and all that the latest event sent.
func (p *probe) expect(state string, sent ...string) {
	p.t.Helper()
	p.seen[p.stateName()] = true
	if p.stateName() != state || !slices.Equal(p.sent, sent) {
		p.t.Fatalf("%s and sent %q, want %s and %q", p.stateName(), p.sent, state, sent)
	}
}

func (p *probe) expectState(state string) {
	p.t.Helper()
	p.expect(state, p.sent...)
}

// expectNeighbors takes a list of "index@peer".
func (p *probe) expectNeighbors(want string) {
	p.t.Helper()
	var got []string
	for _, n := range p.Neighbors() {
		got = append(got, fmt.Sprint(n.Address, "@", n.Endpoint.Port()-1000))
	}
	if strings.Join(got, " ") != want {
		p.t.Fatalf("the neighbors are %v, want %s", got, want)
	}
}

func (p *probe) expectHRoot(hroot index, seq sequence) {
	p.t.Helper()
	if p.hroot != hroot || p.seq != seq {
		p.t.Fatalf("believes in %d/%d, want %d/%d", p.hroot, p.seq, hroot, seq)
	}
}

func (p *probe) expectStatus(state overlay.State, detail string) {
	p.t.Helper()
	if s := p.Status(); s.State != state || s.Detail != detail {
		p.t.Fatalf("reports %s (%s), want %s (%s)", s.State, s.Detail, state, detail)
	}
}

// In a cube of seven, 2 is next to 1, 3 and 5, and the HRoot 6 is next to 1 and 5.
func (p *probe) placeAt2() { p.place(2, 6, 1, 3, 5) }
func (p *probe) placeAt6() { p.place(6, 6, 1, 5) }

// repairAt2 has lost 1 and 3 for good.
func (p *probe) repairAt2() {
	p.placeAt2()
	p.beats(15, 6, 5)
	p.expectState("Repair")
}

var events = []struct {
	name string
	run  func(*probe)
}{
	{"a lone joiner beacons for the timeout, then founds a cube", func(p *probe) {
		for range 5 {
			p.silence(1)
			p.expect("Joining", "Beacon ->- 0/0")
		}
		p.silence(1)
		p.expect("StartHypercube")
		p.expectStatus(overlay.Joining, "StartHypercube")
		p.silence(1)
		p.expect("HRoot/Stable", "Beacon 0>0 0/1")
		p.silence(30)
		p.expect("HRoot/Stable", "Beacon 0>0 0/31")
		p.expectStatus(overlay.Stable, "HRoot/Stable")
	}},
	{"a joiner that hears members founds no cube", func(p *probe) {
		p.beats(30, 6)
		p.expect("Joining", "Beacon ->- 0/0")
	}},
	{"each Beacon of another joiner starts a wait", func(p *probe) {
		p.silence(1)
		for range 2 {
			p.hearJoiner(lesser)
			p.beats(2, 6)
			p.expect("JoiningWait")
		}
		p.beats(1, 6)
		p.expect("Joining", "Beacon ->- 0/0")
	}},
	{"a joiner ignores itself, Kill and Leave", func(p *probe) {
		p.hearJoiner(self)
		p.hear(1, kill, 1, noIndex, 0, 0)
		p.hear(1, leave, 1, noIndex, 0, 0)
		p.expect("Joining")
	}},
	{"a joiner placed on top is the HRoot", func(p *probe) {
		p.hear(5, ping, 5, 6, 6, 9)
		p.expect("HRoot/Incomplete", "Ping 6>5 6/10 @5", "Beacon 6>6 6/10")
	}},
	{"a waiting joiner takes a hole", func(p *probe) {
		p.hearJoiner(lesser)
		p.hear(1, ping, 1, 2, 6, 9)
		p.expect("Incomplete", "Ping 2>1 6/9 @1", "Beacon 2>2 6/9")
		p.expectStatus(overlay.Settling, "Incomplete, waiting for neighbor 3")
	}},
	{"only a neighbor of an address can give it", func(p *probe) {
		p.hear(1, ping, 1, noIndex, 6, 9)
		p.hear(1, ping, 1, 3, 6, 9)
		p.expect("Joining")
		p.placeAt6()
		p.hear(1, ping, 1, 3, 6, 9)
		p.expect("HRoot/Stable")
	}},
	{"the application leaves", func(p *probe) {
		p.placeAt6()
		p.Stop(p.now)
		p.expect("Outside", "Leave 6>5 6/100 @5", "Leave 6>1 6/100 @1")
		p.hear(1, ping, 1, 6, 6, 9)
		p.expect("Outside")
		p.expectStatus(overlay.Outside, "Outside")
		if p.Deadline() != core.Never {
			p.t.Error("the heartbeat still runs")
		}
	}},
	{"a stable member only pings", func(p *probe) {
		p.placeAt2()
		p.silence(1)
		p.expect("Stable", "Ping 2>3 6/100 @3", "Ping 2>1 6/100 @1", "Ping 2>5 6/100 @5")
		p.expectStatus(overlay.Stable, "Stable")
	}},
	{"the HRoot beacons too, and counts", func(p *probe) {
		p.placeAt6()
		p.silence(1)
		p.expect("HRoot/Stable", "Beacon 6>6 6/101", "Ping 6>5 6/101 @5", "Ping 6>1 6/101 @1")
	}},
	{"a Leave must match the entry and name us", func(p *probe) {
		p.placeAt2()
		p.hear(lesser, leave, 1, 2, 6, 9)
		p.hear(3, leave, 3, 4, 6, 9)
		p.expect("Stable")
		p.hear(greater, leave, 2, 2, 6, 9)
		p.hear(5, leave, 5, 2, 6, 9)
		p.expectNeighbors("1@1 3@3")
		p.expectStatus(overlay.Settling, "Stable, waiting for neighbor 5")
	}},
	{"the index below a departed HRoot succeeds it", func(p *probe) {
		p.place(5, 6, 2, 4, 6)
		p.hear(6, leave, 6, 5, 6, 100)
		p.silence(1)
		p.expect("HRoot/Stable", "Beacon 5>5 5/101", "Ping 5>4 5/101 @4", "Ping 5>2 5/101 @2")
	}},
	{"a Beacon from elsewhere shows that the HRoot has moved", func(p *probe) {
		p.place(5, 6, 2, 4, 6)
		p.hear(6, beacon, 0, 0, 5, 100)
		p.expectNeighbors("2@2 4@4")
		p.expectHRoot(5, 100)
	}},
	{"no other index succeeds a departed HRoot", func(p *probe) {
		p.place(8, 11, 7, 9, 11)
		p.hear(9, leave, 9, 8, 11, 100)
		p.hear(11, leave, 11, 8, 11, 100)
		p.silence(1)
		p.expect("Incomplete", "Beacon 8>8 10/100", "Ping 8>7 10/100 @7")
	}},
	{"the greater endpoint wins a Duel", func(p *probe) {
		p.placeAt2()
		for _, k := range []kind{ping, kill, beacon} {
			p.hear(lesser, k, 2, 2, 6, 9)
			p.expect("Stable", "Kill 2>2 6/100 @40")
		}
		p.hear(greater, beacon, 2, 2, 6, 9)
		p.expect("Leaving", "Leave 2>3 6/100 @3", "Leave 2>1 6/100 @1", "Leave 2>5 6/100 @5")
	}},
	{"a killed member joins again", func(p *probe) {
		p.placeAt6()
		p.hear(1, kill, 1, 2, 6, 9)
		p.expect("HRoot/Stable")
		p.hear(1, kill, 1, 6, 6, 9)
		p.expect("Leaving", "Leave 6>5 6/100 @5", "Leave 6>1 6/100 @1")
		p.hear(1, ping, 1, 6, 6, 9)
		p.expect("Leaving")
		p.silence(1)
		p.expect("Joining")
	}},
	{"a Ping for a higher index gets a Leave from that index", func(p *probe) {
		p.placeAt2()
		p.hear(5, ping, 5, 6, 6, 9)
		p.expect("Stable", "Leave 6>5 6/100 @5")
	}},
	{"a Ping for a lower index moves the node", func(p *probe) {
		p.placeAt6()
		p.now += beat / 2
		p.hear(3, ping, 3, 2, 6, 99)
		p.expect("Incomplete", "Leave 6>5 6/100 @5", "Leave 6>1 6/100 @1", "Ping 2>3 5/99 @3", "Beacon 2>2 5/99")
		p.expectNeighbors("3@3")
		if p.Deadline() != p.now+beat {
			p.t.Error("the heartbeat did not start afresh")
		}
	}},
	{"a Ping from a second holder, or from no neighbor, gets a Kill", func(p *probe) {
		p.placeAt2()
		p.hear(greater, ping, 1, 2, 6, 9)
		p.expect("Stable", "Kill 2>1 6/100 @60")
		p.hear(4, ping, 4, 2, 6, 9)
		p.expect("Stable", "Kill 2>4 6/100 @4")
		p.expectNeighbors("1@1 3@3 5@5")
	}},
	{"a stale entry is not listed, and may be taken over", func(p *probe) {
		p.placeAt2()
		p.beats(5, 6, 3, 5)
		p.expectNeighbors("3@3 5@5")
		p.hear(lesser, ping, 1, 2, 6, 9)
		p.silence(1)
		p.expect("Stable", "Ping 2>3 6/105 @3", "Ping 2>1 6/105 @40", "Ping 2>5 6/105 @5")
	}},
	{"an endpoint has one entry", func(p *probe) {
		p.placeAt2()
		p.hear(1, leave, 1, 2, 6, 9)
		p.hear(5, ping, 1, 2, 6, 9)
		p.expectNeighbors("1@5 3@3")
	}},
	{"a new neighbor's Beacon is answered at once", func(p *probe) {
		p.place(1, 5, 0, 2)
		p.hear(6, beacon, 6, 6, 6, 101)
		p.expect("Stable", "Ping 1>6 6/101 @6")
		p.expectStatus(overlay.Settling, "Stable, waiting for neighbor 6")
		p.hear(6, ping, 6, 1, 6, 101)
		p.hear(6, beacon, 6, 6, 6, 102)
		p.expect("Stable")
		p.expectStatus(overlay.Stable, "Stable")
	}},
	{"only a later claim by the HRoot itself is believed", func(p *probe) {
		p.placeAt2()
		p.hear(7, beacon, 7, 7, 7, 100)
		p.hear(4, beacon, 4, 4, 7, 101)
		p.expectHRoot(6, 100)
		p.hear(4, beacon, 4, 4, 4, 101)
		p.expectHRoot(4, 101)
	}},
	{"sequence numbers wrap", func(p *probe) {
		p.placeAt2()
		p.seq = math.MaxInt32
		p.hear(7, beacon, 7, 7, 7, math.MinInt32)
		p.hear(6, beacon, 6, 6, 6, math.MaxInt32)
		p.expectHRoot(7, math.MinInt32)
	}},
	{"a silent HRoot is forgotten, and any claim then believed", func(p *probe) {
		p.placeAt2()
		p.beats(4, noIndex, 1, 3, 5)
		p.expectHRoot(6, 100)
		p.beats(1, noIndex, 1, 3, 5)
		p.expect("Stable", "Ping 2>3 0/0 @3", "Ping 2>1 0/0 @1", "Ping 2>5 0/0 @5")
		p.hear(0, beacon, 0, 0, 0, 0)
		p.expectHRoot(noIndex, 100)
		p.expectStatus(overlay.Settling, "Stable, waiting for an HRoot")
		p.hear(4, beacon, 4, 4, 4, 1)
		p.expectHRoot(4, 1)
	}},
	{"index 0 answers joiners for an HRoot that is overdue", func(p *probe) {
		p.place(0, 6, 1, 3)
		p.hearJoiner(lesser)
		p.expect("Stable")
		p.silence(2)
		p.hearJoiner(lesser)
		p.expect("Stable", "Beacon 0>0 6/100")
	}},
	{"the HRoot admits a joiner", func(p *probe) {
		p.placeAt6()
		p.hearJoiner(lesser)
		p.expect("Stable", "Ping 6>7 7/101 @40")
		p.hearJoiner(greater)
		p.expect("Stable")
	}},
	{"the HRoot pulls down a node beyond its successor", func(p *probe) {
		p.placeAt6()
		p.hear(20, beacon, 20, 20, 30, 500)
		p.expect("Stable", "Ping 6>7 7/501 @20")
	}},
	{"the HRoot yields to its successor", func(p *probe) {
		p.placeAt6()
		p.hear(7, beacon, 7, 7, 7, 3)
		p.silence(1)
		p.expectState("Stable")
	}},
	{"a silent neighbor is looked for, then given up", func(p *probe) {
		p.placeAt2()
		p.beats(4, 6, 3, 5)
		p.expectState("Stable")
		for seq := 105; seq < 115; seq++ {
			p.beats(1, 6, 3, 5)
			line := func(s string) string { return fmt.Sprintf(s, seq) }
			p.expect("Incomplete", line("Beacon 2>2 6/%d"), line("Ping 2>3 6/%d @3"), line("Ping 2>1 6/%d @1"), line("Ping 2>5 6/%d @5"))
		}
		p.beats(1, 6, 3, 5)
		p.expect("Repair", "Beacon 2>2 6/115", "Ping 2>3 6/115 @3", "Ping 2>5 6/115 @5")
		p.beats(1, 6, 1, 3, 5)
		p.expectState("Stable")
	}},
	{"a hole is not offered before Repair", func(p *probe) {
		p.placeAt2()
		p.hear(1, leave, 1, 2, 6, 100)
		p.beats(10, 6, 3, 5)
		p.hearJoiner(lesser)
		p.expect("Incomplete")
	}},
	{"Repair offers its lowest hole to a joiner or the HRoot only", func(p *probe) {
		p.repairAt2()
		p.hearJoiner(lesser)
		p.expect("Repair", "Ping 2>1 6/115 @40")
		p.hear(6, beacon, 6, 6, 6, 116)
		p.expect("Repair", "Ping 2>1 6/116 @6")
		p.hear(4, beacon, 4, 4, 6, 116)
		p.expect("Repair")
	}},
	{"Repair does not offer a hole that has just opened", func(p *probe) {
		p.placeAt2()
		p.beats(15, 6, 1, 3)
		p.hear(1, leave, 1, 2, 6, 115)
		p.hearJoiner(lesser)
		p.expect("Repair", "Ping 2>5 6/115 @40")
	}},
	{"the HRoot in Repair fills its hole before it grows the cube", func(p *probe) {
		p.placeAt6()
		p.beats(5, noIndex, 5)
		p.expectState("HRoot/Incomplete")
		p.beats(10, noIndex, 5)
		p.hearJoiner(lesser)
		p.expect("HRoot/Repair", "Ping 6>1 6/115 @40")
	}},
	{"a member with no neighbor left joins again", func(p *probe) {
		p.place(8, 8, 7)
		p.hear(7, leave, 7, 8, 8, 100)
		p.silence(1)
		p.expect("Joining")
	}},
	{"index 0 keeps its place alone", func(p *probe) {
		p.place(0, 1, 1)
		p.hear(1, leave, 1, 0, 1, 100)
		p.silence(1)
		p.expect("HRoot/Stable", "Beacon 0>0 0/101")
	}},
	{"a late timer runs one heartbeat", func(p *probe) {
		due := p.Deadline()
		p.Advance(due - 1)
		p.Advance(due + 5*beat/2)
		p.expect("Joining", "Beacon ->- 0/0")
		if p.Deadline() != due+3*beat {
			p.t.Errorf("the next is due at %v, want %v", p.Deadline(), due+3*beat)
		}
	}},
}

func TestEvents(t *testing.T) {
	seen, ran := map[string]bool{}, 0
	for _, e := range events {
		t.Run(e.name, func(t *testing.T) {
			p := newProbe(t)
			p.seen = seen
			e.run(p)
			ran++
		})
	}
	if ran == len(events) && len(seen) != 11 {
		t.Errorf("reached %q, want all eleven states", slices.Sorted(maps.Keys(seen)))
	}
}

func TestBadPacketsAreCountedAndChangeNothing(t *testing.T) {
	good := message{kind: ping, hash: demoSettings(beat).hash, from: peer(1), src: 1, dst: 2, hroot: 6}
	changed := func(change func(*message)) []byte { m := good; change(&m); return m.append(nil) }
	asBeacon := changed(func(m *message) { m.kind = beacon })
	patched := func(b []byte, at int, value byte) []byte { b = slices.Clone(b); b[at] = value; return b }
	for name, c := range map[string]struct {
		core.Datagram
		want core.Reason
	}{
		"empty":             {core.Datagram{From: peer(1)}, core.Malformed},
		"short":             {core.Datagram{From: peer(1), Data: good.append(nil)[:23]}, core.Malformed},
		"long body":         {core.Datagram{From: peer(1), Data: patched(append(good.append(nil), 0), 2, 22)}, core.Malformed},
		"other protocol":    {core.Datagram{From: peer(1), Data: patched(good.append(nil), 0, 0x21)}, core.Malformed},
		"unknown type":      {core.Datagram{From: peer(1), Data: changed(func(m *message) { m.kind = 4 })}, core.Malformed},
		"top bit":           {core.Datagram{From: peer(1), Data: changed(func(m *message) { m.hroot = 1 << 31 })}, core.Malformed},
		"from no host":      {core.Datagram{From: defaultGroup, Data: good.append(nil)}, core.Malformed},
		"unicast Beacon":    {core.Datagram{From: peer(1), Data: asBeacon[6:]}, core.Malformed},
		"Ping to the group": {core.Datagram{Grouped: true, Data: patched(asBeacon, 9, byte(ping))}, core.Malformed},
		"Beacon of a group": {core.Datagram{Grouped: true, Data: patched(asBeacon, 0, 224)}, core.Malformed},
		"other hash":        {core.Datagram{From: peer(1), Data: changed(func(m *message) { m.hash++ })}, core.OtherOverlay},
		"stranger's offer":  {core.Datagram{From: peer(1), Data: changed(func(m *message) { m.dst = 3 })}, notNeighbors},
	} {
		p := newProbe(t)
		p.Receive(0, c.Datagram)
		if s := p.Status(); s.Detail != "Joining" || s.Control != 0 || !maps.Equal(s.Dropped, map[string]uint64{string(c.want): 1}) {
			t.Errorf("%s: %+v, want one drop as %q", name, s, c.want)
		}
	}
}

func TestDataFollowsTheTable(t *testing.T) {
	p := newProbe(t)
	unicast := func(to overlay.Address) error { p.sent = nil; return p.Unicast(p.now, to, []byte("x")) }
	if err := p.Multicast(0, []byte("x")); !errors.Is(err, overlay.ErrNoRoute) {
		t.Errorf("a joiner's multicast gave %v", err)
	}
	p.placeAt2()
	for _, bad := range []overlay.Address{"", "-1", "1,2", "2147483647", "4294967296"} {
		if err := unicast(bad); err == nil || errors.Is(err, overlay.ErrNoRoute) {
			t.Errorf("a unicast to %q gave %v", bad, err)
		}
	}
	for _, holder := range []index{1, lesser} {
		p.hear(holder, ping, 1, 2, 6, 100)
		if err := unicast("0"); err != nil {
			t.Fatal(err)
		}
		p.expect("Stable", fmt.Sprint("other @", holder))
		p.hear(holder, leave, 1, 2, 6, 100)
		if err := unicast("0"); !errors.Is(err, overlay.ErrNoRoute) {
			t.Errorf("a unicast by way of a missing parent gave %v", err)
		}
	}
	if got := p.Status().Dropped[string(core.NoRoute)]; got != 3 {
		t.Errorf("counted %d packets with no route, want 3", got)
	}
}

func TestControlPacketsAreCounted(t *testing.T) {
	c := settledCube(t, 1, 5)
	c.Run(time.Second)
	for _, h := range c.members {
		if got := h.Node().Status().Control; got != uint64(h.SentPackets) {
			t.Errorf("%s counted %d of its %d", addressOf(h), got, h.SentPackets)
		}
	}
}
