package client_test

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent"
	"github.com/st2-net/st2/stagent/client"
	"github.com/st2-net/st2/stagent/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// local is an embedded agent that serves only its own host, and sends nothing.
type local struct {
	*client.Client
	t      *testing.T
	ctx    context.Context
	agent  *stagent.Agent
	socket string
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func start(t *testing.T) *local {
	dir := must(os.MkdirTemp("", "st2-"))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	l := &local{t: t, ctx: ctx, socket: filepath.Join(dir, "sock")}
	l.Client, l.agent = client.New(l.socket), must(stagent.Start(stagent.Config{Socket: l.socket}))
	t.Cleanup(func() {
		l.agent.Close(context.Background())
		cancel()
		_ = os.RemoveAll(dir)
	})
	return l
}

func (l *local) check(err error) {
	if l.t.Helper(); err != nil {
		l.t.Fatal(err)
	}
}

func here(sap uint16) client.Target {
	return client.Target{Address: netip.MustParseAddr("127.0.0.1"), SAP: sap}
}

var modest = flowspec.Request{Rate: 1e6, Size: 100}

func (l *local) listen(sap uint16) *client.Listener {
	return must(l.Listen(l.ctx, client.ListenOptions{SAP: sap}))
}

func (l *local) accept(listener *client.Listener) *client.Receiver {
	return must(must(listener.Next(l.ctx)).Accept(l.ctx, client.AcceptOptions{}))
}

// drain returns the payloads up to the end of a stream, and how it ended.
func (l *local) drain(r *client.Receiver) (got []string, err error) {
	for {
		p, err := r.Receive(l.ctx)
		if err != nil {
			return got, err
		}
		got = append(got, string(p.Payload))
	}
}

func TestOffersAndAnswersCarryUserData(t *testing.T) {
	l := start(t)
	yes, no := l.listen(1), l.listen(2)
	s := must(l.Open(l.ctx, client.Options{Targets: []client.Target{here(1), here(2), here(3)}, Request: modest, SAP: 9, UserData: []byte("hello")}))
	offer := must(yes.Next(l.ctx))
	if offer.Name != s.Name() || offer.Origin != here(9) || offer.Target != here(1) || offer.Spec.Rate() != 1e6 || string(offer.UserData) != "hello" {
		t.Errorf("the offer is %+v", offer)
	}
	must(offer.Accept(l.ctx, client.AcceptOptions{UserData: []byte("yes")}))
	l.check(must(no.Next(l.ctx)).Refuse(l.ctx, []byte("no")))
	if accepted := must(s.Wait(l.ctx)); !slices.Equal(accepted, []client.Target{here(1)}) {
		t.Errorf("%v accepted", accepted)
	}
	for _, want := range []client.Event{
		{Kind: client.Refused, Target: here(3), Reason: scmp.SAPUnknown},
		{Kind: client.Accepted, Target: here(1), UserData: []byte("yes")},
		{Kind: client.Refused, Target: here(2), Reason: scmp.AccessDenied, UserData: []byte("no")},
	} {
		if got := must(s.Event(l.ctx)); got.Kind != want.Kind || got.Target != want.Target || got.Reason != want.Reason || string(got.UserData) != string(want.UserData) {
			t.Errorf("got %v %v, want %v %v", got.Target, got, want.Target, want)
		}
	}
}

func TestTargetsComeAndGoOnALiveStream(t *testing.T) {
	l := start(t)
	listeners := []*client.Listener{l.listen(1), l.listen(2)}
	s := must(l.Open(l.ctx, client.Options{Targets: []client.Target{here(1)}, Request: modest}))
	early := l.accept(listeners[0])
	must(s.Wait(l.ctx))
	l.check(s.Send(l.ctx, []byte("one")))
	l.check(s.Add(l.ctx, here(2)))
	late := l.accept(listeners[1])
	must(s.Wait(l.ctx))
	l.check(s.Send(l.ctx, []byte("two")))
	l.check(s.Drop(l.ctx, here(1)))
	l.check(s.Send(l.ctx, []byte("three")))
	if err := s.Add(l.ctx, here(2)); err == nil || !strings.Contains(err.Error(), "DuplicateTarget") {
		t.Errorf("adding a target twice: %v", err)
	}
	if err := s.Send(l.ctx, make([]byte, 101)); !errors.Is(err, client.ErrTooBig) {
		t.Errorf("sending too much: %v", err)
	}
	l.check(s.Close(l.ctx))
	for r, want := range map[*client.Receiver][]string{early: {"one", "two"}, late: {"two", "three"}} {
		if got, err := l.drain(r); !slices.Equal(got, want) || err != io.EOF {
			t.Errorf("got %q and %v, want %q", got, err, want)
		}
	}
	if err := s.Send(l.ctx, nil); !errors.Is(err, net.ErrClosed) {
		t.Errorf("sending after Close: %v", err)
	}
}

func TestEachEndLearnsHowTheOtherLeft(t *testing.T) {
	l := start(t)
	listener := l.listen(1)
	s := must(l.Open(l.ctx, client.Options{Targets: []client.Target{here(1)}, Request: modest}))
	l.check(l.accept(listener).Close(l.ctx))
	must(s.Event(l.ctx))
	if left := must(s.Event(l.ctx)); left.Kind != client.Refused || left.Reason != scmp.ApplDisconnect {
		t.Errorf("the origin heard %v", left)
	}

	l.check(s.Add(l.ctx, here(1)))
	r := l.accept(listener)
	s.Abort()
	if _, err := l.drain(r); !errors.Is(err, client.ErrIncomplete) || !strings.Contains(err.Error(), "ApplAbort") {
		t.Errorf("the target heard %v", err)
	}

	l.agent.Close(l.ctx)
	if _, err := listener.Next(l.ctx); !errors.Is(err, client.ErrAgentGone) {
		t.Errorf("the listener heard %v", err)
	}
}

func TestAProgramThatStopsReadingLosesOnlyItsOwnPackets(t *testing.T) {
	l := start(t)
	listeners := []*client.Listener{l.listen(1), l.listen(2)}
	s := must(l.Open(l.ctx, client.Options{Targets: []client.Target{here(1), here(2)}, Request: flowspec.Request{Rate: 100e9, Size: 60_000}, Paced: true}))
	stalled, reading := l.accept(listeners[0]), l.accept(listeners[1])
	must(s.Wait(l.ctx))
	for range 1000 {
		l.check(s.Send(l.ctx, make([]byte, 60_000)))
		must(reading.Receive(l.ctx))
	}
	lost := must(s.Status(l.ctx)).Drops["slow_program"]
	l.check(s.Close(l.ctx))
	if _, err := l.drain(reading); err != io.EOF {
		t.Errorf("the one that read: %v", err)
	}
	if got, err := l.drain(stalled); !errors.Is(err, client.ErrIncomplete) || uint64(len(got))+lost != 1000 {
		t.Errorf("the other got %d packets and lost %d: %v", len(got), lost, err)
	}
}

func TestWaitingEndsWithItsContext(t *testing.T) {
	l := start(t)
	listener := l.listen(1)
	s := must(l.Open(l.ctx, client.Options{Targets: []client.Target{here(1)}, Request: flowspec.Request{Rate: 1000, Size: 100}, Paced: true}))
	r := l.accept(listener)
	must(s.Event(l.ctx))
	ctx, cancel := context.WithTimeout(l.ctx, 20*time.Millisecond)
	defer cancel()
	var errs [4]error
	_, errs[0] = listener.Next(ctx)
	_, errs[1] = s.Event(ctx)
	_, errs[2] = r.Receive(ctx)
	for errs[3] == nil {
		errs[3] = s.Send(ctx, make([]byte, 100))
	}
	for i, err := range errs {
		if !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("call %d: %v", i, err)
		}
	}
}

func TestTheSocketIsPrivateAndVersioned(t *testing.T) {
	l := start(t)
	if mode := must(os.Stat(l.socket)).Mode().Perm(); mode != 0o600 {
		t.Errorf("its mode is %v", mode)
	}
	for want, request := range map[string][]byte{
		"speaks version 1": must(wire.AppendMessage(nil, &wire.Message{Op: wire.Streams, Version: 2})),
		"does not know":    must(wire.AppendMessage(nil, &wire.Message{Op: "dance", Version: 1})),
		"no rate or size":  must(wire.AppendMessage(nil, &wire.Message{Op: wire.Open, Version: 1})),
		"not the st-agent": []byte("GET / HTTP/1.0\r\n"),
	} {
		conn := must(net.Dial("unix", l.socket))
		must(conn.Write(request))
		if reply, _, err := wire.NewReader(conn).Next(); err != nil || !strings.Contains(reply.Error, want) || reply.Version != 1 {
			t.Errorf("want %q, got %+v, %v", want, reply, err)
		}
		l.check(conn.Close())
	}
}
