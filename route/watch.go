package route

import (
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const (
	// queueBytes holds some thousands of notifications.
	queueBytes = 2 << 20
	// startAttempts bounds how often Open repeats an interrupted dump.
	startAttempts = 50
	// minRest is the least time between dumps, and retryRest the time after
	// one that failed.
	minRest   = 2 * time.Millisecond
	retryRest = 50 * time.Millisecond
)

// A mirror is a copy of some kernel state.
type mirror interface {
	// reload replaces the copy with a dump, or fails and leaves it alone.
	reload(*requester) error
	// apply follows one notification and reports whether the copy now needs a
	// reload. With replay set, the last dump may include its effect already.
	apply(m syscall.NetlinkMessage, replay bool) (stale bool)
}

// A watcher keeps a mirror current. It reads its own socket because the
// library's subscriptions end on overflow, can be reopened only from within the
// namespace, and do not show when the queue is empty.
type watcher struct {
	mirror mirror
	kernel *requester
	file   *os.File
	conn   syscall.RawConn
	closed atomic.Bool

	buf       []byte
	stale     bool
	restUntil time.Time
}

func newWatcher(m mirror, groups []int) (*watcher, error) {
	file, err := subscribe(groups)
	if err != nil {
		return nil, fmt.Errorf("subscribe to netlink: %w", err)
	}
	w := &watcher{mirror: m, file: file, buf: make([]byte, 64<<10)}
	if w.conn, err = file.SyscallConn(); err == nil {
		w.kernel, err = newRequester()
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return w, nil
}

func subscribe(groups []int) (*os.File, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, err
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, queueBytes) != nil {
		// A short queue costs only more dumps.
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, queueBytes)
	}
	addr := &unix.SockaddrNetlink{Family: unix.AF_NETLINK}
	for _, group := range groups {
		addr.Groups |= 1 << (group - 1)
	}
	if err := unix.Bind(fd, addr); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "netlink"), nil
}

func (w *watcher) close() error {
	w.closed.Store(true)
	w.kernel.close()
	return w.file.Close()
}

// start fills the mirror for the first time.
func (w *watcher) start() (err error) {
	for range startAttempts {
		if err = w.mirror.reload(w.kernel); err == nil {
			w.drain(true)
			return nil
		}
		if !errors.Is(err, nl.ErrDumpInterrupted) {
			return err
		}
		// What is queued would be older than the next dump, and may have gaps.
		w.discard()
		time.Sleep(minRest)
	}
	return fmt.Errorf("%w (it changed during each of %d attempts; try again)", err, startAttempts)
}

func (w *watcher) run() {
	for !w.closed.Load() {
		if w.stale && !time.Now().Before(w.restUntil) {
			w.resync()
		} else {
			w.await()
		}
	}
}

// resync reloads the mirror. Emptying the queue first matters after an
// overflow: an addition replayed over the dump would stay for ever if the
// matching removal had been lost.
func (w *watcher) resync() {
	w.drain(false)
	began := time.Now()
	if w.stale = w.mirror.reload(w.kernel) != nil; w.stale {
		w.restUntil = time.Now().Add(retryRest)
		return
	}
	// Resting as long as the dump took keeps a flapping link from spending a
	// whole core on a large table. Notifications are applied meanwhile.
	w.restUntil = time.Now().Add(max(minRest, time.Since(began)))
	w.drain(true)
}

// await applies the next notification, unless a resync falls due first.
func (w *watcher) await() {
	var deadline time.Time
	if w.stale {
		deadline = w.restUntil
	}
	// These fail only at the deadline or after close; run checks for both.
	_ = w.file.SetReadDeadline(deadline)
	_ = w.conn.Read(func(fd uintptr) bool { return w.receive(fd, false) })
}

// drain applies notifications until there are none. A flood cannot prolong
// that for ever: after an overflow the kernel queues no more until then.
func (w *watcher) drain(replay bool) {
	w.untilEmpty(func(fd uintptr) bool { return w.receive(fd, replay) })
}

func (w *watcher) discard() {
	w.untilEmpty(func(fd uintptr) bool {
		_, err := unix.Read(int(fd), w.buf)
		return err == nil || errors.Is(err, unix.ENOBUFS)
	})
}

func (w *watcher) untilEmpty(read func(fd uintptr) (more bool)) {
	for more := true; more; {
		if w.conn.Control(func(fd uintptr) { more = read(fd) }) != nil {
			return
		}
	}
}

// receive handles one datagram, or returns false if none is waiting.
func (w *watcher) receive(fd uintptr, replay bool) bool {
	n, from, err := unix.Recvfrom(int(fd), w.buf, unix.MSG_TRUNC)
	if errors.Is(err, unix.EAGAIN) {
		return false
	}
	if err != nil || n > len(w.buf) {
		w.stale = true // something was lost, most likely to an overflow
		return true
	}
	if sender, ok := from.(*unix.SockaddrNetlink); !ok || sender.Pid != 0 {
		return true // only the kernel is believed
	}
	messages, err := syscall.ParseNetlinkMessage(w.buf[:n])
	if err != nil {
		w.stale = true
	}
	for _, m := range messages {
		if w.mirror.apply(m, replay) {
			w.stale = true
		}
	}
	return true
}
