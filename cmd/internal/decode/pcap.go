package decode

import (
	"encoding/binary"
	"errors"
	"io"
	"time"
)

const (
	pcapMicroseconds = 0xa1b2c3d4
	pcapNanoseconds  = 0xa1b23c4d

	pcapHeaderLen = 24
	pcapRecordLen = 16
)

// pcap reads tcpdump's format.
type pcap struct {
	source
	order    binary.ByteOrder
	tick     time.Duration
	linkType uint16
}

func openPcap(s source) (format, error) {
	header, err := s.read(pcapHeaderLen)
	for _, order := range []binary.ByteOrder{binary.LittleEndian, be} {
		tick := map[uint32]time.Duration{pcapMicroseconds: time.Microsecond, pcapNanoseconds: time.Nanosecond}[order.Uint32(header)]
		switch {
		case tick == 0:
			continue
		case errors.Is(err, io.ErrUnexpectedEOF):
			return nil, damaged("it ends inside its header")
		}
		// The link type's upper half describes frame check sequences, which pass for padding.
		return &pcap{s, order, tick, uint16(order.Uint32(header[20:]))}, err
	}
	return nil, errNotCapture
}

func (p *pcap) next() (frame, error) {
	b, err := p.read(pcapRecordLen)
	if err != nil {
		return frame{}, err
	}
	f := frame{
		at:       time.Unix(int64(p.order.Uint32(b)), int64(p.order.Uint32(b[4:]))*int64(p.tick)),
		linkType: p.linkType,
		length:   int(min(p.order.Uint32(b[12:]), maxRecord)),
	}
	captured := p.order.Uint32(b[8:])
	if captured > maxRecord {
		return f, damaged("a packet claims %d bytes", captured)
	}
	f.data, err = p.readRest(int(captured))
	return f, err
}
