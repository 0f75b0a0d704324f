package yoid

import (
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// YDP's control messages (YDP 5).

// controlFrame with no message is the empty frame, which carries only Pushback.
func (s *station) controlFrame(c *wire.Control) *frame {
	f := &frame{source: s.self, Frame: wire.Frame{
		Delivery: wire.Unicast, Protocol: wire.YDP, SourceCode: wire.HopSender, DestCode: wire.HopReceiver, Hops: s.hops, Sequence: wire.NoSequence,
	}}
	if c != nil {
		f.Data = c.Append(nil)
	}
	return f
}

// answerWithControl goes back the way that the frame came.
func (n *node) answerWithControl(in *arrival, c *wire.Control) {
	if f := n.controlFrame(c); in.conn != nil {
		n.write(in.conn, &f.Frame)
	} else {
		n.sendFrameTo(in.from, f)
	}
}

func (n *node) onControl(in *arrival, from *link) {
	if len(in.Data) == 0 || in.Delivery != wire.Unicast {
		return
	}
	c, unknown, err := n.parser.Control(in.Data)
	switch {
	case err != nil:
		n.tally.Drop(core.Malformed)
	case !n.tolerates(in, unknown, len(in.raw)-len(in.Data)):
	case c.Type == wire.HopCountExpired:
		n.onExpiry()
	case from == nil || from.kind == toLAN:
	case c.Type == wire.OptionAck:
		from.acknowledge(c.About.Source)
	case c.Type == wire.CodeUnrecognized:
		if from.unacknowledge(c.About.SourceCode); c.About.Stream && c.About.Delivery == wire.Multicast {
			// The frame has been dropped, and a replay brings it again.
			n.startSync(from)
		}
	case c.Type == wire.InvalidNeighbor && from.kind == toHead:
		// A datagram may have overtaken our attaching.
		if n.isAdmitted() {
			n.lose(from.conn)
		}
	case c.Type == wire.InvalidNeighbor && n.mayComplain(from.ID, wire.Information):
		// The ping says what we take it for, and it answers with a Quit if that is wrong.
		n.sendPing(from.conn)
	case c.Type == wire.Sync && in.conn == from.conn:
		n.onSync(from, &c)
	}
}
