package wire

import (
	"bytes"
	"math"
	"time"
)

// The types of record (YTMP 5.14) that are neither a list nor a member.
const (
	recordQuery        = 1
	recordCapacity     = 2
	recordTerms        = 6
	recordText         = 7
	recordOption       = 9
	recordGroup        = 10
	recordStatistics   = 11
	recordUnrecognized = 12
	recordChange       = 14
	recordLifetime     = 15
	recordAnnounce     = 19
	recordNear         = 22
	recordFar          = 23

	lastRecord = 27
	// unrecognizedFixed includes the record's header, from which its offsets count.
	unrecognizedFixed = 12
	announceFixed     = 17
	entryFixed        = 14
)

// fixedSizes are the least that these records' bodies hold.
var fixedSizes = [lastRecord + 1]int{
	recordQuery: 4, recordCapacity: 8, recordTerms: 4, recordText: 2, recordChange: 4, recordLifetime: 4,
	recordUnrecognized: unrecognizedFixed - word, recordAnnounce: announceFixed,
}

// list is the field for a type of record, or nil if that is no member list.
func (m *Message) list(kind byte) *[]Entry {
	return [lastRecord + 1]*[]Entry{3: &m.Transits, 4: &m.Stubs, 5: &m.RootPath, 8: &m.JoinPath, 17: &m.RoomForTransits, 18: &m.RoomForStubs}[kind]
}

func (m *Message) member(kind byte) *Member {
	return [lastRecord + 1]*Member{16: &m.Down, 20: &m.Reservation, 21: &m.JoinTarget, 24: &m.Head, 25: &m.Replacement, 26: &m.Authorized, 27: &m.HeadParent}[kind]
}

// appendRecords goes in order of type, with the pairs last.
func (m *Message) appendRecords(b []byte) []byte {
	for kind := byte(1); kind <= lastRecord; kind++ {
		if list := m.list(kind); list != nil && *list != nil {
			b = appendItem(b, kind, Drop|Notify, func(b []byte) []byte { return appendList(b, *list) })
		} else if member := m.member(kind); member != nil && member.Known() {
			b = appendItem(b, kind, Drop, member.appendBody)
		} else {
			b = m.appendRecord(b, kind)
		}
	}
	for _, p := range m.Pairs {
		b = appendItem(appendItem(b, recordNear, Drop, p.Near.appendBody), recordFar, Drop, p.Far.appendBody)
		b = appendWords(b, recordLifetime, seconds(p.Lifetime))
	}
	return b
}

func (m *Message) appendRecord(b []byte, kind byte) []byte {
	switch {
	case kind == recordQuery && m.Wants != nil:
		return appendWords(b, kind, uint32(*m.Wants))
	case kind == recordCapacity && m.Capacity != nil:
		c := m.Capacity
		return appendWords(b, kind, c.Transits<<1|bit(c.TransitsBelow, uint32(1)), c.Stubs<<1|bit(c.StubsBelow, uint32(1)))
	case kind == recordTerms && m.Terms != nil:
		return appendWords(b, kind, bit(m.Terms.Transit, uint32(1<<24))|bit(m.Terms.Emergency, uint32(1<<16)))
	case kind == recordText && m.Text != nil:
		return appendItem(b, kind, Drop|Notify, func(b []byte) []byte { return appendName(b, *m.Text) })
	case kind == recordOption:
		for _, code := range m.Codes {
			b = appendItem(b, kind, Drop|Notify, func(b []byte) []byte { return code.append(b, optionSource) })
		}
	case kind == recordGroup && m.Group != nil:
		return appendValues(b, kind, m.Group)
	case kind == recordStatistics && m.Statistics != nil:
		return appendValues(b, kind, m.Statistics)
	case kind == recordUnrecognized && m.Unrecognized != nil:
		return appendItem(b, kind, Drop, m.Unrecognized.append)
	case kind == recordChange && m.Benefit != nil:
		return appendWords(b, kind, micros(m.Benefit.Abs())<<8|bit(*m.Benefit >= 0, uint32(1)))
	case kind == recordLifetime && m.Lifetime != nil:
		return appendWords(b, kind, seconds(*m.Lifetime))
	case kind == recordAnnounce && m.Announce != nil:
		return appendItem(b, kind, Drop, m.Announce.append)
	}
	return b
}

func appendWords(b []byte, kind byte, words ...uint32) []byte {
	return appendItem(b, kind, Drop|Notify, func(b []byte) []byte {
		for _, w := range words {
			b = be.AppendUint32(b, w)
		}
		return b
	})
}

// micros stops short of the value that means unknown.
func micros(d time.Duration) uint32 {
	return uint32(min(d, UnknownRTT-time.Microsecond).Microseconds())
}

// seconds rounds up, so that what is left of a lifetime never reads as none.
func seconds(d time.Duration) uint32 {
	return uint32(min((d+time.Second-1)/time.Second, math.MaxUint32))
}

func appendList(b []byte, entries []Entry) []byte {
	b = append(be.AppendUint16(b, uint16(len(entries))), 0, 0)
	for _, e := range entries {
		start, rtt := len(b), micros(e.RTT)
		if e.RTT == UnknownRTT || !e.Known() {
			rtt = 0xffffff
		}
		if b = be.AppendUint32(b, rtt); e.Known() {
			b = pad(appendName(append(e.appendPorts(b), 0, 0), e.Name), start)
		}
		b[start] = byte((len(b) - start) / word)
	}
	return b
}

func appendValues(b []byte, kind byte, values []Value) []byte {
	return appendItem(b, kind, Drop|Notify, func(b []byte) []byte {
		b = append(be.AppendUint16(b, uint16(len(values))), 0, 0)
		for _, v := range values {
			start := len(b)
			b = be.AppendUint16(be.AppendUint16(b, uint16(len(v.Name))), uint16(len(v.Value)))
			b = pad(append(pad(append(b, v.Name...), start), v.Value...), start)
		}
		return b
	})
}

func (u *Unrecognized) append(b []byte) []byte {
	var offsets [4]uint16
	for i, at := range u.Offsets {
		offsets[i] = uint16((unrecognizedFixed + at) / word)
	}
	for _, at := range offsets {
		b = be.AppendUint16(b, at)
	}
	return append(b, u.Frame...)
}

func (a *Announce) append(b []byte) []byte {
	b = Member{ID{IDP: a.IDP}, a.UDP, a.TCP}.appendPorts(be.AppendUint16(be.AppendUint16(b, uint16(a.Flags)), a.Capacity))
	return append(append(be.AppendUint16(b, a.Age), a.TTL, byte(a.Transport), byte(len(a.Transports))), a.Transports...)
}

// record parses one record into m. previous is the type of the record before it.
func (p *Parser) record(m *Message, kind, previous byte, b []byte) (known bool, err error) {
	switch {
	case kind > lastRecord:
		return false, nil
	case len(b) < fixedSizes[kind]:
		return true, ErrMalformed
	case m.list(kind) != nil:
		*m.list(kind), err = p.list(b)
		return true, err
	case m.member(kind) != nil:
		*m.member(kind), _, err = p.body(b)
		return true, whole(err)
	case kind == recordNear, kind == recordFar, kind == recordLifetime && previous == recordFar:
		return true, p.pair(m, kind, previous, b)
	}
	return p.plainRecord(m, kind, b)
}

func (p *Parser) plainRecord(m *Message, kind byte, b []byte) (known bool, err error) {
	switch kind {
	case recordQuery:
		m.Wants = new(Items(be.Uint32(b)))
	case recordCapacity:
		m.Capacity = &Capacity{be.Uint32(b) >> 1, be.Uint32(b[4:]) >> 1, b[3]&1 != 0, b[7]&1 != 0}
	case recordTerms:
		m.Terms = &JoinTerms{b[0] == 1, b[1] == 1}
	case recordText:
		m.Text = new(string)
		*m.Text, _, err = text(b[2:], int(be.Uint16(b)))
	case recordOption:
		var code Binding
		code, err = p.binding(b)
		m.Codes = append(m.Codes, code)
	case recordGroup:
		m.Group, err = parseValues(b)
	case recordStatistics:
		m.Statistics, err = parseValues(b)
	case recordUnrecognized:
		m.Unrecognized = parseUnrecognized(b)
	case recordChange:
		if m.Benefit = new(min(time.Duration(be.Uint32(b)>>8)*time.Microsecond, UnknownRTT-time.Microsecond)); b[3] == 0 {
			*m.Benefit = -*m.Benefit
		}
	case recordLifetime:
		m.Lifetime = new(time.Duration(be.Uint32(b)) * time.Second)
	case recordAnnounce:
		m.Announce, err = parseAnnounce(b)
	default:
		return false, nil
	}
	return true, err
}

func (p *Parser) pair(m *Message, kind, previous byte, b []byte) (err error) {
	if kind == recordNear {
		m.Pairs = append(m.Pairs, Pair{})
	} else if kind == recordFar && previous != recordNear {
		return ErrMalformed
	}
	switch pair := &m.Pairs[len(m.Pairs)-1]; kind {
	case recordNear:
		pair.Near, _, err = p.body(b)
	case recordFar:
		pair.Far, _, err = p.body(b)
	default:
		pair.Lifetime = time.Duration(be.Uint32(b)) * time.Second
	}
	return whole(err)
}

func (p *Parser) list(b []byte) ([]Entry, error) {
	if len(b) < word {
		return nil, ErrMalformed
	}
	count := int(be.Uint16(b))
	entries := make([]Entry, 0, min(count, len(b)/word))
	for b = b[word:]; len(entries) < count; b = b[word*int(b[0]):] {
		if len(b) < word || b[0] == 0 || len(b) < word*int(b[0]) {
			return nil, ErrMalformed
		}
		e, entry := Entry{RTT: UnknownRTT}, b[:word*int(b[0])]
		if len(entry) > word {
			name, _, err := p.name(entry[min(len(entry), entryFixed):])
			if err != nil {
				return nil, ErrMalformed
			}
			e = Entry{parsePorts(entry[word:]), time.Duration(be.Uint32(entry)&0xffffff) * time.Microsecond}
			e.Name = name
		}
		entries = append(entries, e)
	}
	return entries, nil
}

// text reads printable ASCII, and returns what follows its padding.
func text(b []byte, size int) (string, []byte, error) {
	if len(b) < size || bytes.ContainsFunc(b[:size], func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", nil, ErrMalformed
	}
	return string(b[:size]), b[min(len(b), padded(size)):], nil
}

func parseValues(b []byte) (values []Value, err error) {
	if len(b) < word {
		return nil, ErrMalformed
	}
	count := int(be.Uint16(b))
	for values, b = []Value{}, b[word:]; len(values) < count; {
		if len(b) < word {
			return nil, ErrMalformed
		}
		var v Value
		valueSize := int(be.Uint16(b[2:]))
		if v.Name, b, err = text(b[word:], int(be.Uint16(b))); err == nil {
			v.Value, b, err = text(b, valueSize)
		}
		if values = append(values, v); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func parseUnrecognized(b []byte) *Unrecognized {
	u := &Unrecognized{Frame: b[unrecognizedFixed-word:]}
	for i := range 4 {
		if at := word*int(be.Uint16(b[2*i:])) - unrecognizedFixed; at >= 0 {
			u.Offsets = append(u.Offsets, at)
		}
	}
	return u
}

func parseAnnounce(b []byte) (*Announce, error) {
	ports, count := parsePorts(b[word:]), int(b[announceFixed-1])
	if len(b) < announceFixed+count {
		return nil, ErrMalformed
	}
	return &Announce{
		Flags: ClusterFlags(be.Uint16(b)) & (Electing | IsHead | Assigned | WillQuit | Quitting | OneWay), Capacity: be.Uint16(b[2:]),
		UDP: ports.UDP, TCP: ports.TCP, IDP: ports.IDP, Age: be.Uint16(b[12:]), TTL: b[14], Transport: Next(b[15]),
		Transports: bytes.Clone(b[announceFixed:][:count]),
	}, nil
}
