package yoid_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/yoid"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var loopback = netip.MustParseAddrPort("127.0.0.1:0")

func succeed(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

func waitFor(ctx context.Context, t *testing.T, what string, done func() bool) {
	t.Helper()
	for tick := time.Tick(time.Millisecond); !done(); {
		select {
		case <-tick:
		case <-ctx.Done():
			t.Fatal("gave up waiting for ", what)
		}
	}
}

// startGroup joins the members in turn, so the first is root. The timers that find a death
// are long, so that a busy machine is not taken for one.
func startGroup(t *testing.T, count, fanout int) (context.Context, []*yoid.Member) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	t.Cleanup(cancel)
	server, err := yoid.Serve(ctx, yoid.ServerConfig{Host: "127.0.0.1", Listen: loopback.Addr(), Names: []string{"demo"}})
	succeed(t, err)
	t.Cleanup(func() { succeed(t, server.Close()) })
	var members []*yoid.Member
	for i := range count {
		m, err := yoid.New(yoid.Config{
			Rendezvous: server.Endpoint().String(), Name: "demo", Listen: loopback, Fanout: fanout, NoCluster: true, Heartbeat: 2 * time.Second,
			Tune: map[string]string{"quit-spread": "1ms", "linger": "20ms", "search-first": "1h", "tree-full": "100ms"},
		})
		succeed(t, err)
		succeed(t, m.Join(ctx))
		t.Cleanup(func() {
			at, stop := context.WithCancel(ctx)
			stop()
			succeed(t, m.Leave(at))
		})
		waitFor(ctx, t, "a member to join", func() bool { return m.Status().State == overlay.Stable && len(m.Neighbors()) == min(i, 1) })
		members = append(members, m)
	}
	if listed := server.Listed("demo"); listed != count {
		t.Fatalf("the rendezvous lists %d of %d members", listed, count)
	}
	return ctx, members
}

func TestAllFiveModesWorkOverSockets(t *testing.T) {
	ctx, m := startGroup(t, 3, 1)
	var readers sync.WaitGroup
	reading, stop := context.WithCancel(ctx)
	defer readers.Wait()
	defer stop()
	arrivals := make(chan string, 64)
	for i, member := range m {
		readers.Go(func() {
			for messages, err := member.Receive(reading); err == nil; messages, err = member.Receive(reading) {
				for _, message := range messages {
					arrivals <- fmt.Sprintf("%s from %s at %d", message.Payload, message.From, i)
				}
			}
		})
	}
	// Each of places lists the members that one copy may arrive at.
	send := func(from int, f yoid.Frame, places ...string) {
		f.Payload = fmt.Append(nil, "mode ", f.Mode, " stream ", f.Stream)
		succeed(t, m[from].Send(ctx, f))
		for len(places) > 0 {
			select {
			case got := <-arrivals:
				at, ok := strings.CutPrefix(got, fmt.Sprintf("%s from %s at ", f.Payload, m[from].Status().Address))
				i := slices.IndexFunc(places, func(place string) bool { return strings.Contains(place, at) })
				if !ok || i < 0 {
					t.Fatalf("%s arrived while %s was awaited at %v", got, f.Payload, places)
				}
				places = slices.Delete(places, i, i+1)
			case <-ctx.Done():
				t.Fatalf("%s did not arrive at %v", f.Payload, places)
			}
		}
	}
	send(0, yoid.Frame{Mode: yoid.MeshAnycast}, "12")
	for _, stream := range []bool{false, true} {
		send(2, yoid.Frame{Stream: stream, ReversePath: true}, "0", "1")
		send(1, yoid.Frame{Mode: yoid.Broadcast, Stream: stream}, "0", "2")
		send(0, yoid.Frame{Mode: yoid.Unicast, Stream: stream, To: m[2].Status().Address}, "2")
		send(2, yoid.Frame{Mode: yoid.TreeAnycast, Stream: stream}, "01")
	}
}

const bulkFrame = 32 << 10

func sendNumbered(ctx context.Context, m *yoid.Member, number int) error {
	payload := make([]byte, bulkFrame)
	binary.BigEndian.PutUint32(payload, uint32(number))
	return m.Send(ctx, yoid.Frame{Stream: true, Payload: payload})
}

// readNumbered reads in order until it has the frame that last says is the last.
func readNumbered(ctx context.Context, m *yoid.Member, pause time.Duration, last func(int) bool) error {
	for next := 0; ; time.Sleep(pause) {
		messages, err := m.Receive(ctx)
		if err != nil {
			return fmt.Errorf("after %d frames: %w: %+v", next, err, m.Status())
		}
		for _, message := range messages {
			if got := int(binary.BigEndian.Uint32(message.Payload)); got != next || message.Lost != 0 || len(message.Payload) != bulkFrame {
				return fmt.Errorf("frame %d came in place of %d, after a loss of %d bytes: %+v", got, next, message.Lost, m.Status())
			} else if next++; last(got) {
				return nil
			}
		}
	}
}

func TestABulkStreamWaitsForASlowReaderAndLosesNothing(t *testing.T) {
	ctx, m := startGroup(t, 3, 1)
	const most = 4000
	var frames atomic.Int64
	results, last := make(chan error, 2), func(number int) bool { return int64(number+1) == frames.Load() }
	// The last member reads nothing until the source has been held up.
	go func() { results <- readNumbered(ctx, m[1], 0, last) }()
	sent := 0
	for ; sent < most; sent++ {
		brief, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		err := sendNumbered(brief, m[0], sent)
		if cancel(); errors.Is(err, context.DeadlineExceeded) {
			break
		}
		succeed(t, err)
	}
	frames.Store(int64(sent + 200))
	go func() { results <- readNumbered(ctx, m[2], 5*time.Millisecond, last) }()
	for i := range 200 {
		succeed(t, sendNumbered(ctx, m[0], sent+i))
	}
	if succeed(t, errors.Join(<-results, <-results)); sent == most {
		t.Error("the source was never held up")
	}
}

func TestAGracefulLeaveUnderLoadCostsNobodyAFrame(t *testing.T) {
	for name, place := range map[string]string{"root": "root, parent", "interior member": "child, parent"} {
		t.Run(name, func(t *testing.T) {
			ctx, m := startGroup(t, 4, 2)
			at := slices.IndexFunc(m, func(m *yoid.Member) bool { return strings.HasPrefix(m.Status().Detail, place) })
			leaver, others := m[at], slices.Concat(m[:at], m[at+1:])
			var frames atomic.Int64
			results := make(chan error, 2)
			for _, reader := range others[1:] {
				go func() {
					results <- readNumbered(ctx, reader, time.Millisecond, func(number int) bool { return int64(number+1) == frames.Load() })
				}()
			}
			left := make(chan error, 1)
			go func() { _ = readNumbered(ctx, leaver, 0, func(int) bool { return false }); left <- nil }()
			leaving := make(chan error, 1)
			for sent := 0; frames.Load() == 0 || int64(sent) < frames.Load(); sent++ {
				if sent == 50 {
					go func() { leaving <- leaver.Leave(ctx) }()
				} else if len(leaving) > 0 && frames.Load() == 0 {
					frames.Store(int64(sent + 50))
				}
				succeed(t, sendNumbered(ctx, others[0], sent))
			}
			succeed(t, errors.Join(<-results, <-results, <-leaving, <-left))
			if err := leaver.Send(ctx, yoid.Frame{Payload: []byte("x")}); !errors.Is(err, overlay.ErrNotJoined) {
				t.Errorf("a member that has left sends with %v", err)
			}
		})
	}
}

func TestSendSaysWhatIsWrongWithAFrame(t *testing.T) {
	ctx, m := startGroup(t, 1, 1)
	x := []byte("x")
	for want, f := range map[string]yoid.Frame{
		"from 1 to 1100": {}, "from 1 to 65536": {Stream: true, Payload: make([]byte, 65537)}, "no delivery mode 5": {Mode: 5, Payload: x},
		"only be a datagram": {Mode: yoid.MeshAnycast, Stream: true, Payload: x}, "no neighbor": {Mode: yoid.TreeAnycast, Payload: x},
		"not a Yoid address": {Mode: yoid.Unicast, To: "127.0.0.1:9", Payload: x}, "ReversePath": {Mode: yoid.Unicast, Stream: true, To: "127.0.0.1:9/9", Payload: x},
	} {
		if err := m[0].Send(ctx, f); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNewSaysWhatIsWrongWithAConfig(t *testing.T) {
	for want, change := range map[string]func(*yoid.Config){
		"not HOST:PORT":       func(c *yoid.Config) { c.Rendezvous = "localhost" },
		"needs a name":        func(c *yoid.Config) { c.Name = "" },
		"from 0 to 200":       func(c *yoid.Config) { c.Fanout, c.StubSlots = 150, 51 },
		"no fan-out":          func(c *yoid.Config) { c.Stub, c.Fanout = true, 1 },
		"from 548 to 65507":   func(c *yoid.Config) { c.MaxDatagram = 547 },
		"cannot be its head":  func(c *yoid.Config) { c.Head, c.NoCluster = true, true },
		"only an assigned":    func(c *yoid.Config) { c.OneWay = true },
		"from 1 to 255":       func(c *yoid.Config) { c.Head, c.TTL = true, 256 },
		"at least 8000":       func(c *yoid.Config) { c.Bandwidth = 1 },
		"heartbeat must be":   func(c *yoid.Config) { c.Heartbeat = time.Millisecond },
		"IPv4":                func(c *yoid.Config) { c.Listen = netip.MustParseAddrPort("[::1]:0") },
		`constant "pong"`:     func(c *yoid.Config) { c.Tune = map[string]string{"pong": "1s"} },
		"ping must be a time": func(c *yoid.Config) { c.Tune = map[string]string{"ping": "1"} },
		"from 2 to 255":       func(c *yoid.Config) { c.Tune = map[string]string{"hop-count": "1"} },
	} {
		c := yoid.Config{Rendezvous: "127.0.0.1:7000", Name: "demo", Listen: loopback}
		change(&c)
		if _, err := yoid.New(c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestServeSaysWhatIsWrongWithAConfig(t *testing.T) {
	good := yoid.ServerConfig{Host: "localhost", Listen: loopback.Addr(), Names: []string{"demo"}}
	running, err := yoid.Serve(t.Context(), good)
	succeed(t, err)
	for want, change := range map[string]func(*yoid.ServerConfig){
		"name of each group": func(c *yoid.ServerConfig) { c.Names = nil },
		"cannot be negative": func(c *yoid.ServerConfig) { c.MinBuffer = -1 },
		"several rendezvous": func(c *yoid.ServerConfig) { c.Servers = []string{"127.0.0.1:7000"} },
		"in use":             func(c *yoid.ServerConfig) { c.Port = running.Endpoint().Port() },
	} {
		c := good
		change(&c)
		if _, err := yoid.Serve(t.Context(), c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	succeed(t, running.Close())
}
