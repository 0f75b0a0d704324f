package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/stagent/client"
)

// closeTime bounds the wait for the agent after a signal.
const closeTime = 5 * time.Second

var errNoTargets = errors.New("no target is left")

// transfer is one run: it sends the input, and keeps the user informed.
type transfer struct {
	stream  *client.Stream
	options client.Options
	input   input
	screen  *screen

	packets, bytes, tooBig atomic.Uint64
	// unread counts datagrams lost before they were read. It is set when the input ends.
	unread uint64
	// accepted and unanswered belong to whoever is reading events.
	accepted, unanswered map[client.Target]bool
	failed               atomic.Bool
}

func newTransfer(stream *client.Stream, options client.Options, in input, messages io.Writer) *transfer {
	t := &transfer{
		stream: stream, options: options, input: in, screen: newScreen(messages),
		accepted: map[client.Target]bool{}, unanswered: map[client.Target]bool{},
	}
	for _, target := range options.Targets {
		t.unanswered[target] = true
	}
	return t
}

func (t *transfer) run(signalled context.Context) error {
	for len(t.unanswered) > 0 {
		if err := t.nextEvent(signalled); err != nil {
			return err
		}
	}
	if len(t.accepted) == 0 {
		return command.ErrReported
	}

	started := time.Now()
	ctx, cancel := context.WithCancelCause(signalled)
	var watchers sync.WaitGroup
	watchers.Go(func() { cancel(t.followEvents(ctx)) })
	watchers.Go(func() { t.showProgress(ctx, started) })
	err := t.input.pump(ctx, t)
	if err == nil {
		// This returns when the last packet has left.
		_, err = t.stream.Status(ctx)
	}
	if ctx.Err() != nil && (err != nil || signalled.Err() != nil) {
		err = context.Cause(ctx)
	}
	cancel(nil)
	watchers.Wait()
	t.screen.clearProgress()
	// A signal is how a live feed ends; a file that it cuts short is aborted.
	if err != nil && (t.options.Paced || signalled.Err() == nil) {
		return err
	}
	return t.finish(started)
}

func (t *transfer) finish(started time.Time) error {
	ctx, cancel := context.WithTimeout(context.Background(), closeTime)
	defer cancel()
	final, err := t.stream.Status(ctx)
	if err != nil {
		return err
	}
	// Events that came before that reply are queued by now.
	for expired := expiredContext(); t.nextEvent(expired) == nil; {
		continue
	}
	t.summarize(final, time.Since(started))
	if err := t.stream.Close(ctx); err != nil || !t.failed.Load() {
		return err
	}
	return command.ErrReported
}

func expiredContext() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

func (t *transfer) followEvents(ctx context.Context) error {
	for len(t.accepted) > 0 {
		if err := t.nextEvent(ctx); err != nil {
			return err
		}
	}
	return errNoTargets
}

func (t *transfer) nextEvent(ctx context.Context) error {
	event, err := t.stream.Event(ctx)
	if err != nil {
		return err
	}
	t.screen.say("%v %s", event.Target, describe(event, t.options.Request, t.accepted[event.Target]))
	switch event.Kind {
	case client.Accepted:
		t.accepted[event.Target] = true
		delete(t.unanswered, event.Target)
	case client.Refused:
		t.failed.Store(true)
		delete(t.accepted, event.Target)
		delete(t.unanswered, event.Target)
	}
	return nil
}

func (t *transfer) send(ctx context.Context, payload []byte) error {
	err := t.stream.Send(ctx, payload)
	if err == nil {
		t.packets.Add(1)
		t.bytes.Add(uint64(len(payload)))
	}
	return err
}

func (t *transfer) dropTooBig(size int) {
	if t.tooBig.Add(1) == 1 {
		t.screen.say("dropped a datagram of %d bytes, too big for the stream's %d: have the sender use smaller ones (for ffmpeg, pkt_size=1316)", size, t.stream.Size())
	}
}

func count(n uint64, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
