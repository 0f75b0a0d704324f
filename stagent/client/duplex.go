package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// The way back of a full-duplex stream (RFC 1190 section 3.6.3).

var errOneWay = errors.New("the stream is not full duplex: its origin must ask for a reverse stream")

// returnBuffer is how far an origin may fall behind what its targets send.
// Waiting for it instead would hold up its events, and Close with them.
const returnBuffer = 16 << 20

// returns is the queue of what targets have sent back. Its Stream's state guards it.
type returns struct {
	queue []returned
	// held is the queue's cost in bytes, and dropped counts packets that had no room.
	held, dropped int
}

type returned struct {
	from   Target
	packet scmp.Packet
}

// cost includes the entry itself, so that empty packets are bounded too.
func (r returned) cost() int { return len(r.packet) + 64 }

func (s *Stream) onPacket(from Target, p scmp.Packet) {
	s.update(func() {
		if s.returns.held >= returnBuffer {
			s.returns.dropped++
			return
		}
		r := returned{from, slices.Clone(p)}
		s.returns.queue, s.returns.held = append(s.returns.queue, r), s.returns.held+r.cost()
		if m := s.targets[from]; m != nil {
			m.returned.add(p.Body())
		}
	})
}

// Receive waits for a packet from a target of a full-duplex stream. A target's
// first packets may come before its answer does.
//
// After Close or Abort it returns the packets that had come, and then
// net.ErrClosed, or ErrIncomplete if some were dropped for not being read in time.
func (s *Stream) Receive(ctx context.Context) (p Packet, from Target, err error) {
	if !s.duplex {
		return p, from, errOneWay
	}
	var dropped int
	err = s.await(ctx, s.conn, func() bool {
		q := &s.returns
		if dropped = q.dropped; len(q.queue) == 0 {
			return false
		}
		r := q.queue[0]
		q.queue[0], q.queue, q.held = returned{}, q.queue[1:], q.held-r.cost()
		p, from = packetOf(r.packet), r.from
		return true
	})
	if errors.Is(err, net.ErrClosed) && dropped > 0 {
		err = fmt.Errorf("%w: %d packets from the targets were not read in time", ErrIncomplete, dropped)
	}
	return p, from, err
}

func (r *Receiver) reverseBecomes(spec flowspec.Spec) {
	r.reverse.rate, r.reverse.size = spec.Rate(), fitting(spec.Size(), r.reverse.stamps)
}

// Size is the largest payload that can be sent back, or 0 if the stream is not full duplex.
func (r *Receiver) Size() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.reverse.size
}

// Send sends payload back to the origin of a full-duplex stream, and does not
// keep it. If it is paced it waits through a failure that is being repaired.
// Once the stream has ended, the error wraps net.ErrClosed.
func (r *Receiver) Send(ctx context.Context, payload []byte) error {
	return r.SendPacket(ctx, Packet{Payload: payload})
}

// SendPacket is Send with the header's optional fields.
func (r *Receiver) SendPacket(ctx context.Context, p Packet) error {
	return r.conn.whenRoom(ctx, func() (queued bool, err error) {
		interrupted := r.await(ctx, r.conn, func() bool {
			switch {
			case r.reverse.size == 0:
				err = errOneWay
			case r.ending.Kind == Disconnected:
				err = fmt.Errorf("the stream has ended: %w", net.ErrClosed)
			case r.suspended && r.reverse.paced:
				return false
			default:
				queued, err = r.reverse.offer(r.conn, p)
			}
			return true
		})
		return queued, cmp.Or(interrupted, err)
	})
}

// Delivered reports, once Receive has returned its last packet, on what was
// sent back. The error wraps ErrIncomplete unless the origin said in closing
// that all of it had arrived.
func (r *Receiver) Delivered() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	sent := r.reverse.sent.since(tally{})
	switch {
	case sent.packets == 0:
		return nil
	case r.returned == nil:
		return fmt.Errorf("%w: the origin did not say how much of %d bytes arrived", ErrIncomplete, sent.bytes)
	}
	return r.returned.verify(sent)
}
