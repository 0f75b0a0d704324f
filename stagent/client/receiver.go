package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// ErrIncomplete reports that a stream ended without all of it having arrived.
var ErrIncomplete = errors.New("incomplete")

// receiveBuffer is how much is read ahead of the program. The agent holds more.
const receiveBuffer = 256 << 10

// Receiver is a target's end of a stream. One goroutine may call Receive while
// others call the rest.
type Receiver struct {
	conn *connection

	state
	events events
	// arrived holds whole packets back to back. Receive takes all of it at
	// once, as unread, and gives back the buffer that it has finished.
	arrived, unread, finished []byte
	room                      sync.Cond
	closing                   bool

	got tally
	// sent is the origin's tally, if it gave one, and returned that of what it got back.
	sent, returned *tally
	reverse        outlet
	// interrupted is set from the first failure on, and suspended only during one.
	interrupted, suspended bool
	// ending is the DISCONNECT, and result what Receive returns after the last packet.
	ending Event
	result error
}

func newReceiver(offer *Offer, options AcceptOptions) *Receiver {
	r := &Receiver{}
	r.reverse.paced, r.reverse.stamps = options.Paced, offer.Timestamps == TimestampsAlways || options.Timestamps == TimestampsAlways
	r.reverseBecomes(offer.Reverse)
	r.room.L = &r.mu
	return r
}

func (r *Receiver) onPacket(_ Target, p scmp.Packet) {
	r.update(func() {
		for len(r.arrived) >= receiveBuffer && !r.closing {
			r.room.Wait()
		}
		if r.result == nil && !r.closing {
			r.arrived = append(r.arrived, p...)
			r.got.add(p.Body())
			r.concludeIfWhole()
		}
	})
}

func (r *Receiver) onEvent(m *wire.Message) {
	e := eventIn(m)
	r.update(func() {
		switch m.Op {
		case wire.Released:
			r.conclude()
			return
		case wire.Suspended:
			r.interrupted, r.suspended = true, true
		case wire.Resumed:
			r.suspended = false
			r.reverseBecomes(e.Reverse)
		case wire.Disconnected:
			r.ending, r.suspended = e, false
			if sent, ok := decodeTally(e.UserData); ok {
				if returned, ok := decodeTally(e.UserData[tallyLen:]); ok {
					r.returned = &returned
				}
				r.sent, e.UserData = &sent, nil
			}
			r.concludeIfWhole()
		}
		r.events.push(e)
	})
}

// concludeIfWhole ends without waiting for the drain, if nothing is missing.
func (r *Receiver) concludeIfWhole() {
	if r.sent != nil && r.sent.whole && r.got.packets >= r.sent.packets {
		r.conclude()
	}
}

func (r *Receiver) conclude() {
	switch {
	case r.result != nil:
		return
	case r.ending.Reason != scmp.ApplDisconnect && len(r.ending.UserData) > 0:
		r.result = fmt.Errorf("%w: the stream broke off after %d bytes: %s, saying %q", ErrIncomplete, r.got.bytes, r.ending.cause(), r.ending.UserData)
	case r.ending.Reason != scmp.ApplDisconnect:
		r.result = fmt.Errorf("%w: the stream broke off after %d bytes: %s", ErrIncomplete, r.got.bytes, r.ending.cause())
	case r.sent != nil && !r.sent.whole && r.interrupted:
		// The origin may have counted only from when it found us again.
		r.result = fmt.Errorf("%w: the stream was interrupted, and %d bytes arrived", ErrIncomplete, r.got.bytes)
	case r.sent != nil:
		r.result = r.got.verify(*r.sent)
	}
	if r.result == nil {
		r.result = io.EOF
	}
}

// Receive waits for a packet, whose payload is valid until the next call.
//
// After the last one it returns io.EOF if the origin closed the stream and all
// that it says it sent has arrived, and otherwise an error that wraps
// ErrIncomplete or ErrAgentGone. It waits through a failure that is being repaired.
func (r *Receiver) Receive(ctx context.Context) (Packet, error) {
	if len(r.unread) == 0 {
		if err := r.refill(ctx); err != nil {
			return Packet{}, err
		}
	}
	p, _ := scmp.Check(r.unread)
	r.unread = r.unread[len(p):]
	return packetOf(p), nil
}

func (r *Receiver) refill(ctx context.Context) error {
	result := ctx.Err()
	if result != nil {
		return result
	}
	err := r.await(ctx, r.conn, func() bool {
		if len(r.arrived) == 0 {
			result = r.result
			return result != nil
		}
		r.unread, r.arrived, r.finished = r.arrived, r.finished[:0], r.arrived
		r.room.Signal()
		return true
	})
	if err != nil {
		return err
	}
	return result
}

// Buffered reports whether Receive has a packet at hand. A program that buffers
// its own output should flush it when there is none.
func (r *Receiver) Buffered() bool { return len(r.unread) > 0 }

// Event returns the stream's next event, waiting for one if need be. Events
// keep their place among the packets, so they stall if Receive is not called.
func (r *Receiver) Event(ctx context.Context) (Event, error) {
	return r.events.next(ctx, &r.state, r.conn)
}

// RequestChange asks the origin for another FlowSpec. Its program decides, and
// if it agrees the event Changed follows. The agent's reply stalls as events do.
func (r *Receiver) RequestChange(ctx context.Context, request flowspec.Request) error {
	_, err := r.conn.request(ctx, &wire.Message{Op: wire.Change, Request: &request})
	return err
}

// Close leaves the stream with ApplDisconnect, if it has not ended, and frees
// the receiver. That can overtake the last packets sent back, so in a full-duplex
// exchange it is better for the origin to close.
func (r *Receiver) Close(ctx context.Context) error {
	defer r.conn.close()
	r.discardRest()
	_, err := r.conn.request(ctx, &wire.Message{Op: wire.Close})
	return err
}

// Abort is Close with ApplAbort. After Close it does nothing.
func (r *Receiver) Abort() {
	r.discardRest()
	r.conn.close()
}

func (r *Receiver) discardRest() {
	r.update(func() {
		r.closing = true
		r.room.Signal()
	})
}
