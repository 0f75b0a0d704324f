package delaunay

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/st2-net/st2/overlay/internal/hypercast"
)

type kind byte

const (
	helloNeighbor kind = iota
	helloNotNeighbor
	goodbye
	serverRequest
	serverReply
	newNodeNotice
	cachePing
	cachePong
)

// message is any of the eight control messages.
type message struct {
	kind     kind
	hash     uint32
	src, dst Point
	// In a Hello these are the sender's CW and CCW neighbors. addr1 is also the contact
	// in a ServerReply, and the newcomer in a NewNode.
	addr1, addr2 peer
}

const (
	pointSize = 8
	// A present address starts with a mark, its kind (unicast IPv4 with a port), the
	// hash of its realm (the public Internet over UDP), and the size of its endpoint.
	addressPrefix = "\xff\x01\xd2\x83\x06"
	addressSize   = len(addressPrefix) + hypercast.EndpointSize + pointSize
)

var errOtherRealm = errors.New("address of another kind or realm")

func (m message) append(b []byte) []byte {
	header := hypercast.Header{Protocol: hypercast.Delaunay, Type: byte(m.kind), Hash: m.hash}
	b = header.Append(b, 2*pointSize+m.addr1.size()+m.addr2.size())
	return m.addr2.append(m.addr1.append(m.dst.append(m.src.append(b))))
}

func (p Point) append(b []byte) []byte { return binary.BigEndian.AppendUint64(b, uint64(p.logical())) }

func (p peer) size() int {
	if p.present() {
		return addressSize
	}
	return pointSize
}

func (p peer) append(b []byte) []byte {
	if p.present() {
		b = hypercast.AppendEndpoint(append(b, addressPrefix...), p.endpoint)
	}
	return p.at.append(b)
}

func parseMessage(packet []byte) (m message, err error) {
	header, b, err := hypercast.ParseHeader(packet, hypercast.Delaunay)
	if err != nil || len(b) < 2*pointSize {
		return m, hypercast.ErrMalformed
	}
	m = message{kind: kind(header.Type), hash: header.Hash, src: readPoint(b), dst: readPoint(b[pointSize:])}
	if m.addr1, b, err = parsePeer(b[2*pointSize:]); err != nil {
		return m, err
	}
	if m.addr2, b, err = parsePeer(b); err != nil {
		return m, err
	}
	if len(b) > 0 || !m.complete() {
		return m, hypercast.ErrMalformed
	}
	return m, nil
}

// complete reports whether m has the fields that its kind needs. The original server
// sends no point of its own.
func (m message) complete() bool {
	switch m.kind {
	case cachePing:
		return true
	case serverReply:
		return m.addr1.present()
	case newNodeNotice:
		return m.addr1.present() && m.src != noPoint
	}
	return m.kind <= cachePong && m.src != noPoint
}

func readPoint(b []byte) Point { return pointOf(hypercast.Logical(binary.BigEndian.Uint64(b))) }

func parsePeer(b []byte) (p peer, rest []byte, err error) {
	switch {
	case len(b) >= pointSize && readPoint(b) == noPoint:
		return peer{}, b[pointSize:], nil
	case len(b) < addressSize || b[0] != addressPrefix[0]:
		return peer{}, nil, hypercast.ErrMalformed
	case !bytes.HasPrefix(b, []byte(addressPrefix)):
		return peer{}, nil, errOtherRealm
	}
	p.at = readPoint(b[addressSize-pointSize:])
	if p.endpoint, err = hypercast.ParseEndpoint(b[len(addressPrefix):]); err != nil || !p.present() {
		return peer{}, nil, hypercast.ErrMalformed
	}
	return p, b[addressSize:], nil
}
