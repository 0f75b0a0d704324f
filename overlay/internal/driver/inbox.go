package driver

import (
	"context"
	"sync"

	"github.com/st2-net/st2/overlay"
)

const (
	inboxBytes = 4 << 20
	// Each message is charged this much on top of its payload, which bounds their number.
	messageCost = 64
)

// inbox holds messages for the application. One pile fills while the application
// has the other, so that in the long run nothing is allocated.
type inbox struct {
	ready, closed chan struct{}

	mu            sync.Mutex
	filling, lent pile
	overflows     uint64
	// lost goes with the next message.
	lost uint64
}

type pile struct {
	messages []overlay.Message
	bytes    []byte
}

func newInbox() *inbox {
	return &inbox{ready: make(chan struct{}, 1), closed: make(chan struct{})}
}

func (in *inbox) put(from overlay.Address, payload []byte) {
	in.mu.Lock()
	defer in.mu.Unlock()
	p := &in.filling
	start, end := len(p.bytes), len(p.bytes)+len(payload)
	if end+messageCost*len(p.messages) > inboxBytes {
		in.overflows, in.lost = in.overflows+1, 0
		return
	}
	// If this moves the bytes, earlier messages keep the old ones.
	p.bytes = append(p.bytes, payload...)
	p.messages = append(p.messages, overlay.Message{From: from, Payload: p.bytes[start:end:end], Lost: in.lost})
	if in.lost = 0; len(p.messages) == 1 {
		select {
		case in.ready <- struct{}{}:
		default:
		}
	}
}

func (in *inbox) swap() []overlay.Message {
	in.mu.Lock()
	defer in.mu.Unlock()
	clear(in.lent.messages)
	in.filling, in.lent = pile{in.lent.messages[:0], in.lent.bytes[:0]}, in.filling
	return in.lent.messages
}

func (in *inbox) take(ctx context.Context) ([]overlay.Message, error) {
	for {
		if messages := in.swap(); len(messages) > 0 {
			return messages, nil
		}
		select {
		case <-in.ready:
		case <-in.closed:
			return nil, overlay.ErrNotJoined
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (in *inbox) unread() int {
	in.mu.Lock()
	defer in.mu.Unlock()
	return len(in.filling.bytes) + messageCost*len(in.filling.messages)
}

func (in *inbox) lose(bytes uint64) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.lost += bytes
}

func (in *inbox) dropped() uint64 {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.overflows
}

func (in *inbox) close() { close(in.closed) }
