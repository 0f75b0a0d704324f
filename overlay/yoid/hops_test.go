package yoid

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/sim"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

func TestAnExpiredFrameMakesItsSourceDoubleTheHopCount(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1, 2, 2)
	nodeOf(m[0]).hops = 3
	y.record()
	y.post(m[0], Frame{})
	y.expectDelivered(0, 1, 1, 0, 0)
	errs := y.sent(nil, m[0], ydpControl(wire.HopCountExpired))
	y.expect(len(errs) == 2 && errs[0].datagram && errs[0].from != m[1], "the errors are %v", errs)
	y.post(m[0], Frame{})
	y.expectDelivered(0, 1, 1, 1, 1)
	y.expect(y.sent(m[0], nil, ydpData)[1].Hops == 6, "two errors for one frame must double it once")
}

// expireAt has a frame of each source run out of hops at a member.
func (y *ydpWorld) expireAt(h *sim.Host, sources ...*sim.Host) {
	f := ydpPlain(1024)
	f.Hops = 1
	for _, source := range sources {
		y.forge(source, h, f.Append(nil))
	}
}

func TestAnExpiryAtTheTopHopCountPausesTheSource(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	for _, want := range []uint8{128, 255} {
		y.expireAt(m[1], m[0])
		y.record()
		y.post(m[0], Frame{})
		y.expect(y.sent(m[0], nil, ydpData)[0].Hops == want, "the Hop Count is not %d", want)
		y.Run(2 * time.Second)
	}
	y.expireAt(m[1], m[0])
	y.Run(2500 * time.Millisecond)
	y.expect(errors.Is(y.send(m[0], Frame{Payload: []byte("x")}), overlay.ErrBusy), "it has not paused")
	y.Run(500 * time.Millisecond)
	y.post(m[0], Frame{})
}

func TestExpiriesFromThreeSourcesInTenSecondsStartALoopCheck(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1, 1)
	y.record()
	for _, source := range []int{0, 2, 2, 2, 2, 3} {
		y.expireAt(m[1], m[source])
		y.Run(2100 * time.Millisecond)
	}
	y.expect(len(y.sent(nil, nil, ydpMessage(wire.Trace, false))) == 0, "it checked too soon")
	y.expireAt(m[1], m[0])
	traces := y.sent(m[1], m[0], ydpMessage(wire.Trace, false))
	y.expect(len(traces) == 1 && traces[0].message.Subtype == wire.TraceParents, "the traces are %v", traces)
	y.expect(len(y.sent(m[1], nil, ydpMessage(wire.Quit, false))) == 0, "it left a sound parent")
}

func TestALoopCheckBreaksALoopThatRootPathsHaveMissed(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0, 1, 2, 0)
	// Member 1 becomes the child of its grandchild, and neither tells anyone.
	for _, end := range []struct {
		at, far int
		kind    linkKind
	}{{1, 3, toParent}, {3, 1, toChild}} {
		y.act(m[end.at], func(n *node) {
			if end.kind == toParent {
				n.dismiss(n.parent())
			}
			far := nodeOf(m[end.far]).self
			n.told.parent = n.addLink(end.kind, far, wire.Transit, n.connTo(far))
			n.told.parent, n.told.capacity = n.parent(), n.capacity()
		})
	}
	y.Run(10 * time.Second)
	y.expect(checkTree(m) != nil, "there is no loop")
	y.expireAt(m[2], m[0], m[1], m[3])
	y.settle(time.Minute)
}

func TestUnknownItemsAreTreatedAsTheirActSays(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	n := nodeOf(m[0])
	query := func() *frame {
		return n.compose(wire.ID{}, &wire.Message{Type: wire.Information, Wants: new(wire.WantStubs)})
	}
	// Each returns a frame, and where in it the unknown item is.
	withOption := func(act byte) ([]byte, int) {
		raw := slices.Insert(query().Append(nil), wire.FrameFixed, 60<<2|act, 1, 0, 0)
		raw[3]++
		return raw, wire.FrameFixed
	}
	withRecord := func(act byte) ([]byte, int) {
		f := query()
		f.Data = append(f.Data, 200, 0, 1, act)
		return f.Append(nil), len(f.Append(nil)) - 4
	}
	for _, build := range []func(byte) ([]byte, int){withOption, withRecord} {
		for act := range byte(4) {
			y.Run(2 * time.Second)
			y.record()
			raw, at := build(act)
			y.forge(m[0], m[1], raw)
			answers := y.sent(m[1], m[0], func(f ydpFrame) bool { return f.message != nil && f.message.Stubs != nil })
			errs := y.sent(m[1], m[0], ydpMessage(wire.Error, true))
			y.expect(len(answers) == int(1-act/2) && len(errs) == int(act%2), "Act %d drew %d answers and %d errors", act, len(answers), len(errs))
			for _, e := range errs {
				quote := e.message.Unrecognized
				y.expect(e.datagram && e.message.Subtype == 1 && slices.Equal(quote.Offsets, []int{at}) && bytes.Equal(quote.Frame, raw[:at+4]), "the error is %+v", quote)
			}
		}
	}
}

func TestErrorsAreSpacedOutAndNeverAnswerAnError(t *testing.T) {
	y, m := newWorld(t, 1, 1).ydpTree(nil, 0)
	n := nodeOf(m[0])
	unknownControl := n.controlFrame(nil)
	unknownControl.Data = []byte{99, 0, 1, 3}
	farIn := n.compose(wire.ID{}, &wire.Message{Type: wire.Information, Text: new(string(bytes.Repeat([]byte("x"), 1000)))})
	farIn.Data = append(farIn.Data, 200, 0, 1, 3)
	for _, f := range []*frame{n.compose(wire.ID{}, &wire.Message{Type: 6}), unknownControl, farIn} {
		y.Run(2 * time.Second)
		y.record()
		for range 25 {
			y.forge(m[0], m[1], f.Append(nil))
		}
		errs := y.sent(m[1], m[0], ydpMessage(wire.Error, true))
		y.expect(len(errs) == 2 && bytes.Equal(errs[0].message.Unrecognized.Frame, f.Append(nil)), "2.5 s of frames drew %d errors", len(errs))
	}
	y.Run(2 * time.Second)
	y.record()
	ytmpError := n.compose(wire.ID{}, &wire.Message{Reply: true, Type: wire.Error})
	ytmpError.Data = append(ytmpError.Data, 200, 0, 1, 3)
	y.forge(m[0], m[1], ytmpError.Append(nil))
	ydpError := n.controlFrame(&wire.Control{Type: wire.HopCountExpired})
	ydpError.Hops = 1
	y.forge(m[0], m[1], ydpError.Append(nil))
	y.expect(len(y.sent(m[1], m[0], func(f ydpFrame) bool { return f.datagram })) == 0, "an error was answered")
}
