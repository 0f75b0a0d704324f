package wire

// Next says what follows a hop header. The values also name a cluster's transport.
type Next uint8

// The things that can follow.
const (
	NextFrames  Next = 1
	NextCluster Next = 2
)

const (
	hopMagic   = 0x596f
	hopVersion = 1
	hopFixed   = 16
)

// Hop starts each datagram, and each direction of a connection.
type Hop struct {
	Next Next
	Tag  Tag
	// Receiver is an IDP port, or 0 for anyone.
	Receiver uint32
	Sender   Member
}

// Append adds the header to b.
func (h Hop) Append(b []byte) []byte {
	b = append(append(be.AppendUint16(b, hopMagic), hopVersion, byte(h.Next)), h.Tag[:]...)
	return h.Sender.appendBody(be.AppendUint32(b, h.Receiver))
}

// Hop parses the header at the start of b.
func (p *Parser) Hop(b []byte) (h Hop, rest []byte, err error) {
	if len(b) < hopFixed {
		return h, nil, ErrShort
	}
	h = Hop{Next: Next(b[3]), Tag: Tag(b[4:12]), Receiver: be.Uint32(b[12:])}
	if be.Uint16(b) != hopMagic || b[2] != hopVersion || h.Next != NextFrames && h.Next != NextCluster {
		return h, nil, ErrMalformed
	}
	var size int
	if h.Sender, size, err = p.body(b[hopFixed:]); err != nil {
		return h, nil, err
	}
	return h, b[hopFixed+size:], nil
}

// PacketKind is that of a cluster stream packet.
type PacketKind uint8

// The kinds of packet.
const (
	Piece     PacketKind = 1
	Nack      PacketKind = 2
	Heartbeat PacketKind = 3
)

// PacketHeaderLen is what a Packet adds to its Data.
const PacketHeaderLen = 12

// Packet belongs to a cluster's reliable multicast.
type Packet struct {
	Kind PacketKind
	// First and Last mark the pieces at the ends of a frame.
	First, Last bool
	// Number is a piece's own, the first that a Nack lacks, or the last sent before a Heartbeat.
	Number uint32
	// Oldest is the first that the sender still holds, and Missing how many a Nack lacks.
	Oldest  uint32
	Missing uint16
	Data    []byte
}

// Append adds the packet to b.
func (p Packet) Append(b []byte) []byte {
	count := p.Missing
	if p.Kind == Piece {
		count = uint16(len(p.Data))
	}
	b = be.AppendUint16(append(b, byte(p.Kind), bit(p.First, byte(0x80))|bit(p.Last, byte(0x40))), count)
	return append(be.AppendUint32(be.AppendUint32(b, p.Number), p.Oldest), p.Data...)
}

// ParsePacket parses all of b.
func ParsePacket(b []byte) (p Packet, err error) {
	if len(b) < PacketHeaderLen {
		return p, ErrMalformed
	}
	p = Packet{Kind: PacketKind(b[0]), Number: be.Uint32(b[4:]), Oldest: be.Uint32(b[8:])}
	switch count := be.Uint16(b[2:]); {
	case p.Kind == Piece && count > 0 && int(count) == len(b)-PacketHeaderLen:
		p.First, p.Last, p.Data = b[1]&0x80 != 0, b[1]&0x40 != 0, b[PacketHeaderLen:]
	case p.Kind == Nack:
		p.Missing = count
	case p.Kind != Heartbeat:
		return p, ErrMalformed
	}
	return p, nil
}

func bit[T ~uint8 | ~uint16 | ~uint32](set bool, value T) T {
	if set {
		return value
	}
	return 0
}
