package wire

import (
	"math"
	"time"
)

// ControlType is that of a YDP control message (YDP 5).
type ControlType uint8

// The types of control message.
const (
	OptionAck ControlType = iota + 1
	CodeUnrecognized
	InvalidNeighbor
	HopCountExpired
	Sync
)

// MaxPoints is how many Points surely fit in one frame.
const MaxPoints = 200

// Control is a YDP control message.
type Control struct {
	Type ControlType
	// About is the header that the first three types answer. Its Data is not sent.
	About Frame

	// History is how far back a Sync asks for the flows that it does not list.
	History time.Duration
	// More says that another Sync goes on with the list, and Answer that this one asks for none.
	More, Answer bool
	Points       []Point
}

// Point is where a member is in one flow of multicast stream frames.
type Point struct {
	Source Member
	Mask   uint16
	// Missing is the first byte that the member lacks.
	Missing uint64
}

// appendItem adds a record or a control message, whose headers are alike.
func appendItem(b []byte, kind byte, act Act, body func([]byte) []byte) []byte {
	start := len(b)
	b = pad(body(append(b, kind, 0, 0, byte(act))), start)
	be.PutUint16(b[start+1:], uint16((len(b)-start)/word))
	return b
}

// splitItem takes the first record or control message off b.
func splitItem(b []byte) (kind byte, act Act, body, rest []byte, err error) {
	if len(b) < word {
		return 0, 0, nil, nil, ErrMalformed
	}
	size := word * int(be.Uint16(b[1:]))
	if size == 0 || size > len(b) {
		return 0, 0, nil, nil, ErrMalformed
	}
	return b[0], Act(b[3] & 3), b[word:size], b[size:], nil
}

// Append adds the message to b.
func (c *Control) Append(b []byte) []byte {
	return appendItem(b, byte(c.Type), Drop, func(b []byte) []byte {
		switch c.Type {
		case HopCountExpired:
			return b
		case Sync:
			return c.appendSync(b)
		}
		return c.About.AppendHeader(b)
	})
}

func (c *Control) appendSync(b []byte) []byte {
	b = be.AppendUint32(b, uint32(min(c.History.Milliseconds(), math.MaxUint32)))
	b = append(be.AppendUint16(b, uint16(len(c.Points))), bit(c.More, byte(0x80))|bit(c.Answer, byte(0x40)), 0)
	for _, p := range c.Points {
		b = p.Source.appendBody(append(be.AppendUint16(be.AppendUint64(b, p.Missing), p.Mask), 0, 0))
	}
	return b
}

// Control parses a frame's Data, from whose start an unknown message's offset counts.
func (p *Parser) Control(b []byte) (c Control, unknown Unknown, err error) {
	kind, act, body, rest, err := splitItem(b)
	if c.Type = ControlType(kind); err != nil || len(rest) > 0 {
		return c, unknown, ErrMalformed
	}
	switch c.Type {
	case OptionAck:
		// The option that was accepted follows the fixed header, whatever length that gives.
		if len(body) < FrameFixed {
			return c, unknown, ErrMalformed
		}
		c.About = parseFixed(body)
		c.About.Source, err = p.binding(body[FrameFixed:])
	case CodeUnrecognized, InvalidNeighbor:
		_, err = p.header(body, &c.About)
	case HopCountExpired:
	case Sync:
		err = p.sync(body, &c)
	default:
		// There is nothing else in the frame to go on with.
		unknown.add(act|Drop, 0, len(b))
	}
	return c, unknown, err
}

func (p *Parser) sync(b []byte, c *Control) error {
	const fixed, pointFixed = 8, 12
	if len(b) < fixed {
		return ErrMalformed
	}
	c.History, c.More, c.Answer = time.Duration(be.Uint32(b))*time.Millisecond, b[6]&0x80 != 0, b[6]&0x40 != 0
	count := int(be.Uint16(b[4:]))
	for b = b[fixed:]; len(c.Points) < count; {
		source, size, err := p.body(b[min(len(b), pointFixed):])
		if err != nil {
			return ErrMalformed
		}
		c.Points, b = append(c.Points, Point{source, be.Uint16(b[8:]), be.Uint64(b)}), b[pointFixed+size:]
	}
	return nil
}
