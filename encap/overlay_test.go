package encap

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
)

// pairedMember is one of two members that hand each other what they send.
type pairedMember struct {
	overlay.Member
	in, out chan []byte
}

func (m pairedMember) Status() overlay.Status {
	return overlay.Status{Endpoint: netip.MustParseAddrPort("127.0.0.1:1"), MaxPayload: 1000, Overhead: 50}
}

func (m pairedMember) Multicast(payloads ...[]byte) error {
	for _, payload := range payloads {
		if len(payload) > 1000 {
			return overlay.ErrSize
		}
		m.out <- bytes.Clone(payload)
	}
	return nil
}

func (m pairedMember) Unicast(_ overlay.Address, payload []byte) error { return m.Multicast(payload) }

func (m pairedMember) Receive(ctx context.Context) ([]overlay.Message, error) {
	select {
	case payload := <-m.in:
		return []overlay.Message{{From: "other", Payload: payload}}, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

type overlayEnd struct {
	*Overlay
	packets chan Packet
	notices chan Notice
}

func openEnd(t testing.TB, address string, member overlay.Member) *overlayEnd {
	end := &overlayEnd{packets: make(chan Packet, 16), notices: make(chan Notice, 16)}
	var err error
	end.Overlay, err = OpenOverlay(member, OverlayConfig{Address: netip.MustParseAddr(address), Index: -7, Heard: func(n Notice) { end.notices <- n }})
	if err != nil {
		t.Fatal(err)
	}
	stopped := make(chan error, 2)
	for _, r := range end.Readers() {
		go func() {
			for {
				batch, err := r.ReadBatch()
				if err != nil {
					stopped <- err
					return
				}
				for _, p := range batch {
					p.Data = bytes.Clone(p.Data)
					end.packets <- p
				}
			}
		}()
	}
	t.Cleanup(func() {
		if err := end.Close(); err != nil || !errors.Is(next(t, stopped), net.ErrClosed) || !errors.Is(next(t, stopped), net.ErrClosed) {
			t.Errorf("closing gave %v, or did not end the readers properly", err)
		}
	})
	return end
}

func openPair(t testing.TB) (a, b *overlayEnd) {
	there, back := make(chan []byte, 16), make(chan []byte, 16)
	return openEnd(t, "10.0.0.1", pairedMember{in: back, out: there}), openEnd(t, "10.0.0.2", pairedMember{in: there, out: back})
}

func next[T any](t testing.TB, from chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(30 * time.Second):
		t.Fatal("nothing came")
	}
	return value
}

func sendOn(path *Path, head, body []byte) (failures uint64) {
	var w Writer
	var count atomic.Uint64
	w.Add(path, head, body, &count)
	w.Flush()
	return count.Load()
}

func TestOverlayMulticastNamesItsSenderAndGroup(t *testing.T) {
	a, b := openPair(t)
	group := netip.MustParseAddr("224.1.2.3")
	for _, size := range []int{10, maxCopied + 1} {
		body := bytes.Repeat([]byte{9}, size)
		sendOn(a.Path(group), []byte("head"), body)
		if got, want := next(t, b.packets), (Packet{Data: append([]byte("head"), body...), From: a.config.Address, To: group, Index: -7}); !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v", got)
		}
	}
	if got := hex.EncodeToString(a.Path(group).header); got != "010102030a000001" {
		t.Errorf("the header is %s", got)
	}
	most, overhead := a.Limits()
	if most != 992 || overhead != 58 || sendOn(a.Path(group), nil, make([]byte, most)) != 0 || sendOn(a.Path(group), nil, make([]byte, most+1)) != 1 {
		t.Errorf("the limit is given as %d, with %d more on the wire, and that is not where sends fail", most, overhead)
	}
}

func TestDirectPacketsPassOnlyBetweenAgentsThatHaveMet(t *testing.T) {
	a, b := openPair(t)
	target := b.config.Address
	if err := a.Ask([]netip.Addr{target}); err != nil || a.Path(target) != nil {
		t.Fatalf("asking gave %v, or there is a path before any answer", err)
	}
	question := next(t, b.notices)
	if err := b.Answer(question, []Reach{{target, OwnAddress}}); err != nil || !slices.Equal(question.Asked, []netip.Addr{target}) {
		t.Fatalf("the question was %+v, and answering gave %v", question, err)
	}
	answer := next(t, a.notices)
	if a.Meet(answer) || answer.From != target || !slices.Equal(answer.Reached, []Reach{{target, OwnAddress}}) {
		t.Fatalf("the answer was %+v", answer)
	}
	sendOn(a.Path(target), nil, []byte("too early"))
	for deadline := time.Now().Add(30 * time.Second); b.Drops()["not a member"] == 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("a stranger's packet was not counted")
		}
	}
	b.Meet(question)
	sendOn(a.Path(target), nil, []byte("in time"))
	if got := next(t, b.packets); string(got.Data) != "in time" || got.From != a.config.Address || got.Multicast() {
		t.Errorf("got %+v", got)
	}

	if answer.endpoint = netip.MustParseAddrPort("127.0.0.1:9"); !a.Meet(answer) {
		t.Error("a move went unnoticed")
	}
	for i, want := range []struct{ needed, kept bool }{{false, true}, {true, true}, {false, false}} {
		if a.Forget(func(netip.Addr) bool { return want.needed }); (a.Path(target) != nil) != want.kept {
			t.Errorf("after sweep %d, being known is not %v", i, want.kept)
		}
	}
}

func TestManyAddressesAreAskedForInSeveralMessages(t *testing.T) {
	a, b := openPair(t)
	if err := a.Ask(slices.Repeat([]netip.Addr{b.config.Address}, maxAsked+1)); err != nil {
		t.Fatal(err)
	}
	if first, second := next(t, b.notices), next(t, b.notices); len(first.Asked) != maxAsked || len(second.Asked) != 1 {
		t.Errorf("they came as %d and %d", len(first.Asked), len(second.Asked))
	}
}

func FuzzOverlayCarrier(f *testing.F) {
	for _, seed := range []string{"010100090a00000252", "010200000a0000020a0000021f900a000001", "010300000a0000020a0000021f900a00000121", "010100000a00000152"} {
		b, _ := hex.DecodeString(seed)
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		heard := 0
		o := &Overlay{drops: map[string]uint64{}, config: OverlayConfig{Address: netip.MustParseAddr("10.0.0.1"), Heard: func(n Notice) {
			if heard++; len(n.Asked)+len(n.Reached) > maxAsked || n.endpoint.Addr().IsMulticast() {
				t.Errorf("it took %+v", n)
			}
		}}}
		if packets := o.fromOverlay(nil, overlay.Message{Payload: payload}); len(packets)+heard+len(o.drops) != 1 {
			t.Errorf("it made %d packets, %d notices and the drops %v", len(packets), heard, o.drops)
		}
		if packets := o.fromSocket(nil, netip.MustParseAddrPort("10.0.0.2:8080"), payload); len(packets) > 0 {
			t.Error("it took a stranger's packet")
		}
	})
}
