package command

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/urfave/cli/v2"
)

type result struct {
	status         int
	stdout, stderr string
}

func execute(ctx context.Context, app *cli.App, line string) result {
	var stdout, stderr strings.Builder
	app.Writer, app.ErrWriter = &stdout, &stderr
	status := Run(ctx, app, append([]string{"/bin/x"}, strings.Fields(line)...))
	return result{status, stdout.String(), stderr.String()}
}

func printing(values func(c *cli.Context) []any) cli.ActionFunc {
	return func(c *cli.Context) error {
		_, err := fmt.Fprint(c.App.Writer, values(c))
		return err
	}
}

func plainApp() *cli.App {
	return &cli.App{
		Name:    "send",
		Version: "1.2",
		Flags: []cli.Flag{
			&cli.StringSliceFlag{Name: "to", Aliases: []string{"t"}, Required: true},
			&cli.BoolFlag{Name: "once"},
			&cli.IntFlag{Name: "count"},
		},
		Action: printing(func(c *cli.Context) []any { return []any{c.StringSlice("to"), c.Bool("once"), c.Args().Slice()} }),
	}
}

func nestedApp() *cli.App {
	show := printing(func(c *cli.Context) []any { return []any{Socket(c), c.Bool("json"), c.Args().Slice()} })
	return &cli.App{Name: "ctl", Flags: []cli.Flag{SocketFlag()}, Commands: []*cli.Command{
		{Name: "streams", Flags: []cli.Flag{SocketFlag(), &cli.BoolFlag{Name: "json"}}, Action: show},
		{Name: "links", Action: show},
		{Name: "key", Subcommands: []*cli.Command{{
			Name:   "make",
			Flags:  []cli.Flag{&cli.StringSliceFlag{Name: "for"}},
			Action: printing(func(c *cli.Context) []any { return []any{Socket(c), c.StringSlice("for")} }),
		}}},
	}}
}

func TestArguments(t *testing.T) {
	t.Setenv(socketEnv, "env")
	for _, test := range []struct {
		app        func() *cli.App
		line, want string
	}{
		{plainApp, "--to a,b=1 -t c", "[[a,b=1 c] false []]"},
		{plainApp, "in --to=a - --once out", "[[a] true [in - out]]"},
		{plainApp, "--to - -- --once --", "[[-] false [--once --]]"},
		{plainApp, "--to=--odd --once=false help", "[[--odd] false [help]]"},
		{plainApp, "--version", "send version 1.2\n"},
		{nestedApp, "streams", "[env false []]"},
		{nestedApp, "streams h --json", "[env true [h]]"},
		{nestedApp, "--json --socket before streams", "[before true []]"},
		{nestedApp, "--socket before streams --socket after", "[after false []]"},
		{nestedApp, "--socket streams links", "[streams false []]"},
		{nestedApp, "links x --socket after", "[after false [x]]"},
		{nestedApp, "key --socket s make --for a,b", "[s [a,b]]"},
	} {
		if got := execute(t.Context(), test.app(), test.line); got != (result{0, test.want, ""}) {
			t.Errorf("%s: got %+v, want %s", test.line, got, test.want)
		}
	}
}

func TestUsageErrors(t *testing.T) {
	for _, test := range []struct {
		app        func() *cli.App
		line, want string
	}{
		{plainApp, "in -onse", "send: unknown flag --onse: did you mean --once?"},
		{plainApp, "--verbosely=1", "send: unknown flag --verbosely: see send --help"},
		{plainApp, "-z", "send: unknown flag -z: see send --help"},
		{plainApp, "in -t", "send: --to needs a value: see send --help"},
		{plainApp, "--to --once", "send: --to needs a value: see send --help"},
		{plainApp, "--once=maybe", `send: --once takes no value: remove "=maybe"`},
		{plainApp, "in", "send: --to is required: see send --help"},
		{plainApp, "--to a --count x", `send: invalid value "x" for --count: parse error`},
		{nestedApp, "straems", `ctl: unknown command "straems": did you mean streams?`},
		{nestedApp, "help zzz", `ctl: unknown command "zzz": use streams, links or key`},
		{nestedApp, "key mkae", `ctl: unknown command "mkae": did you mean make?`},
		{nestedApp, "streams --jsno", "ctl: unknown flag --jsno: did you mean --json?"},
		{nestedApp, "--json links", "ctl: unknown flag --json: see ctl links --help"},
	} {
		if got := execute(t.Context(), test.app(), test.line); got != (result{2, "", test.want + "\n"}) {
			t.Errorf("%s: got %+v, want %s", test.line, got, test.want)
		}
	}
}

func TestHelp(t *testing.T) {
	for _, test := range []struct {
		app        func() *cli.App
		line, want string
		status     int
	}{
		{plainApp, "in -h", "--once", 0},
		{nestedApp, "--help", "--socket PATH", 0},
		{nestedApp, "help", "links", 0},
		{nestedApp, "help streams", "--json", 0},
		{nestedApp, "streams x --help", "--json", 0},
		{nestedApp, "key make -h", "ctl key make", 0},
		{nestedApp, "", "streams", 2},
		{nestedApp, "--socket s", "streams", 2},
		{nestedApp, "key", "make", 2},
	} {
		got := execute(t.Context(), test.app(), test.line)
		help, other := got.stdout, got.stderr
		if test.status != 0 {
			help, other = other, help
		}
		if got.status != test.status || !strings.Contains(help, test.want) || other != "" {
			t.Errorf("%q: got %+v, want %s", test.line, got, test.want)
		}
	}
}

func TestExitStatus(t *testing.T) {
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for _, test := range []struct {
		err  error
		want result
	}{
		{Usage(nil), result{}},
		{errors.Join(errors.New("a"), errors.New("b")), result{1, "", "x: a; b\n"}},
		{fmt.Errorf("a: %w", Usagef("b %d", 1)), result{2, "", "x: a: b 1\n"}},
		{fmt.Errorf("a: %w", ErrReported), result{1, "", ""}},
		{cli.Exit("a", 7), result{1, "", "x: a\n"}},
		{fmt.Errorf("a: %w", context.Canceled), result{1, "", "x: interrupted\n"}},
	} {
		app := &cli.App{Name: "x", Action: func(*cli.Context) error { return test.err }}
		if got := execute(cancelled, app, ""); got != test.want {
			t.Errorf("%v: got %+v, want %+v", test.err, got, test.want)
		}
	}
}

const childEnv = "COMMAND_TEST_CHILD"

// TestMain lets the test binary stand in for a command that waits for a signal.
func TestMain(m *testing.M) {
	if os.Getenv(childEnv) == "" {
		os.Exit(m.Run())
	}
	Main(&cli.App{Name: "child", Action: func(c *cli.Context) error {
		fmt.Println("ready")
		<-c.Done()
		if c.Args().First() == "hang" {
			time.Sleep(time.Minute)
		}
		return nil
	}})
}

func startChild(t *testing.T, mode string) *exec.Cmd {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	t.Cleanup(cancel)
	child := exec.CommandContext(ctx, os.Args[0], mode)
	child.Env = append(os.Environ(), childEnv+"=1")
	stdout, err := child.StdoutPipe()
	if err != nil {
		t.Fatal(err)
	}
	if err := child.Start(); err != nil {
		t.Fatal(err)
	}
	if _, err := bufio.NewReader(stdout).ReadString('\n'); err != nil {
		t.Fatal(err)
	}
	return child
}

func TestFirstSignalCancels(t *testing.T) {
	for _, sig := range []os.Signal{os.Interrupt, syscall.SIGTERM} {
		child := startChild(t, "finish")
		if err := errors.Join(child.Process.Signal(sig), child.Wait()); err != nil {
			t.Errorf("%v: %v", sig, err)
		}
	}
}

func TestLaterSignalKills(t *testing.T) {
	child := startChild(t, "hang")
	go func() {
		// Signals sent close together merge, so keep on until the child is gone.
		for child.Process.Signal(syscall.SIGTERM) == nil {
			time.Sleep(20 * time.Millisecond)
		}
	}()
	err := child.Wait()
	if child.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGTERM {
		t.Errorf("got %v, want death by SIGTERM", err)
	}
}
