package yoid

import (
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Source Codes (YDP 4.1.1): two bytes in place of a source's name, agreed for each link and direction.

const (
	maxCodes = 1024

	unknownCode core.Reason = "unknown source code"
)

type outCode struct {
	wire.Binding
	acknowledged bool
}

type inCode struct {
	wire.Binding
	acknowledgedAt time.Duration
}

type codeBook struct {
	// assigned is indexed by code, from wire.FirstCode. When it is full, reuse is the next to give way.
	assigned []*outCode
	reuse    int
	ours     map[wire.ID]*outCode
	// theirs is by code, and theirCodeFor the other way round.
	theirs       map[uint16]inCode
	theirCodeFor map[wire.ID]uint16
}

// usesCodes is false on a cluster, where the codes of different senders could clash.
func (l *link) usesCodes() bool { return l != nil && l.kind <= toMesh }

// bind gives a source a code, or changes what its code says of the reverse path.
func (b *codeBook) bind(source wire.Member, reverse bool) *outCode {
	c := b.ours[source.ID]
	if c != nil {
		if reverse && !c.Reverse {
			c.Reverse, c.acknowledged = true, false
		}
		return c
	}
	if b.ours == nil {
		b.ours = map[wire.ID]*outCode{}
	}
	at := len(b.assigned)
	if at == maxCodes {
		at, b.reuse = b.reuse, (b.reuse+1)%maxCodes
		delete(b.ours, b.assigned[at].ID)
	} else {
		b.assigned = append(b.assigned, nil)
	}
	c = &outCode{Binding: wire.Binding{Member: source, Code: uint16(wire.FirstCode + at), Reverse: reverse}}
	b.assigned[at], b.ours[source.ID] = c, c
	return c
}

// meaning is nil for a code that we have not given out.
func (b *codeBook) meaning(code uint16) *outCode {
	if at := int(code) - wire.FirstCode; at >= 0 && at < len(b.assigned) {
		return b.assigned[at]
	}
	return nil
}

func (b *codeBook) acknowledge(o wire.Binding) {
	if c := b.meaning(o.Code); c != nil && c.Binding == o {
		c.acknowledged = true
	}
}

func (b *codeBook) unacknowledge(code uint16) {
	if c := b.meaning(code); c != nil {
		c.acknowledged = false
	}
}

// store reports false if there is no room.
func (b *codeBook) store(o wire.Binding, now time.Duration) bool {
	old, known := b.theirs[o.Code]
	if !known && len(b.theirs) >= maxCodes {
		return false
	}
	if b.theirs == nil {
		b.theirs, b.theirCodeFor = map[uint16]inCode{}, map[wire.ID]uint16{}
	}
	if known && b.theirCodeFor[old.ID] == o.Code {
		delete(b.theirCodeFor, old.ID)
	}
	b.theirs[o.Code], b.theirCodeFor[o.ID] = inCode{o, now}, o.Code
	return true
}

// encodeSource names f's source in out, as briefly as the link allows.
func (n *node) encodeSource(l *link, f *frame, out *wire.Frame) {
	out.SourceCode, out.Source = wire.SourceInOpts, wire.Binding{Member: f.source, Code: wire.NoCode, Reverse: f.reverse}
	switch {
	case !f.source.Known():
		out.SourceCode = wire.NoCode
	case f.Protocol == wire.YTMP:
	case f.source.ID == n.self.ID && !f.reverse:
		out.SourceCode, out.Source = wire.HopSender, wire.Binding{}
	case l.usesCodes() && !f.replay:
		switch c := l.bind(f.source, f.reverse); {
		case c.Reverse && !f.reverse && f.Delivery == wire.Multicast:
			// The frame has come a way that is not to be remembered, and the code would teach it.
		case c.acknowledged:
			out.SourceCode, out.Source = c.Code, wire.Binding{}
		default:
			out.Source = c.Binding
		}
	}
}

// decodeSource fills in the source of a frame that has a code, and stores the code of one that binds it.
func (n *node) decodeSource(in *arrival, from *link) bool {
	if o := in.Source; o.Code >= wire.FirstCode && o.Code <= wire.LastCode && from.usesCodes() {
		// Frames go on bringing the option until our answer has got there.
		old := from.theirs[o.Code]
		if (old.Binding != o || n.now-old.acknowledgedAt > n.queryWait) && from.store(o, n.now) {
			ack := wire.Control{Type: wire.OptionAck, About: in.Frame}
			ack.About.Dest = wire.Member{}
			n.write(from.conn, &n.controlFrame(&ack).Frame)
		}
	}
	if in.SourceCode < wire.FirstCode {
		return true
	}
	if from == nil {
		n.refuseFrame(in)
		return false
	}
	c, known := from.theirs[in.SourceCode]
	if in.source, in.reverse = c.Member, c.Reverse; !known {
		n.tally.Drop(unknownCode)
		if n.mayComplain(in.from.ID, in.SourceCode) {
			n.answerWithControl(in, &wire.Control{Type: wire.CodeUnrecognized, About: in.Frame})
		}
	}
	return known
}
