package tunnel

import (
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
)

// batch is datagrams for one socket and path.
type batch struct {
	vectors  []unix.Iovec
	failures []*atomic.Uint64
	messages []kernel.Message
	envelope envelope
	err      error
	// transmit is built once, because a closure per send would allocate.
	transmit func(fd uintptr)
}

// add takes a nil counter if nobody counts.
func (b *batch) add(datagram []byte, failures *atomic.Uint64) {
	var vector unix.Iovec
	if len(datagram) > 0 {
		vector.Base = &datagram[0]
		vector.SetLen(len(datagram))
	}
	b.vectors, b.failures = append(b.vectors, vector), append(b.failures, failures)
}

// send empties the batch, and returns the last error.
func (b *batch) send(s *sender, to path) error {
	if len(b.vectors) == 0 {
		return nil
	}
	if b.transmit == nil {
		b.transmit = b.transmitOn
	}
	var m kernel.Message
	b.envelope.attach(&m, b.envelope.set(to, s.ipv4))
	m.SetIovlen(1)
	for i := range b.vectors {
		m.Iov = &b.vectors[i]
		b.messages = append(b.messages, m)
	}
	b.err = nil
	if s.conn.Control(b.transmit) != nil {
		b.fail(0, len(b.messages), unix.EBADF)
	}
	b.vectors, b.failures, b.messages = b.vectors[:0], b.failures[:0], b.messages[:0]
	return b.err
}

func (b *batch) transmitOn(fd uintptr) {
	for done := 0; done < len(b.messages); {
		switch sent, errno := kernel.Transfer(unix.SYS_SENDMMSG, fd, b.messages[done:]); {
		case errno == 0:
			done += sent
		case errno == unix.EINTR:
		case errno == unix.EAGAIN:
			b.fail(done, len(b.messages), errno)
			return
		case (errno == unix.ENETUNREACH || errno == unix.EINVAL) && b.messages[done].Controllen != 0:
			// Our address may be gone. The peer follows us to the kernel's choice.
			for i := range b.messages {
				b.messages[i].SetControllen(0)
			}
		default:
			b.fail(done, done+1, errno)
			done++
		}
	}
}

func (b *batch) fail(from, to int, errno unix.Errno) {
	b.err = errno
	for _, counter := range b.failures[from:to] {
		if counter != nil {
			counter.Add(1)
		}
	}
}
