package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// ErrTooBig reports a payload larger than the sender's Size. It was not sent.
var ErrTooBig = errors.New("the packet is larger than the stream carries")

// Packet is an ST data packet.
type Packet struct {
	Payload []byte
	// Priority is 0 to 7. A stream over its rate loses the lowest first.
	Priority uint8
	// Timestamp travels only where timestamps were agreed, and is zero in a
	// packet that came without. A sender may leave it zero, for the present time.
	Timestamp time.Time
}

func packetOf(p scmp.Packet) Packet {
	header := p.Header()
	out := Packet{Payload: p.Body(), Priority: header.Priority}
	if header.HasTimestamp {
		out.Timestamp = fromNTP(header.Timestamp)
	}
	return out
}

// ntpEpoch is 1900 in Unix time. NTP's seconds wrap in 2036, so those with the
// high bit clear are taken to count from then.
const ntpEpoch = -2_208_988_800

func toNTP(t time.Time) uint64 {
	// Rounding up here and down in fromNTP keeps every nanosecond.
	return uint64(t.Unix()-ntpEpoch)<<32 | (uint64(t.Nanosecond())<<32+1e9-1)/1e9
}

func fromNTP(stamp uint64) time.Time {
	seconds := int64(stamp >> 32)
	if seconds < 1<<31 {
		seconds += 1 << 32
	}
	return time.Unix(seconds+ntpEpoch, int64(uint64(uint32(stamp))*1e9>>32))
}

// fitting lowers size to what a packet's length field can count.
func fitting(size int, stamped bool) int {
	return min(size, flowspec.MaxSize+scmp.HeaderLen-scmp.Header{HasTimestamp: stamped}.Len())
}

// outlet is the sending side of a Stream or a Receiver, whose state guards it.
type outlet struct {
	paced, stamps bool
	rate          flowspec.Rate
	size          int
	sent          tally
	// socketBuffer is what the socket was last told to hold.
	socketBuffer int
}

// offer queues p, unless too much is waiting to be written to the agent.
func (o *outlet) offer(c *connection, p Packet) (queued bool, err error) {
	switch {
	case p.Priority > 7:
		return false, fmt.Errorf("there is no priority %d: choose 0 to 7", p.Priority)
	case len(p.Payload) > o.size:
		return false, fmt.Errorf("%w (%d bytes, of at most %d)", ErrTooBig, len(p.Payload), o.size)
	}
	// The agent puts in each branch's HID.
	const anyHID = 0xffff
	header := scmp.Header{Priority: p.Priority, HID: anyHID, HasTimestamp: o.stamps}
	if o.stamps {
		if p.Timestamp.IsZero() {
			p.Timestamp = time.Now()
		}
		header.Timestamp = toNTP(p.Timestamp)
	}
	var room [16]byte
	if queued, err = c.out.Offer(header.Append(room[:0], len(p.Payload)), p.Payload, o.limitQueue(c)); err != nil {
		return false, cmp.Or(c.failure(), ErrAgentGone)
	}
	if queued {
		o.sent.add(p.Payload)
	}
	return queued, nil
}

// limitQueue returns how many bytes may wait, and holds the socket to that too.
func (o *outlet) limitQueue(c *connection) int {
	if !o.paced {
		return 1 << 20
	}
	// Requests queue behind packets, so keep those to some 25 ms' worth.
	if limit := int(min(max(o.rate/8/40, 1), 256<<10)); limit != o.socketBuffer {
		o.socketBuffer = limit
		_ = c.socket.SetWriteBuffer(limit)
	}
	return o.socketBuffer
}

// whenRoom repeats offer until it has queued its packet.
func (c *connection) whenRoom(ctx context.Context, offer func() (queued bool, err error)) error {
	for {
		if queued, err := offer(); queued || err != nil {
			return err
		}
		select {
		case <-c.out.Room:
		case <-c.done:
			return c.failure()
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
