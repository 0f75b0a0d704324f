// Package wire is Yoid's bytes: the hop header, YDP frames and control messages, YTMP
// messages, and cluster stream packets. docs/yoid-wire.md lays them out.
//
// A parsed value points into its input, and parsing checks every length.
package wire

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
)

var be = binary.BigEndian

// ErrMalformed is any fault in the bytes, and ErrShort says that more of them may yet come.
var (
	ErrMalformed = errors.New("malformed")
	ErrShort     = errors.New("incomplete")
)

const (
	word    = 4
	maxName = 253
)

// Act says what to do with an option, record or control message of unknown type.
type Act uint8

// An Act is made of these bits.
const (
	Notify Act = 1
	Drop   Act = 2
)

// Unknown lists the items of unknown type in a frame or a message.
type Unknown struct {
	// Act is all of theirs together.
	Act Act
	// Offsets are the starts of up to four that ask for notice, and End the end of the last.
	Offsets []int
	End     int
}

func (u *Unknown) add(act Act, start, end int) {
	if u.Act |= act; act&Notify != 0 && len(u.Offsets) < 4 {
		u.Offsets, u.End = append(u.Offsets, start), end
	}
}

// ID identifies a member. The IDP port is fresh at each join.
type ID struct {
	Name string
	IDP  uint32
}

// Compare orders identities.
func (a ID) Compare(b ID) int { return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.IDP, b.IDP)) }

// Member is an identity, and the ports that reach it. The zero Member is none.
type Member struct {
	ID
	UDP, TCP uint16
}

// Known reports whether m is not the zero Member.
func (m Member) Known() bool { return m.Name != "" }

func padded(n int) int { return (n + word - 1) / word * word }

// pad fills b to a whole number of words from start.
func pad(b []byte, start int) []byte {
	return append(b, make([]byte, padded(len(b)-start)-(len(b)-start))...)
}

func appendName(b []byte, name string) []byte {
	return append(be.AppendUint16(b, uint16(len(name))), name...)
}

func (m Member) appendPorts(b []byte) []byte {
	return be.AppendUint32(be.AppendUint16(be.AppendUint16(b, m.UDP), m.TCP), m.IDP)
}

func (m Member) appendBody(b []byte) []byte { return pad(appendName(m.appendPorts(b), m.Name), len(b)) }

// Parser remembers the names that it has met, so that a frame of a known sender is
// parsed without allocating. The zero Parser is ready for use.
type Parser struct{ names map[string]string }

const maxNames = 1024

// name reads a length and a name from the start of b, and returns how many bytes they took.
func (p *Parser) name(b []byte) (string, int, error) {
	if len(b) < 2 {
		return "", 0, ErrShort
	}
	size := int(be.Uint16(b))
	if size == 0 || size > maxName {
		return "", 0, ErrMalformed
	} else if len(b) < 2+size {
		return "", 0, ErrShort
	}
	raw := b[2 : 2+size]
	name, ok := p.names[string(raw)]
	if !ok {
		// A name reaches logs and terminals, so it is held to what DNS and addresses use.
		if bytes.ContainsFunc(raw, func(r rune) bool { return r <= ' ' || r > '~' || r == '/' }) {
			return "", 0, ErrMalformed
		}
		if p.names == nil || len(p.names) == maxNames {
			p.names = map[string]string{}
		}
		name = string(bytes.ToLower(raw))
		p.names[string(raw)] = name
	}
	return name, 2 + size, nil
}

func parsePorts(b []byte) Member {
	return Member{ID: ID{IDP: be.Uint32(b[4:])}, UDP: be.Uint16(b), TCP: be.Uint16(b[2:])}
}

// body reads a member body, and returns its padded size.
func (p *Parser) body(b []byte) (m Member, size int, err error) {
	const ports = 8
	if len(b) < ports {
		return m, 0, ErrShort
	}
	m = parsePorts(b)
	if m.Name, size, err = p.name(b[ports:]); err == nil && padded(ports+size) > len(b) {
		err = ErrShort
	}
	return m, padded(ports + size), err
}

// whole turns ErrShort into ErrMalformed, where nothing more can come.
func whole(err error) error {
	if err != nil {
		return ErrMalformed
	}
	return nil
}
