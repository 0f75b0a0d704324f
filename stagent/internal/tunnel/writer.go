package tunnel

import "sync/atomic"

// Class chooses among a peer's sockets, each of which has its own queue.
type Class uint8

const (
	// Data is a packet with a HID. The other classes are for HID 0.
	Data Class = iota
	// Control is any control message but the two below.
	Control
	// Hello goes ahead of a backlog of other control.
	Hello
	// Probe finds the path's MTU. It is never fragmented, and is sent even if
	// the kernel believes the path to be narrower.
	Probe
	classes
)

// A Writer's buffer doubles each time it fills, from minBuffer to maxBuffer.
const (
	minBuffer = 2 << 10
	maxBuffer = 128 << 10
	// maxQueued bounds the search for the packets that share a socket.
	maxQueued = 256
)

// Writer gathers packets and sends them with one system call per peer and class.
// It belongs to one goroutine. The zero Writer is ready for use.
type Writer struct {
	buffer  []byte
	queue   []queued
	batch   batch
	scratch nonce
}

type queued struct {
	// peer is nil once the packet has been dealt with.
	peer     *Peer
	class    Class
	datagram []byte
	failures *atomic.Uint64
}

// Add queues a packet made of head and body. It returns its own copy of head,
// which the caller may change until its next call. If the packet cannot be
// sent, failures goes up.
func (w *Writer) Add(p *Peer, class Class, head, body []byte, failures *atomic.Uint64) []byte {
	at, size := 0, len(head)+len(body)
	if p.state.keyed() {
		at, size = sealedHeaderLen, size+sealedOverhead
	}
	datagram := w.reserve(size)
	end := at + copy(datagram[at:], head)
	copy(datagram[end:], body)
	w.queue = append(w.queue, queued{p, class, datagram, failures})
	return datagram[at:end:end]
}

func (w *Writer) reserve(size int) []byte {
	full := len(w.buffer)+size > cap(w.buffer)
	if full || len(w.queue) == maxQueued {
		w.Flush()
	}
	if full && cap(w.buffer) < max(size, maxBuffer) {
		w.buffer = make([]byte, 0, max(size, minBuffer, min(2*cap(w.buffer), maxBuffer)))
	}
	start := len(w.buffer)
	w.buffer = w.buffer[:start+size]
	return w.buffer[start:]
}

// Flush tries every packet: one unreachable peer does not cost the others theirs.
func (w *Writer) Flush() {
	for i := range w.queue {
		if q := &w.queue[i]; q.peer != nil {
			w.send(q.peer, q.class, w.queue[i:])
		}
	}
	clear(w.queue)
	w.queue, w.buffer = w.queue[:0], w.buffer[:0]
}

// send seals and sends those of queue that are for one socket, in order.
func (w *Writer) send(p *Peer, class Class, queue []queued) {
	l, sealedType := p.state.link.Load(), typeSealedControl
	if class == Data {
		sealedType = typeSealedData
	}
	for i := range queue {
		q := &queue[i]
		if q.peer != p || q.class != class {
			continue
		}
		q.peer = nil
		if !l.path.remote.IsValid() || p.state.keyed() && l.session == nil {
			q.failures.Add(1)
			continue
		}
		if l.session != nil {
			l.session.seal(sealedType, q.datagram, &w.scratch)
		}
		w.batch.add(q.datagram, q.failures)
	}
	_ = w.batch.send(p.senders[class], l.path)
}
