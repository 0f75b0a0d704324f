package client

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
)

// ST does not retransmit, so the origin tells each target in its DISCONNECT how
// much it was sent. The format is in docs/extensions.md.

const (
	tallyMagic = "st2t"
	tallyLen   = len(tallyMagic) + 1 + 8 + 8 + 4
	// tallyWhole marks a target that accepted before the first packet. Its count
	// is then exact and has a checksum. One that joined later may also have got
	// packets that were already on their way.
	tallyWhole = 0x01
	// tallyGoesOn marks a target dropped from a stream that continues. Later
	// packets may reach it before the DISCONNECT does.
	tallyGoesOn = 0x02
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type tally struct {
	packets, bytes uint64
	checksum       uint32
	whole, goesOn  bool
}

func (t *tally) add(payload []byte) {
	t.packets++
	t.bytes += uint64(len(payload))
	t.checksum = crc32.Update(t.checksum, castagnoli, payload)
}

// since is what has been added since start.
func (t tally) since(start tally) tally {
	if start.packets == 0 {
		t.whole = true
		return t
	}
	return tally{packets: t.packets - start.packets, bytes: t.bytes - start.bytes, goesOn: t.goesOn}
}

func (t tally) encode() []byte {
	b := append([]byte(tallyMagic), 0)
	if t.whole {
		b[len(tallyMagic)] |= tallyWhole
	}
	if t.goesOn {
		b[len(tallyMagic)] |= tallyGoesOn
	}
	be := binary.BigEndian
	return be.AppendUint32(be.AppendUint64(be.AppendUint64(b, t.packets), t.bytes), t.checksum)
}

func decodeTally(b []byte) (tally, bool) {
	rest, ok := bytes.CutPrefix(b, []byte(tallyMagic))
	if !ok || len(b) < tallyLen {
		return tally{}, false
	}
	be := binary.BigEndian
	return tally{
		whole: rest[0]&tallyWhole != 0, goesOn: rest[0]&tallyGoesOn != 0,
		packets: be.Uint64(rest[1:]), bytes: be.Uint64(rest[9:]), checksum: be.Uint32(rest[17:]),
	}, true
}

// verify compares what arrived with what was sent.
func (t tally) verify(sent tally) error {
	switch {
	case t.packets < sent.packets || t.bytes < sent.bytes:
		return fmt.Errorf("%w: %d of %d bytes arrived (%d of %d packets)", ErrIncomplete, t.bytes, sent.bytes, t.packets, sent.packets)
	case sent.goesOn && t.packets > sent.packets:
	case sent.whole && (t.packets != sent.packets || t.checksum != sent.checksum):
		return fmt.Errorf("%w: packets were damaged, repeated or reordered on the way", ErrIncomplete)
	}
	return nil
}
