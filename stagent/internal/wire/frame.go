package wire

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"github.com/st2-net/st2/scmp"
)

// A frame is an ST data packet, or a message: the byte 'J', the length of the
// whole frame in three bytes, and JSON. A packet that a target sent back has
// the byte 'T', the same length, and the target's address and SAP before it.
const (
	messageMark   = 'J'
	packetMark    = 0x52
	returnMark    = 'T'
	prefixLen     = 4
	returnHeadLen = prefixLen + 4 + 2
	maxMessage    = 1<<24 - 1
	// A connection's buffer starts small, for there may be thousands of them.
	firstBuffer = 1 << 10
	busyBuffer  = 128 << 10
)

// ErrFraming reports bytes that are not this protocol.
var ErrFraming = errors.New("not the st-agent control protocol")

// AppendMessage appends m as a frame.
func AppendMessage(b []byte, m *Message) ([]byte, error) {
	text, err := json.Marshal(m)
	if err != nil {
		return b, err
	}
	if len(text) > maxMessage-prefixLen {
		return b, fmt.Errorf("a message of %d bytes is too long for the control socket", len(text))
	}
	return append(binary.BigEndian.AppendUint32(b, messageMark<<24|uint32(prefixLen+len(text))), text...), nil
}

// ReturnHead is what precedes a packet that a target sent back.
func ReturnHead(from Target, packetLen int) (head [returnHeadLen]byte) {
	addr := from.Address.As4()
	binary.BigEndian.PutUint32(head[:], returnMark<<24|uint32(returnHeadLen+packetLen))
	copy(head[prefixLen:], addr[:])
	binary.BigEndian.PutUint16(head[prefixLen+len(addr):], from.SAP)
	return head
}

// Reader splits a connection into frames.
type Reader struct {
	from io.Reader
	// unread is the part of buffer that has not been returned yet.
	buffer, unread []byte
	wasFull        bool
	sender         Target
}

// NewReader reads frames from r.
func NewReader(r io.Reader) *Reader { return &Reader{from: r} }

// Ready reports whether Next can return without reading. Packets that Next
// has returned stay valid until it reads.
func (r *Reader) Ready() bool { return len(r.unread) >= r.frameLen() }

func (r *Reader) frameLen() int {
	switch {
	case len(r.unread) < prefixLen:
		return prefixLen
	case r.unread[0] == messageMark, r.unread[0] == returnMark:
		return int(binary.BigEndian.Uint32(r.unread) & maxMessage)
	case r.unread[0] == packetMark:
		return int(binary.BigEndian.Uint16(r.unread[2:]))
	}
	return 0
}

// Next returns either a message or a packet. A read that fails loses nothing,
// so Next may be called again after a deadline.
func (r *Reader) Next() (*Message, scmp.Packet, error) {
	for !r.Ready() {
		if err := r.fill(); err != nil {
			return nil, nil, err
		}
	}
	frame := r.unread[:r.frameLen()]
	if len(frame) < prefixLen {
		return nil, nil, ErrFraming
	}
	r.unread = r.unread[len(frame):]
	if frame[0] == messageMark {
		m := &Message{}
		if err := decode(frame[prefixLen:], m); err != nil {
			return nil, nil, fmt.Errorf("%w: %w", ErrFraming, err)
		}
		return m, nil, nil
	}
	if r.sender = (Target{}); frame[0] == returnMark && len(frame) >= returnHeadLen {
		from := frame[prefixLen:]
		r.sender = Target{Address: netip.AddrFrom4([4]byte(from)), SAP: binary.BigEndian.Uint16(from[4:])}
		frame = frame[returnHeadLen:]
	}
	packet, reason := scmp.Check(frame)
	if reason != scmp.NoError || packet.HID() == 0 {
		return nil, nil, ErrFraming
	}
	return nil, packet, nil
}

// Sender is the target that sent back the packet that Next last returned, or zero.
func (r *Reader) Sender() Target { return r.sender }

func (r *Reader) fill() error {
	size := max(firstBuffer, len(r.buffer), r.frameLen())
	if r.wasFull && size < busyBuffer {
		size *= 2
	}
	if size > len(r.buffer) {
		r.buffer = make([]byte, size)
	}
	kept := copy(r.buffer, r.unread)
	n, err := r.from.Read(r.buffer[kept:])
	r.unread, r.wasFull = r.buffer[:kept+n], kept+n == len(r.buffer)
	if n > 0 {
		return nil
	}
	return err
}

// decode borrows a goroutine, for JSON needs a deep stack, and the caller's would
// stay that deep while it waits: there is one such caller for every stream.
func decode(text []byte, m *Message) error {
	result := make(chan error, 1)
	go func() { result <- json.Unmarshal(text, m) }()
	return <-result
}
