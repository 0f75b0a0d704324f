package tunnel

import (
	"crypto/rand"
	"encoding/binary"
	"net/netip"
)

var be = binary.BigEndian

// The first byte of a datagram, unless that is a bare ST packet.
const (
	typeSealedData byte = 0xE0 + iota
	typeSealedControl
	typeSealedNote
	typeGreeting
	typeInitiation
	typeResponse
	typeReset

	sealedTypes = typeSealedNote - typeSealedData + 1
)

const (
	stVersion   = 5
	stHeaderLen = 8
	hidOffset   = 4

	tagLen       = 16
	ephemeralLen = 32

	// A sealed packet starts with its type, a 7-byte counter and the receiver's index.
	sealedHeaderLen = 12
	sealedOverhead  = sealedHeaderLen + tagLen

	noteLen     = 24
	greetingLen = 1 + noteLen
	resetLen    = 1 + 4

	initiationHeaderLen = 1 + 4 + 4 + 4 + 8
	initiationLen       = initiationHeaderLen + ephemeralLen + 16 + tagLen
	responseHeaderLen   = 1 + 4
	responseLen         = responseHeaderLen + ephemeralLen + 12 + tagLen
)

func isBare(datagram []byte) bool {
	return len(datagram) > 0 && datagram[0]>>4 == stVersion
}

func isSealed(datagram []byte) bool {
	return len(datagram) >= sealedOverhead && datagram[0]-typeSealedData < sealedTypes
}

// fits reports whether plaintext is what a sealed packet of that type may hold.
// Data that passed for control would jump the queue that protects HELLOs.
func fits(sealedType byte, plaintext []byte) bool {
	if sealedType == typeSealedNote {
		return len(plaintext) == noteLen
	}
	return len(plaintext) >= stHeaderLen && (be.Uint16(plaintext[hidOffset:]) != 0) == (sealedType == typeSealedData)
}

// names are the ST addresses of a message's sender and receiver, as the sender
// has them. Either may be unset.
type names struct{ from, to netip.Addr }

func (n names) append(b []byte) []byte {
	for _, addr := range [...]netip.Addr{n.from, n.to} {
		var field [4]byte
		if addr.Is4() {
			field = addr.As4()
		}
		b = append(b, field[:]...)
	}
	return b
}

func parseNames(b []byte) names { return names{parseName(b), parseName(b[4:])} }

func parseName(b []byte) netip.Addr {
	if be.Uint32(b) == 0 {
		return netip.Addr{}
	}
	return netip.AddrFrom4([4]byte(b))
}

// note is what the two ends say about the link itself: sealed if they have a
// key, and otherwise as a greeting. With both tokens 0 it is a keepalive. All
// notes have one size, so an answer is never larger than its question.
type note struct {
	names
	challenge, echo uint64
}

func (n note) append(b []byte) []byte {
	return be.AppendUint64(be.AppendUint64(n.names.append(b), n.challenge), n.echo)
}

func parseNote(b []byte) note { return note{parseNames(b), be.Uint64(b[8:]), be.Uint64(b[16:])} }

// initiationHeader is the part of an initiation that precedes the Noise message.
// It is in the clear, and authenticated as part of the prologue.
type initiationHeader struct {
	index uint32
	names
	key keyID
}

func (h initiationHeader) bytes() []byte {
	return append(h.append(be.AppendUint32([]byte{typeInitiation}, h.index)), h.key[:]...)
}

func parseInitiationHeader(b []byte) initiationHeader {
	return initiationHeader{be.Uint32(b[1:]), parseNames(b[5:]), keyID(b[13:])}
}

func randomSecret() (b [32]byte) {
	_, _ = rand.Read(b[:]) // It never fails.
	return b
}

func randomUint64() uint64 {
	b := randomSecret()
	return be.Uint64(b[:])
}
