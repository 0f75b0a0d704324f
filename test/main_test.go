// Package test runs the real commands over real sockets, in network namespaces.
package test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/st2-net/st2/internal/lab/labtest"
	"github.com/st2-net/st2/internal/testbed"
	"github.com/st2-net/st2/stagent/status"
)

var binaries string

func TestMain(m *testing.M) {
	var err error
	if binaries, err = os.MkdirTemp("", "st2-bin-"); err != nil {
		panic(err)
	}
	m.Run()
	_ = os.RemoveAll(binaries)
}

// build gives the commands the race detector if the tests have it.
var build = sync.OnceValue(func() error {
	args := []string{"build", "-buildvcs=false", "-o", binaries + "/"}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "../cmd/...")...).CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, out)
	}
	// Some tests run the commands as another user.
	return os.Chmod(binaries, 0o755)
})

type (
	host    = testbed.Host
	process = testbed.Process
)

// bed is a testbed that belongs to one test.
type bed struct {
	*testbed.Bed
	t   testing.TB
	ctx context.Context
}

func newBed(t testing.TB) *bed {
	t.Helper()
	labtest.New(t)
	if err := build(); err != nil {
		t.Fatal(err)
	}
	b := &bed{t: t, ctx: t.Context()}
	b.Bed = testbed.New(b.ctx, binaries, func(err error) { t.Fatalf("%v\n%s", err, callers()) })
	t.Cleanup(func() {
		if err := b.Close(); err != nil {
			t.Error(err)
		}
		for _, p := range b.Started {
			if out := p.Output(); strings.Contains(out, "DATA RACE") || strings.Contains(out, "panic: ") {
				t.Errorf("%s:\n%s", p.Label, out)
			}
		}
		for _, p := range b.Started {
			if _, isTest := t.(*testing.T); isTest && t.Failed() {
				out := p.Output()
				t.Logf("%s\n%s", p.Label, out[max(0, len(out)-3000):])
			}
		}
	})
	return b
}

// callers names the lines of tests that led here.
func callers() string {
	lines := strings.Split(string(debug.Stack()), "\n")
	return strings.Join(slices.DeleteFunc(lines, func(line string) bool {
		return !strings.Contains(line, "_test.go") || strings.Contains(line, "main_test.go")
	}), "\n")
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// needTUN skips where the agent would fall back to sockets.
func needTUN(t testing.TB) {
	device, err := os.OpenFile("/dev/net/tun", os.O_RDWR, 0)
	if err != nil {
		labtest.Skip(t, "needs a TUN device: "+err.Error())
	}
	_ = device.Close()
}

// chain wires the named hosts in a row, on 10.0.1.0/24, 10.0.2.0/24 and so on,
// with routes both ways.
func (b *bed) chain(names ...string) []*host {
	var hosts []*host
	for i, name := range names {
		if hosts = append(hosts, b.Host(name)); i > 0 {
			b.Wire(i, hosts[i-1], hosts[i])
			hosts[i].Via(fmt.Sprintf("10.0.%d.1", i), 100, "default")
		}
	}
	for i, h := range hosts {
		for beyond := i + 2; beyond < len(hosts); beyond++ {
			h.Via(fmt.Sprintf("10.0.%d.2", i+1), 0, fmt.Sprintf("10.0.%d.0/24", beyond))
		}
	}
	return hosts
}

// startAgents starts an agent on each host, with the same settings on every wire.
func startAgents(settings string, hosts ...*host) {
	for _, h := range hosts {
		h.StartAgent("--link", strings.TrimSuffix("to-*,"+settings, ","))
	}
}

func (b *bed) streams(h *host) []status.Stream {
	streams, err := h.Streams(b.ctx)
	b.Must(err)
	return streams
}

func (b *bed) link(h *host, name string) status.Link {
	links, err := h.Links(b.ctx)
	b.Must(err)
	at := slices.IndexFunc(links, func(l status.Link) bool { return l.Name == name })
	if at < 0 {
		b.t.Fatalf("%s has no link %s: %+v", h.Name, name, links)
	}
	return links[at]
}

// awaitStream waits until h has one stream, whose targets have all accepted.
func (b *bed) awaitStream(h *host, targets int) (stream status.Stream) {
	b.Eventually(fmt.Sprintf("%s serves %d targets", h.Name, targets), func() bool {
		streams := b.streams(h)
		if len(streams) != 1 {
			return false
		}
		stream = streams[0]
		return len(stream.Targets) == targets && !slices.ContainsFunc(stream.Targets, func(t status.Target) bool { return t.State != "accepted" })
	})
	return stream
}

// awaitEmpty waits until no agent has a stream, and so no HID or link id, nor
// any reservation or neighbor that it shares a stream with.
func (b *bed) awaitEmpty() {
	for _, h := range b.Hosts {
		if h.Agent == nil || h.Agent.Exited() {
			continue
		}
		b.Eventually(h.Name+" holds nothing", func() bool {
			return len(b.streams(h)) == 0 &&
				!slices.ContainsFunc(must(h.Links(b.ctx)), func(l status.Link) bool { return l.Reserved != 0 }) &&
				!slices.ContainsFunc(must(h.Neighbors(b.ctx)), func(n status.Neighbor) bool { return n.Streams != 0 })
		})
	}
}

// pipeTo starts st-origin reading from a pipe, which stays open until the test closes it.
func (b *bed) pipeTo(h *host, args ...string) (*process, *os.File) {
	read, write, err := os.Pipe()
	b.Must(err)
	b.t.Cleanup(func() { _ = write.Close() })
	cmd := h.Command("st-origin", args...)
	cmd.Stdin = read
	p := h.Launch(cmd)
	b.Must(read.Close())
	return p, write
}

func (b *bed) fileSize(name string) int64 { return must(os.Stat(b.Path(name))).Size() }
