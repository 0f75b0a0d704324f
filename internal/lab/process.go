package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// A Process is a program running in a node. It is safe for concurrent use.
type Process struct {
	cmd    *exec.Cmd
	output buffer
	done   chan struct{}
	err    error // valid once done is closed

	mu     sync.Mutex
	exited bool // once set, the pid may be someone else's
}

// Start runs cmd in the node, in a process group of its own. The process is
// killed when the lab closes or this program dies, and what remains of its
// group is killed when it exits.
//
// The lab calls cmd.Wait, which closes the pipe from cmd.StdoutPipe as soon as
// the process exits. To read to the end, use os.Pipe or an io.Writer.
func (n *Node) Start(cmd *exec.Cmd) (*Process, error) {
	p := &Process{cmd: cmd, done: make(chan struct{})}
	p.prepare()
	started := make(chan struct{})
	go func() {
		defer close(p.done)
		// Pdeathsig fires when the starting thread ends, so the same thread
		// stays to wait for the process.
		p.err = n.Do(func() error {
			if err := n.lab.start(p); err != nil {
				return err
			}
			close(started)
			defer n.lab.forget(p)
			return p.reap()
		})
	}()
	select {
	case <-started:
	case <-p.done:
	}
	if cmd.Process == nil {
		return nil, n.wrap("start "+cmd.Path, p.err)
	}
	return p, nil
}

func (p *Process) prepare() {
	cmd := p.cmd
	if cmd.Stdout == nil {
		cmd.Stdout = &p.output
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.output
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = &syscall.SysProcAttr{}
	}
	// A session leader has its own group already, and may not ask for one.
	cmd.SysProcAttr.Setpgid = !cmd.SysProcAttr.Setsid
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	if cmd.WaitDelay == 0 {
		// A descendant that left the group may hold the output open for ever.
		cmd.WaitDelay = 5 * time.Second
	}
}

func (l *Lab) start(p *Process) error {
	return l.whileOpen(func() error {
		if err := startDetachedFromInput(p.cmd); err != nil {
			return err
		}
		l.procs[p] = struct{}{}
		return nil
	})
}

func (l *Lab) forget(p *Process) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.procs, p)
}

// startDetachedFromInput starts cmd so that Wait does not wait for a read of
// its Stdin, which may never return.
func startDetachedFromInput(cmd *exec.Cmd) error {
	input := cmd.Stdin
	if _, isFile := input.(*os.File); isFile || input == nil {
		return cmd.Start()
	}
	cmd.Stdin = nil
	pipe, err := cmd.StdinPipe()
	if err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	go func() {
		// A process is free to exit without reading all of its input.
		_, _ = io.Copy(pipe, input)
		_ = pipe.Close()
	}()
	return nil
}

func (p *Process) reap() error {
	// Until it is reaped the process keeps its id, so the group is still ours.
	var info unix.Siginfo
	for errors.Is(unix.Waitid(unix.P_PID, p.Pid(), &info, unix.WEXITED|unix.WNOWAIT, nil), unix.EINTR) {
	}
	p.kill()
	p.mu.Lock()
	p.exited = true
	p.mu.Unlock()

	err := p.cmd.Wait()
	if _, isStatus := errors.AsType[*exec.ExitError](err); isStatus {
		return nil
	}
	return err
}

func (p *Process) kill() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.exited {
		// Either fails only when there is nothing left to kill. The second
		// reaches a process that has moved to another group.
		_ = unix.Kill(-p.Pid(), unix.SIGKILL)
		_ = unix.Kill(p.Pid(), unix.SIGKILL)
	}
}

// Pid returns the id of the process, which is also that of its group.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Signal signals the process alone. Once it has ended, the error is
// os.ErrProcessDone.
func (p *Process) Signal(sig os.Signal) error { return p.cmd.Process.Signal(sig) }

// Done is closed once the process has ended and its output is complete.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait returns the exit status, or 128 plus the number of the fatal signal, as
// a shell does. Neither is an error. If ctx ends first, the process runs on.
func (p *Process) Wait(ctx context.Context) (exitCode int, err error) {
	select {
	case <-p.done:
	case <-ctx.Done():
		return -1, fmt.Errorf("wait for %s: %w", p.cmd.Path, ctx.Err())
	}
	if p.err != nil {
		return -1, fmt.Errorf("wait for %s: %w", p.cmd.Path, p.err)
	}
	if status, ok := p.cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal()), nil
	}
	return p.cmd.ProcessState.ExitCode(), nil
}

// Output returns what the process has written so far to whichever of Stdout
// and Stderr the caller left nil.
func (p *Process) Output() string { return p.output.String() }

// A buffer can be read while a process writes to it.
type buffer struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (b *buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.Write(p)
}

func (b *buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.buf.String()
}
