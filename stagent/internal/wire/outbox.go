package wire

import (
	"io"
	"net"
	"sync"
)

// Outbox queues frames for a connection, so that their senders never wait for
// it, and so that many frames share a system call when it is busy.
type Outbox struct {
	to io.WriteCloser
	// Room is signalled whenever the queue is taken for writing, or fails.
	Room chan struct{}
	// Done is closed once Finish has closed the connection.
	Done chan struct{}

	mu sync.Mutex
	// queued is waiting, and spare is the buffer that it alternates with.
	queued, spare []byte
	// The writing goroutine exists only while it has work, as most streams are idle.
	writing, closing bool
	err              error
}

// maxBacklog is how far a peer may fall behind before it is cut off.
const maxBacklog = 64 << 20

// NewOutbox writes to w until Finish.
func NewOutbox(w io.WriteCloser) *Outbox {
	return &Outbox{to: w, Room: make(chan struct{}, 1), Done: make(chan struct{})}
}

// Offer queues the frame head+body, unless limit bytes are already waiting.
func (o *Outbox) Offer(head, body []byte, limit int) (queued bool, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.err != nil || len(o.queued) >= limit {
		return false, o.err
	}
	o.queued = append(append(o.queued, head...), body...)
	o.wake()
	return true, nil
}

// Send queues a message.
func (o *Outbox) Send(m *Message) error {
	frame, err := AppendMessage(nil, m)
	if err != nil {
		return err
	}
	if queued, err := o.Offer(frame, nil, maxBacklog); queued || err != nil {
		return err
	}
	_ = o.to.Close()
	return net.ErrClosed
}

func (o *Outbox) wake() {
	if !o.writing {
		o.writing = true
		go o.write()
	}
}

func (o *Outbox) write() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.queued) > 0 {
		batch := o.queued
		o.queued, o.spare = o.spare[:0], nil
		o.mu.Unlock()
		o.signal()
		_, err := o.to.Write(batch)
		o.mu.Lock()
		if o.spare = batch; err != nil {
			o.err, o.queued = err, nil
			o.signal()
		}
	}
	// After the last write it stays set, so that no other goroutine starts.
	if o.writing = o.closing; o.closing {
		_ = o.to.Close()
		close(o.Done)
	}
}

func (o *Outbox) signal() {
	select {
	case o.Room <- struct{}{}:
	default:
	}
}

// Finish closes the connection once what is queued has been written.
func (o *Outbox) Finish() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closing = true; o.err == nil {
		o.err = net.ErrClosed
	}
	o.wake()
	o.signal()
}
