package kernel

import (
	"errors"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From busyBatch packets at once, a reader stops asking to be woken, and naps
// when it runs dry. Each wake-up costs the core that receives a tenth of its time.
const busyBatch = 8

// The kernel adds its timer slack, by default 50 µs.
var nap = unix.Timespec{Nsec: 20_000}

// Waiter repeats a non-blocking read until it yields something.
type Waiter struct {
	fd   int
	read func(fd uintptr) (int, unix.Errno)
	// Go's poller never stops watching a file, so it is given an epoll instance,
	// from which fd is removed while it is busy.
	epoll    *os.File
	conn     syscall.RawConn
	watching bool
	// attempt is built once, because a closure per read would allocate.
	attempt func(epoll uintptr) bool
	count   int
	errno   unix.Errno
}

// NewWaiter takes over fd, which must be non-blocking. read returns how many
// packets it got.
func NewWaiter(fd int, read func(fd uintptr) (int, unix.Errno)) (*Waiter, error) {
	epoll, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	err = unix.SetNonblock(epoll, true)
	w := &Waiter{fd: fd, read: read, epoll: os.NewFile(uintptr(epoll), "epoll")}
	if w.attempt = w.try; err == nil {
		w.conn, err = w.epoll.SyscallConn()
	}
	if err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

// try reports false if there is nothing to do but wait.
func (w *Waiter) try(epoll uintptr) bool {
	for mayNap := !w.watching; ; {
		switch w.count, w.errno = w.read(uintptr(w.fd)); {
		case w.errno == unix.EINTR, w.errno == unix.ENETDOWN:
			// A socket reports once that its interface went down, and lives on.
		case w.errno != unix.EAGAIN:
			if w.watching && w.count >= busyBatch {
				w.watching = unix.EpollCtl(int(epoll), unix.EPOLL_CTL_DEL, w.fd, nil) != nil
			}
			return true
		case w.watching:
			return false
		case mayNap:
			mayNap = false
			_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&nap)), 0, 0)
		default:
			w.watching = unix.EpollCtl(int(epoll), unix.EPOLL_CTL_ADD, w.fd, &unix.EpollEvent{Events: unix.EPOLLIN}) == nil
			mayNap = !w.watching
		}
	}
}

// Read returns net.ErrClosed after Close.
func (w *Waiter) Read() (int, error) {
	err := w.conn.Read(w.attempt)
	switch {
	case err != nil:
		return 0, net.ErrClosed
	case w.errno != 0:
		return 0, w.errno
	}
	return w.count, nil
}

// Close wakes a blocked Read, and waits for it.
func (w *Waiter) Close() error {
	if err := w.epoll.Close(); err != nil {
		return err
	}
	return unix.Close(w.fd)
}
