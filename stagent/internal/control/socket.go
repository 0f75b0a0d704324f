package control

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Socket is the agent's hold on its control socket. A lock file beside it keeps
// a second agent out, and shows by its contents whether the last one crashed (R20).
type Socket struct {
	listener *net.UnixListener
	lock     *os.File
	// Unclean is set if the last agent here did not stop in good order.
	Unclean bool
	// Interfaces are the indexes of those that this agent and its unclean
	// forerunners have used.
	Interfaces []int
	running    bool
}

// ErrRunning says that the socket is taken.
var ErrRunning = errors.New("another st-agent is running")

// LockFile exists while an agent runs at path, and after it has crashed.
func LockFile(path string) string { return path + ".lock" }

// Claim listens at path, for its owner and for group if that is not empty.
func Claim(path, group string) (*Socket, error) {
	s := &Socket{}
	err := s.acquire(path)
	if err == nil {
		if err = s.listen(path, group); err != nil {
			s.Release(!s.Unclean)
		}
	}
	if errors.Is(err, os.ErrPermission) || errors.Is(err, unix.EROFS) {
		err = fmt.Errorf("cannot create the control socket: %w (run as root, or choose a place of your own with --socket)", err)
	}
	return s, err
}

func (s *Socket) acquire(path string) (err error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	for {
		if s.lock, err = os.OpenFile(LockFile(path), os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600); err != nil {
			return err
		}
		if unix.Flock(int(s.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil {
			_ = s.lock.Close()
			return fmt.Errorf("%w at %s: stop it, or give this one its own --socket", ErrRunning, path)
		}
		// An agent that was stopping may have removed the file since we opened it.
		held, err := s.lock.Stat()
		if named, _ := os.Lstat(LockFile(path)); err == nil && named != nil && os.SameFile(held, named) {
			return s.load()
		}
		if err = errors.Join(err, s.lock.Close()); err != nil {
			return err
		}
	}
}

func (s *Socket) listen(path, group string) error {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket: move it, or choose another --socket", path)
	}
	if err := os.Remove(path); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	// The file takes its mode from the socket, so it is never open to others.
	config := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) (err error) {
		return errors.Join(c.Control(func(fd uintptr) { err = unix.Fchmod(int(fd), 0o600) }), err)
	}}
	listener, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return err
	}
	if s.listener = listener.(*net.UnixListener); group == "" {
		return nil
	}
	return share(path, group)
}

func share(path, group string) error {
	if named, err := user.LookupGroup(group); err == nil {
		group = named.Gid
	}
	gid, err := strconv.Atoi(group)
	if err != nil {
		return fmt.Errorf("there is no group %q for the control socket: create it, or change socket-group", group)
	}
	if err := os.Chown(path, -1, gid); err != nil {
		return fmt.Errorf("cannot give the control socket to group %s (%v): run as a member of it", group, err)
	}
	return os.Chmod(path, 0o660)
}

// The lock file holds this word, if it applies, and interface indexes.
const runningMark = "running"

func (s *Socket) load() error {
	text, err := io.ReadAll(s.lock)
	for word := range strings.FieldsSeq(string(text)) {
		if index, err := strconv.Atoi(word); err == nil {
			s.Interfaces = append(s.Interfaces, index)
		}
		s.Unclean = s.Unclean || word == runningMark
	}
	s.running = s.Unclean
	return err
}

// MarkRunning records that neighbors may from now on rely on this agent.
func (s *Socket) MarkRunning() error {
	if s.running {
		return nil
	}
	s.running = true
	_, err := fmt.Fprintln(s.lock, runningMark)
	return err
}

// NoteInterface adds to Interfaces. If that cannot be saved, a crash leaves the
// interface for an agent that uses it too.
func (s *Socket) NoteInterface(index int) {
	if !slices.Contains(s.Interfaces, index) {
		s.Interfaces = append(s.Interfaces, index)
		_, _ = fmt.Fprintln(s.lock, index)
	}
}

// Release removes the socket and, after a clean stop, the mark.
func (s *Socket) Release(clean bool) {
	if s.listener != nil {
		_ = s.listener.Close()
	}
	if clean {
		_ = os.Remove(s.lock.Name())
	}
	_ = s.lock.Close()
}
