package hypercube

import (
	"encoding/binary"
	"net/netip"

	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/internal/hypercast"
)

type kind byte

const (
	ping kind = iota
	kill
	beacon
	leave
)

const bodySize = 16

// sequence orders claims to be the HRoot. It wraps.
type sequence int32

func (s sequence) after(t sequence) bool { return s-t > 0 }

func later(s, t sequence) sequence {
	if s.after(t) {
		return s
	}
	return t
}

// message is a control message.
type message struct {
	kind kind
	hash uint32
	// from is on the wire only in a Beacon. For the others it is the datagram's source.
	from netip.AddrPort
	// dst is the index that the receiver is thought, or told, to have.
	src, dst, hroot index
	seq             sequence
}

// append adds the whole datagram. A Beacon starts with its sender's endpoint, because
// an original node multicasts from the group's port.
func (m message) append(b []byte) []byte {
	if m.kind == beacon {
		b = hypercast.AppendEndpoint(b, m.from)
	}
	b = hypercast.Header{Protocol: hypercast.Hypercube, Type: byte(m.kind), Hash: m.hash}.Append(b, bodySize)
	for _, field := range [...]uint32{uint32(m.src), uint32(m.dst), uint32(m.hroot), uint32(m.seq)} {
		b = binary.BigEndian.AppendUint32(b, field)
	}
	return b
}

// parseMessage takes only Beacons from the group, and only the other kinds by unicast.
func parseMessage(d core.Datagram) (message, error) {
	from, b, err := senderOf(d)
	if err != nil {
		return message{}, err
	}
	h, body, err := hypercast.ParseHeader(b, hypercast.Hypercube)
	if err != nil || len(body) != bodySize {
		return message{}, hypercast.ErrMalformed
	}
	field := func(i int) uint32 { return binary.BigEndian.Uint32(body[4*i:]) }
	m := message{
		kind: kind(h.Type), hash: h.Hash, from: from,
		src: index(field(0)), dst: index(field(1)), hroot: index(field(2)), seq: sequence(field(3)),
	}
	if m.kind > leave || (m.kind == beacon) != d.Grouped || max(m.src, m.dst, m.hroot) > noIndex {
		return message{}, hypercast.ErrMalformed
	}
	return m, nil
}

func senderOf(d core.Datagram) (from netip.AddrPort, rest []byte, err error) {
	if !d.Grouped {
		if !core.IsHost(d.From) {
			return from, nil, hypercast.ErrMalformed
		}
		return d.From, d.Data, nil
	}
	if from, err = hypercast.ParseEndpoint(d.Data); err != nil {
		return from, nil, err
	}
	return from, d.Data[hypercast.EndpointSize:], nil
}

func (m message) fromJoiner() bool { return m.src == noIndex }

// fromHRoot reports whether the sender believes that it is the highest. An index 0
// that knows no HRoot reads the same, but for its sequence number of 0.
func (m message) fromHRoot() bool {
	return !m.fromJoiner() && m.src == m.hroot && (m.src != 0 || m.seq != 0)
}

// betweenNeighbors holds for every Ping that a sound node sends.
func (m message) betweenNeighbors() bool {
	_, ok := m.src.dimensionTo(m.dst)
	return ok
}
