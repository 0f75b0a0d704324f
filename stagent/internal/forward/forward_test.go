package forward

import (
	"bytes"
	"maps"
	"math"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/tunnel"
	"github.com/st2-net/st2/stagent/status"
)

var (
	near, far = netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	previous  = Source{Addr: near, Index: 3, MAC: encap.MAC{2, 0, 0, 0, 0, 1}}
)

// wire returns both kinds of path over a veth pair, and readers at its far end.
func wire(t *testing.T) (native, ip *encap.Path, readers [2]*encap.Reader) {
	lab := labtest.New(t)
	a, b := lab.Node("a"), lab.Node("b")
	lab.Wire(a.End("w", "10.0.0.1/24"), b.End("w", "10.0.0.2/24"))
	var to encap.MAC
	b.Do(func() (err error) {
		w, err := net.InterfaceByName("w")
		if err != nil {
			return err
		}
		to = encap.MAC(w.HardwareAddr)
		if readers[0], err = encap.ListenNative(w.Index, w.HardwareAddr, encap.BulkData, encap.Lane{}); err == nil {
			readers[1], err = encap.ListenIP(encap.Data, encap.Lane{})
		}
		return err
	})
	var port *encap.Port
	a.Do(func() error {
		w, err := net.InterfaceByName("w")
		if err == nil {
			port, err = encap.OpenPort(w.Index, w.HardwareAddr)
		}
		return err
	})
	t.Cleanup(func() { _, _, _ = port.Close(), readers[0].Close(), readers[1].Close() })
	return port.Native(to), port.Direct(to, encap.IP{From: near, To: far}), readers
}

type sink struct{ byPriority [priorities]int }

func (s *sink) Deliver(p scmp.Packet) bool {
	s.byPriority[p.Header().Priority]++
	return true
}

func packet(h scmp.Header, size int) encap.Packet {
	return encap.Packet{Data: append(h.Append(nil, size), bytes.Repeat([]byte{0xa5}, size)...)}
}

func noStrays(t *testing.T) Stray {
	return func(_ *encap.Packet, reason scmp.Reason) { t.Errorf("a stray: %v", reason) }
}

func counters(s *Stream) (out status.Stream) {
	s.Count(&out)
	return out
}

func TestEachBranchGetsItsOwnHIDAndNothingIsAllocated(t *testing.T) {
	native, ip, readers := wire(t)
	table, stream, local := NewTable(), &Stream{}, &sink{}
	const rate = 100 * 1e9
	table.Set(stream, Rules{HIDs: []uint16{100}, From: previous, Rate: rate, Sinks: []Sink{local}, Branches: []Branch{
		{To: near, Path: native, HID: 200, MaxPacket: 1500, Rate: rate},
		{To: far, Path: ip, HID: 201, MaxPacket: 1480, Rate: rate},
	}})
	headers := []scmp.Header{{HID: 100, Priority: 5}, {HID: 100, HasTimestamp: true, Timestamp: 77}}
	batch, sizes := []encap.Packet{packet(headers[0], 160), packet(headers[1], 1316)}, []int{160, 1316}
	worker, stray := table.NewWorker(), noStrays(t)
	wants := [2][][]byte{}
	for branch := range wants {
		for i, h := range headers {
			h.HID = uint16(200 + branch)
			wants[branch] = append(wants[branch], packet(h, sizes[i]).Data)
		}
	}
	allocations := testing.AllocsPerRun(100, func() {
		worker.Forward(batch, stray)
		for branch, r := range readers {
			for next := 0; next < len(batch); {
				got, err := r.ReadBatch()
				for _, p := range got {
					if !bytes.Equal(p.Data, wants[branch][next]) {
						t.Fatalf("branch %d got % x", branch, p.Data[:16])
					}
					next++
				}
				if err != nil {
					t.Fatal(err)
				}
			}
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations per batch", allocations)
	}
	if got := counters(stream); got.Packets != 202 || got.Bytes != 101*1476 || len(got.Drops) != 0 || local.byPriority[5] != 101 {
		t.Errorf("the counters are %+v", got)
	}
}

func TestLossesAreCountedByCause(t *testing.T) {
	native, _, _ := wire(t)
	table, stream := NewTable(), &Stream{}
	table.Set(stream, Rules{HIDs: []uint16{100}, From: previous, Rate: 1e9, Branches: []Branch{
		{To: near, Path: native, HID: 200, MaxPacket: 100, Rate: 1e9},
		{To: far, HID: 201, MaxPacket: 1500, Rate: 1e9},
	}})
	data := packet(scmp.Header{HID: 100}, 200).Data
	var strays []scmp.Reason
	table.NewWorker().Forward([]encap.Packet{
		{Data: data, Index: 3, Sender: previous.MAC},
		{Data: data, Index: 4, Sender: previous.MAC},
		{Data: data, Index: 3, Sender: encap.MAC{2}},
		{Data: data, Index: 3, From: far},
		{Data: data[:50]},
		packet(scmp.Header{HID: 101}, 0),
	}, func(_ *encap.Packet, reason scmp.Reason) { strays = append(strays, reason) })
	if got, want := counters(stream).Drops, (map[string]uint64{"wrong_sender": 3, "too_big": 1, "send_failed": 1}); !maps.Equal(got, want) {
		t.Errorf("the drops are %v", got)
	}
	if len(strays) != 2 || strays[0] != scmp.TruncatedPDU || strays[1] != scmp.HIDUnknown {
		t.Errorf("the strays are %v", strays)
	}
}

func TestAStreamOverItsRateLosesLowPrioritiesFirst(t *testing.T) {
	// At this rate the test earns no tokens while it runs.
	const rate flowspec.Rate = 1
	table, stream, local := NewTable(), &Stream{}, &sink{}
	table.Set(stream, Rules{Origin: true, Rate: rate, Burst: 1000, Sinks: []Sink{local}})
	worker := table.NewFeeder()
	for range 15 {
		for _, priority := range []uint8{0, 7} {
			worker.Originate(stream, packet(scmp.Header{HID: 4, Priority: priority}, 100).Data)
		}
	}
	worker.Hurry()
	if local.byPriority[0] != 5 || local.byPriority[7] != 15 || counters(stream).Drops["over_rate"] != 10 {
		t.Errorf("by priority, %v passed", local.byPriority)
	}
}

func TestAReplacedHIDStopsAndOneTakenOverIsLeftAlone(t *testing.T) {
	table, first, second := NewTable(), &Stream{}, &Stream{}
	table.Set(first, Rules{HIDs: []uint16{100, 101}})
	table.Set(first, Rules{HIDs: []uint16{101}})
	table.Set(second, Rules{HIDs: []uint16{101}})
	table.Remove(first)
	if table.byHID.Get(100) != nil || table.byHID.Get(101).stream != second {
		t.Error("the table is wrong")
	}
}

func TestMulticastIsTakenOnlyFromThePreviousHopsGroup(t *testing.T) {
	group := encap.Group{IP: netip.MustParseAddr("224.1.0.9"), MAC: encap.MAC{1, 0, 0x5e, 1, 0, 9}}
	table, stream, local, from := NewTable(), &Stream{}, &sink{}, previous
	from.Group = group
	table.Set(stream, Rules{HIDs: []uint16{100}, From: from, Rate: 1e9, Sinks: []Sink{local}})
	ours, theirs := packet(scmp.Header{HID: 100, Priority: 1}, 10).Data, packet(scmp.Header{HID: 100}, 10).Data
	table.NewWorker().Forward([]encap.Packet{
		{Data: ours, Index: 3, Sender: from.MAC, Group: group.MAC},
		{Data: ours, Index: 3, From: near, To: group.IP},
		{Data: theirs, Index: 3, Sender: from.MAC, Group: encap.MAC{1, 0, 0x5e, 1, 0, 8}},
		{Data: theirs, Index: 3, Sender: encap.MAC{2}, Group: group.MAC},
		{Data: theirs, Index: 4, Sender: from.MAC, Group: group.MAC},
		{Data: theirs, Index: 3, From: near, To: group.IP.Next()},
		{Data: theirs, Index: 3, From: far, To: group.IP},
		{Data: packet(scmp.Header{HID: 101}, 10).Data, Index: 3, Sender: from.MAC, Group: group.MAC},
	}, noStrays(t))
	if drops := counters(stream).Drops; local.byPriority != [priorities]int{1: 2} || len(drops) != 0 {
		t.Errorf("by priority, %v passed, and the drops are %v", local.byPriority, drops)
	}
}

func TestStreamsThatShareAReservationShareItsRate(t *testing.T) {
	native, _, _ := wire(t)
	for _, paced := range []bool{false, true} {
		const rate flowspec.Rate = 1
		table, streams := NewTable(), []*Stream{{}, {}}
		for _, s := range streams {
			table.Set(s, Rules{Origin: true, Paced: paced, Rate: rate, Burst: 1000, Branches: []Branch{
				{To: far, Path: native, HID: 200, MaxPacket: 1500, Rate: rate, Pool: 1, PoolRate: rate},
			}})
		}
		worker, waits, lost := table.NewFeeder(), 0, uint64(0)
		for _, s := range streams {
			for range 10 {
				if worker.Originate(s, packet(scmp.Header{HID: 4}, 100).Data) > 0 {
					waits++
				}
			}
			worker.Hurry()
			lost += counters(s).Drops["over_rate"]
		}
		if paced && (waits != 19 || lost != 0) || !paced && (waits != 0 || lost != 10) {
			t.Errorf("paced %v: %d packets had to wait, and %d were lost", paced, waits, lost)
		}
		for _, s := range streams {
			table.Remove(s)
		}
		if len(table.pools) != 0 {
			t.Error("the pool outlived its streams")
		}
	}
}

func TestWhatCameAtALowerRateOrTooEarlyDoesNotBlockAStream(t *testing.T) {
	for name, before := range map[string]Rules{"lower rate": {Rate: 1, Burst: 1000, Sinks: []Sink{&sink{}}}, "too early": {}} {
		table, stream, local := NewTable(), &Stream{}, &sink{}
		worker, batch := table.NewWorker(), []encap.Packet{packet(scmp.Header{HID: 100}, 1000)}
		before.HIDs, before.From = []uint16{100}, previous
		table.Set(stream, before)
		worker.Forward(batch, noStrays(t))
		table.Set(stream, Rules{HIDs: before.HIDs, From: previous, Rate: 1e6, Sinks: []Sink{local}})
		if worker.Forward(batch, noStrays(t)); local.byPriority[0] != 1 {
			t.Errorf("%s: the drops are %v", name, counters(stream).Drops)
		}
	}
}

func TestABurstLeavesAtAboutTheRateHoweverLarge(t *testing.T) {
	// 1,000 bytes take a millisecond at the pace of a backlog.
	const rate = 8e6 / catchUp
	table, stream, local := NewTable(), &Stream{}, &sink{}
	table.Set(stream, Rules{Origin: true, Rate: flowspec.Rate(math.Ceil(rate)), Burst: 3_000_000, Sinks: []Sink{local}})
	var now time.Duration
	feeder, data := table.NewFeeder(), packet(scmp.Header{HID: 4}, 1000).Data
	feeder.now = func() time.Duration { return now }
	for range 2500 {
		feeder.Originate(stream, data)
	}
	// From 200 ms ahead of the rate, each takes 1.125 ms.
	for at, want := range []int{0: 3, 1: 4, 100: 103, 1000: 1003, 2500: 2401, 2700: 2500} {
		now = time.Duration(at) * time.Millisecond
		if again := feeder.Flush(); want != 0 && (local.byPriority[0] != want || (again == 0) != (want == 2500)) {
			t.Errorf("by %v, %d packets have left, and the next is due in %v", now, local.byPriority[0], again)
		}
	}
	now += time.Second
	if allocations := testing.AllocsPerRun(100, func() {
		now += 2 * time.Millisecond
		feeder.Originate(stream, data)
	}); allocations != 0 || local.byPriority[0] != 2601 {
		t.Errorf("a steady source was held back: %d packets left, with %v allocations each", local.byPriority[0], allocations)
	}
}

func TestAStatedBurstIsOfNoUseBeyondTheOriginOrToAFile(t *testing.T) {
	for name, c := range map[string]struct {
		rules Rules
		want  int
	}{"router": {Rules{}, 2 * minDefaultBurst / 1000}, "file": {Rules{Origin: true, Paced: true}, 1}} {
		table, stream, local := NewTable(), &Stream{}, &sink{}
		c.rules.Rate, c.rules.Burst, c.rules.Sinks, c.rules.HIDs, c.rules.From = 80, 8_000_000, []Sink{local}, []uint16{4}, previous
		table.Set(stream, c.rules)
		table.NewWorker().Forward(slices.Repeat([]encap.Packet{packet(scmp.Header{HID: 4}, 1000)}, 1000), noStrays(t))
		if local.byPriority[0] != c.want {
			t.Errorf("%s: %d packets passed", name, local.byPriority[0])
		}
	}
}

func TestOnlyTheUDPCarrierSpeaksForItsPeer(t *testing.T) {
	byUDP, byIP := Source{Addr: near, Index: tunnel.Index}, Source{Addr: near}
	for index, overUDP := range map[int]bool{tunnel.Index: true, 0: false, 3: false} {
		if p := (&encap.Packet{From: near, Index: index}); byUDP.sent(p) != overUDP || byIP.sent(p) == overUDP {
			t.Errorf("from interface %d: %v for a UDP peer, and %v for another", index, byUDP.sent(p), byIP.sent(p))
		}
	}
	if byUDP.sent(&encap.Packet{}) {
		t.Error("a native packet from the TUN passes for a UDP peer's")
	}
}

func TestPiecesArePolicedTogether(t *testing.T) {
	table, s, got := NewTable(), &Stream{}, &sink{}
	table.Set(s, Rules{Origin: true, Rate: 8, Burst: 2500, Sinks: []Sink{got}})
	feeder := table.NewFeeder()
	for range 3 {
		feeder.OriginatePieces(s, []scmp.Packet{packet(scmp.Header{}, 1000).Data, packet(scmp.Header{}, 100).Data})
	}
	if c := counters(s); c.Packets != 4 || c.Bytes != 2200 || c.Drops["over_rate"] != 2 {
		t.Errorf("the counters are %+v", c)
	}
}
