package encap

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
)

// Writer gathers packets and sends them with one system call per port. It
// belongs to one goroutine. The zero Writer is ready for use.
type Writer struct {
	// queues[:used] each hold the packets for one socket.
	queues []*queue
	used   int
}

const (
	// maxQueues bounds a Writer's memory, and the search for a socket's queue.
	maxQueues = 16
	// maxCopied is the size up to which copying a body behind its header costs
	// less than having the kernel gather the two.
	maxCopied = 256
)

type queue struct {
	socket   *socket
	count    int
	messages [batchSize]kernel.Message
	vectors  [batchSize][2]unix.Iovec
	headers  [batchSize][maxHeaderLen + maxCopied]byte
	failures [batchSize]*atomic.Uint64
	// transmit is built once, because a closure per flush would allocate.
	transmit func(fd uintptr)
	// An overlay takes each packet in one piece.
	whole [batchSize][]byte
}

// Add queues a packet made of head, of at most 16 bytes, and body. It returns
// its own copy of head, which the caller may change until its next call. body
// must stay as it is until Flush. If the packet cannot be sent, failures goes up.
func (w *Writer) Add(path *Path, head, body []byte, failures *atomic.Uint64) []byte {
	q := w.queueFor(path.socket)
	if q.count == batchSize {
		q.flush()
	}
	i := q.count
	q.count++
	header := q.headers[i][:]
	at := copy(header, path.header)
	header = header[:at+copy(header[at:], head)]
	if path.ipAt >= 0 {
		ip := header[path.ipAt:]
		total := uint16(len(ip) + len(body))
		be.PutUint16(ip[2:], total)
		be.PutUint16(ip[10:], fold(path.ipSum+uint32(total)))
	}
	if vectors := &q.vectors[i]; len(body) <= maxCopied {
		vectors[0].SetLen(len(append(header, body...)))
		q.messages[i].SetIovlen(1)
	} else {
		vectors[0].SetLen(len(header))
		vectors[1].Base = &body[0]
		vectors[1].SetLen(len(body))
		q.messages[i].SetIovlen(2)
	}
	q.messages[i].Name, q.messages[i].Namelen, q.failures[i] = path.address, path.addressLen, failures
	return header[at:]
}

func (w *Writer) queueFor(s *socket) *queue {
	for _, q := range w.queues[:w.used] {
		if q.socket == s {
			return q
		}
	}
	if w.used == maxQueues {
		w.Flush()
	}
	if w.used == len(w.queues) {
		w.queues = append(w.queues, newQueue())
	}
	q := w.queues[w.used]
	q.socket = s
	w.used++
	return q
}

// Flush tries every packet: one unreachable neighbor does not cost the others theirs.
func (w *Writer) Flush() {
	for _, q := range w.queues[:w.used] {
		q.flush()
	}
	w.used = 0
}

func newQueue() *queue {
	q := &queue{}
	for i := range q.messages {
		q.vectors[i][0].Base = &q.headers[i][0]
		q.messages[i].Iov = &q.vectors[i][0]
	}
	q.transmit = func(fd uintptr) {
		for done := 0; done < q.count; {
			sent, errno := kernel.Transfer(unix.SYS_SENDMMSG, fd, q.messages[done:q.count])
			switch errno {
			case 0:
				done += sent
			case unix.EINTR:
			case unix.EAGAIN:
				q.fail(done, q.count)
				return
			default:
				q.fail(done, done+1)
				done++
			}
		}
	}
	return q
}

func (q *queue) flush() {
	var err error
	if member := q.socket.member; member != nil {
		err = member.Multicast(q.gather()...)
	} else {
		err = q.socket.conn.Control(q.transmit)
	}
	if err != nil {
		q.fail(0, q.count)
	}
	q.count = 0
}

func (q *queue) gather() [][]byte {
	for i := range q.count {
		q.whole[i] = q.whole[i][:0]
		for _, part := range q.vectors[i][:q.messages[i].Iovlen] {
			q.whole[i] = append(q.whole[i], unsafe.Slice(part.Base, part.Len)...)
		}
	}
	return q.whole[:q.count]
}

func (q *queue) fail(from, to int) {
	for _, counter := range q.failures[from:to] {
		counter.Add(1)
	}
}
