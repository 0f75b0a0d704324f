package decode

import (
	"encoding/binary"
	"math/bits"
	"strings"
	"time"
)

const (
	sectionBlock   = 0x0a0d0d0a
	interfaceBlock = 1
	oldPacketBlock = 2
	simpleBlock    = 3
	packetBlock    = 6

	byteOrderMagic = 0x1a2b3c4d

	nameOption       = 2
	resolutionOption = 9
	offsetOption     = 14

	maxInterfaces = 1 << 16
	maxNameLen    = 256
)

// pcapng reads Wireshark's format.
type pcapng struct {
	source
	order      binary.ByteOrder
	interfaces []ngInterface
	// last stands in for the time of a simple packet block, which has none.
	last time.Time
}

type ngInterface struct {
	linkType  uint16
	snap      uint32
	name      string
	perSecond uint64
	offset    int64
}

func (p *pcapng) next() (frame, error) {
	for {
		kind, body, err := p.block()
		if err != nil {
			return frame{}, err
		}
		switch kind {
		case sectionBlock:
			p.interfaces = nil
		case interfaceBlock:
			if err := p.addInterface(body); err != nil {
				return frame{}, err
			}
		case packetBlock, oldPacketBlock:
			return p.packet(kind, body)
		case simpleBlock:
			return p.simplePacket(body)
		}
	}
}

func (p *pcapng) block() (kind uint32, body []byte, err error) {
	header, err := p.read(8)
	if err != nil {
		return 0, nil, err
	}
	if be.Uint32(header) == sectionBlock {
		if err := p.learnOrder(); err != nil {
			return 0, nil, err
		}
	}
	kind, size := p.order.Uint32(header), p.order.Uint32(header[4:])
	if size < 12 || size%4 != 0 || size > maxRecord {
		return 0, nil, damaged("a block claims %d bytes", size)
	}
	if body, err = p.readRest(int(size) - 8); err != nil {
		return 0, nil, err
	}
	end := len(body) - 4
	if p.order.Uint32(body[end:]) != size {
		return 0, nil, damaged("a block's two lengths differ")
	}
	return kind, body[:end:end], nil
}

// learnOrder looks ahead, because a section's length comes before the mark that says how to read it.
func (p *pcapng) learnOrder() error {
	magic, err := p.in.Peek(4)
	switch {
	case err != nil:
		return damaged("it ends inside a section's header")
	case be.Uint32(magic) == byteOrderMagic:
		p.order = be
	case binary.LittleEndian.Uint32(magic) == byteOrderMagic:
		p.order = binary.LittleEndian
	default:
		return damaged("a section has no byte-order mark")
	}
	return nil
}

func (p *pcapng) addInterface(b []byte) error {
	if len(b) < 8 || len(p.interfaces) == maxInterfaces {
		return damaged("interface %d cannot be read", len(p.interfaces))
	}
	in := ngInterface{linkType: p.order.Uint16(b), snap: p.order.Uint32(b[4:]), perSecond: 1e6}
	for b = b[8:]; len(b) >= 4; {
		code, size := p.order.Uint16(b), int(p.order.Uint16(b[2:]))
		if 4+size > len(b) {
			return damaged("an option runs past its block")
		}
		switch value := b[4 : 4+size]; {
		case code == nameOption:
			in.name = strings.TrimRight(string(value[:min(size, maxNameLen)]), "\x00")
		case code == resolutionOption && size == 1:
			in.perSecond = ticksPerSecond(value[0])
		case code == offsetOption && size == 8:
			in.offset = int64(p.order.Uint64(value))
		}
		b = b[4+(size+3)&^3:]
	}
	if in.perSecond == 0 {
		return damaged("an interface's clock has an impossible resolution")
	}
	p.interfaces = append(p.interfaces, in)
	return nil
}

// ticksPerSecond is 0 if the resolution is too fine to count.
func ticksPerSecond(resolution byte) uint64 {
	if resolution&0x80 != 0 {
		return 1 << (resolution & 0x7f)
	}
	if resolution > 19 {
		return 0
	}
	ticks := uint64(1)
	for range resolution {
		ticks *= 10
	}
	return ticks
}

func (in ngInterface) time(ticks uint64) time.Time {
	high, low := bits.Mul64(ticks%in.perSecond, 1e9)
	nanoseconds, _ := bits.Div64(high, low, in.perSecond)
	// Wrapping keeps a wild clock within the years that can be printed.
	seconds := uint32(int64(ticks/in.perSecond) + in.offset)
	return time.Unix(int64(seconds), int64(nanoseconds))
}

func (p *pcapng) packet(kind uint32, b []byte) (frame, error) {
	const fixedLen = 20
	if len(b) < fixedLen || uint64(p.order.Uint32(b[12:])) > uint64(len(b)-fixedLen) {
		return frame{}, damaged("a packet runs past its block")
	}
	id := p.order.Uint32(b)
	if kind == oldPacketBlock {
		id = uint32(p.order.Uint16(b))
	}
	if id >= uint32(len(p.interfaces)) {
		return frame{}, damaged("a packet is from interface %d, which is not described", id)
	}
	p.last = p.interfaces[id].time(uint64(p.order.Uint32(b[4:]))<<32 | uint64(p.order.Uint32(b[8:])))
	return p.frame(int(id), b[fixedLen:][:p.order.Uint32(b[12:])], p.order.Uint32(b[16:])), nil
}

func (p *pcapng) simplePacket(b []byte) (frame, error) {
	if len(b) < 4 || len(p.interfaces) == 0 {
		return frame{}, damaged("a packet has no length or no interface")
	}
	length := p.order.Uint32(b)
	captured := min(length, uint32(len(b)-4))
	if snap := p.interfaces[0].snap; snap != 0 {
		captured = min(captured, snap)
	}
	return p.frame(0, b[4:][:captured], length), nil
}

func (p *pcapng) frame(id int, data []byte, length uint32) frame {
	in := p.interfaces[id]
	return frame{at: p.last, linkType: in.linkType, port: id, device: in.name, data: data, length: int(min(length, maxRecord))}
}
