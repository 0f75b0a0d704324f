package test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/internal/testbed"
)

// Namespaces share the machine's wall clock, so the commands are built with a
// standard library whose time.Now can be stepped. As with a real step, the
// monotonic reading stays as it is.
const (
	clockReading = "\tsec, nsec, mono := runtimeNow()\n"
	clockOffset  = `package time

import "sync/atomic"

var WallOffset atomic.Int64
`
	clockStepper = `package command

import (
	"log/slog"
	"os"
	"os/signal"
	"syscall"
	"time"
)

func init() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR1, syscall.SIGUSR2)
	go func() {
		for s := range signals {
			time.WallOffset.Add(map[os.Signal]int64{syscall.SIGUSR1: 3600, syscall.SIGUSR2: -3600}[s])
			slog.New(slog.NewTextHandler(os.Stderr, nil)).Info("stepped")
		}
	}()
}
`
)

// useSteppableClocks makes SIGUSR1 put a command's wall clock forward by an
// hour, and SIGUSR2 back.
func (b *bed) useSteppableClocks() {
	goEnv := func(name string) string {
		return strings.TrimSpace(string(must(exec.Command("go", "env", name).Output())))
	}
	library := filepath.Join(goEnv("GOROOT"), "src", "time")
	if strings.HasPrefix(library, goEnv("GOMODCACHE")) {
		labtest.Skip(b.t, "needs an installed Go: one in the module cache cannot be overlaid")
	}
	source := string(must(os.ReadFile(filepath.Join(library, "time.go"))))
	if !strings.Contains(source, clockReading) {
		b.t.Fatalf("time.Now no longer reads the clock with %q", clockReading)
	}
	replace := map[string]string{}
	for path, text := range map[string]string{
		filepath.Join(library, "time.go"):                        strings.ReplaceAll(source, clockReading, clockReading+"\tsec += WallOffset.Load()\n"),
		filepath.Join(library, "offset.go"):                      clockOffset,
		must(filepath.Abs("../cmd/internal/command/stepper.go")): clockStepper,
	} {
		replace[path] = b.Path(filepath.Base(path))
		b.Must(os.WriteFile(replace[path], []byte(text), 0o600))
	}
	b.Must(os.WriteFile(b.Path("overlay.json"), must(json.Marshal(map[string]any{"Replace": replace})), 0o600))
	b.Bin = b.Path("bin")
	if out, err := exec.Command("go", "build", "-buildvcs=false", "-overlay", b.Path("overlay.json"), "-o", b.Bin+"/",
		"../cmd/st-agent", "../cmd/st-origin", "../cmd/st-target").CombinedOutput(); err != nil {
		b.t.Fatalf("go build: %v\n%s", err, out)
	}
}

// expectClock waits for p to log message for the nth time, and checks how far
// that line's timestamp is from the true time.
func (b *bed) expectClock(p *process, message string, nth int, offset time.Duration) {
	pattern := regexp.MustCompile(`time=(\S+) level=INFO msg=` + message)
	var lines [][]string
	b.Eventually(p.Label+" logs "+message, func() bool {
		lines = pattern.FindAllStringSubmatch(p.Output(), -1)
		return len(lines) >= nth
	})
	if got := time.Until(must(time.Parse(time.RFC3339, lines[nth-1][1]))).Round(10 * time.Minute); got != offset {
		b.t.Fatalf("the clock of %s is off by %v, not %v", p.Label, got, offset)
	}
}

func TestStepsOfTheWallClockDisturbNothing(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	b.useSteppableClocks()
	origin, router, target := b.fork()
	startAgents("rate=100M", b.Hosts...)
	c := b.offerBroadcast("10.0.2.2", "10.0.3.2", "--retry").start()

	// A second feed is a hundred times over its rate. A policer that believed a
	// step forward would grant it a second burst, and after one back, nothing.
	const perSecond, burst, policedOverhead = 10, 100, 42
	started, policed := time.Now(), target.Viewer(viewPort+1)
	target.StartTarget("--sap", "8", "udp://127.0.0.1:6001")
	origin.Run("st-origin", "--to", "10.0.2.2:8", "--size", strconv.Itoa(testbed.DatagramSize), "--rate", strconv.Itoa(perSecond*8*testbed.DatagramSize),
		"--burst", strconv.Itoa(burst*(testbed.DatagramSize+policedOverhead)), "udp://127.0.0.1:5001").Await("accepted")
	origin.Feed(feedPort + 1)
	awaitPassed := func(count uint64) {
		b.Eventually("the policer lets more through", func() bool { return policed.Reception().Received >= count })
		if passed := policed.Reception().Received; float64(passed) > burst+1+perSecond*time.Since(started).Seconds() {
			t.Fatalf("%d packets passed in %v", passed, time.Since(started))
		}
	}
	awaitPassed(burst)

	for i, step := range []struct {
		signal syscall.Signal
		offset time.Duration
	}{{syscall.SIGUSR1, time.Hour}, {syscall.SIGUSR2, 0}, {syscall.SIGUSR2, -time.Hour}} {
		for _, p := range b.Started {
			b.Must(p.Signal(step.signal))
			b.expectClock(p, "stepped", i+1, step.offset)
		}
		// These take longer than RecoveryTimeout to earn, so HELLOs must go on too.
		awaitPassed(policed.Reception().Received + perSecond*5/2)
	}

	if lost := c.finish(); lost > 0 {
		t.Errorf("T1 lost %d datagrams", lost)
	}
	c.expectOneStream()
	for _, p := range b.Started {
		if trouble := regexp.MustCompile(`is down|silent for|suspended| lost`).FindString(p.Output()); trouble != "" {
			t.Errorf("%s said %q", p.Label, trouble)
		}
	}
	router.Agent.Stop(syscall.SIGTERM, 0)
	b.expectClock(router.Agent, "stopped", 1, -time.Hour)
}
