package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/internal/lab"
	"github.com/st2-net/st2/internal/testbed"
)

// nested marks the copy of this process that runs in a user namespace.
const nested = "ST_DEMO_NESTED"

// Options choose a demo.
type Options struct {
	Overlay Overlay
	// Keep leaves the network up until the context is done, which is then no error.
	Keep bool
}

// Run runs the demo with the commands that lie beside this one, and removes all
// that it made. Without the privilege to make network namespaces, it runs itself
// again in a user namespace.
func Run(ctx context.Context, out io.Writer, options Options) (err error) {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	if err := canMakeNamespaces(); err != nil && os.Getenv(nested) == "" {
		return runNested(ctx, self, out)
	} else if err != nil {
		return fmt.Errorf("cannot make a network namespace, even in a user namespace: %w (run the demo as root)", err)
	}
	var bed *testbed.Bed
	done := make(chan struct{})
	go func() {
		defer close(done)
		bed = testbed.New(ctx, filepath.Dir(self), func(failure error) {
			err = cmp.Or(ctx.Err(), failure)
			runtime.Goexit()
		})
		(&demo{Bed: bed, ctx: ctx, out: out}).run(options)
	}()
	if <-done; bed != nil {
		err = errors.Join(err, bed.Close())
	}
	return err
}

func canMakeNamespaces() error {
	l := lab.New()
	_, err := l.Node("probe")
	return errors.Join(err, l.Close())
}

func runNested(ctx context.Context, self string, out io.Writer) error {
	cmd := exec.CommandContext(ctx, self, os.Args[1:]...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), nested+"=1"), out, os.Stderr
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		// Ctrl-C must reach it once, from us: a second signal would cut its clean-up short.
		Setpgid: true,
	}
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("cannot make a user namespace: %w (run the demo as root)", errors.Unwrap(err))
	}
	if cmd.Wait() != nil {
		return command.ErrReported
	}
	return nil
}
