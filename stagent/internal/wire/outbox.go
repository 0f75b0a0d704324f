package wire

import (
	"io"
	"net"
	"slices"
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
	// queued holds size bytes. It grows by chunks, because to copy a long backlog
	// into a larger buffer would hold up the data path.
	queued [][]byte
	size   int
	// The writing goroutine exists only while it has work, as most streams are idle.
	writing, closing bool
	err              error
}

// maxBacklog is how far a peer may fall behind before it is cut off.
const maxBacklog = 64 << 20

const chunkSize = 64 << 10

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// NewOutbox writes to w until Finish.
func NewOutbox(w io.WriteCloser) *Outbox {
	return &Outbox{to: w, Room: make(chan struct{}, 1), Done: make(chan struct{})}
}

// Offer queues the frame head+body, unless limit bytes are already waiting.
func (o *Outbox) Offer(head, body []byte, limit int) (queued bool, err error) {
	return o.ifRoom(limit, func() {
		o.add(head)
		o.add(body)
	})
}

func (o *Outbox) ifRoom(limit int, queue func()) (queued bool, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.err != nil || o.size >= limit {
		return false, o.err
	}
	queue()
	o.wake()
	return true, nil
}

func (o *Outbox) add(data []byte) {
	for o.size += len(data); len(data) > 0; {
		last := len(o.queued) - 1
		if last < 0 || len(o.queued[last]) == cap(o.queued[last]) {
			o.queued = append(o.queued, chunks.Get().(*[chunkSize]byte)[:0])
			last++
		}
		fits := min(len(data), cap(o.queued[last])-len(o.queued[last]))
		o.queued[last], data = append(o.queued[last], data[:fits]...), data[fits:]
	}
}

// Send queues a message.
func (o *Outbox) Send(m *Message) error {
	frame, err := AppendMessage(nil, m)
	if err != nil {
		return err
	}
	// A message is a chunk of its own, so that a quiet connection takes no large one.
	queue := func() { o.queued, o.size = append(o.queued, frame), o.size+len(frame) }
	if queued, err := o.ifRoom(maxBacklog, queue); queued || err != nil {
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
		o.queued, o.size = nil, 0
		o.mu.Unlock()
		o.signal()
		unwritten := net.Buffers(slices.Clone(batch))
		_, err := unwritten.WriteTo(o.to)
		for _, chunk := range batch {
			if cap(chunk) == chunkSize {
				chunks.Put((*[chunkSize]byte)(chunk[:chunkSize]))
			}
		}
		if o.mu.Lock(); err != nil {
			o.err, o.queued, o.size = err, nil, 0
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
