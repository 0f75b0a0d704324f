package inbox

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/scmp"
)

// stopped returns an inbox whose clock stands still.
func stopped(rate int) *Inbox {
	b := New(rate)
	b.now = func() time.Duration { return 0 }
	return b
}

func from(sender int, op scmp.Op, reference uint16) *encap.Packet {
	addr := netip.AddrFrom4([4]byte{10, 0, byte(sender >> 8), byte(sender)})
	data, err := (&scmp.Message{Op: op, Reference: reference, Sender: addr, Detector: addr}).AppendBinary(nil)
	if err != nil {
		panic(err)
	}
	return &encap.Packet{Data: data, From: addr}
}

func TestAFloodDelaysOnlyItsSender(t *testing.T) {
	b, full := stopped(1_000_000), 0
	for range 100_000 {
		if b.Put(from(1, scmp.Status, 1)) == scmp.DropNoResrc {
			full++
		}
	}
	want := []*encap.Packet{from(1, scmp.Hello, 0), from(1, scmp.Status, 1), from(2, scmp.Connect, 7), from(1, scmp.Status, 1), from(2, scmp.Hello, 8)}
	for _, i := range []int{2, 4, 0} {
		if reason := b.Put(want[i]); reason != scmp.NoError {
			t.Fatalf("packet %d: %v", i, reason)
		}
	}
	<-b.Ready
	if got := b.Take(4); full == 0 || !slices.EqualFunc(got, want, func(i *Item, p *encap.Packet) bool { return slices.Equal(i.Data, p.Data) }) {
		t.Errorf("%d packets found the queue full, and the first are %v", full, got)
	}
	if len(b.Ready) == 0 {
		t.Error("there is more to take, and no sign of it")
	}
	if b.Take(100_000); b.total != 0 {
		t.Errorf("an empty inbox counts %d bytes", b.total)
	}
}

func TestASenderOverItsRateKeepsItsHellosAndHasConnectsRefused(t *testing.T) {
	b, lost := stopped(10), 0
	for _, op := range []scmp.Op{scmp.Status, scmp.Connect} {
		for range 500 {
			if b.Put(from(1, op, 1)) == scmp.DropLimits {
				lost++
			}
		}
	}
	if b.Put(from(1, scmp.Hello, 0)) != scmp.NoError || b.Put(from(2, scmp.Status, 1)) != scmp.NoError {
		t.Error("the limit hit a HELLO, or another sender")
	}
	items := b.Take(1000)
	taken := slices.DeleteFunc(slices.Clone(items), func(i *Item) bool { return i.OverRate })
	if lost != 990 || len(taken) != 12 || len(items)-len(taken) != declineRate {
		t.Errorf("%d were lost, %d taken and %d to be refused", lost, len(taken), len(items)-len(taken))
	}
}

func TestSendersAreBoundedAndForgotten(t *testing.T) {
	b := stopped(10)
	for sender := range 2 * maxSenders {
		b.Put(from(sender, scmp.Hello, 0))
	}
	if len(b.senders) != maxSenders+1 {
		t.Errorf("there are %d senders", len(b.senders))
	}
	b.Sweep()
	b.Put(from(1, scmp.Hello, 0))
	if b.Sweep(); len(b.senders) != 1 {
		t.Errorf("%d senders are left", len(b.senders))
	}
}
