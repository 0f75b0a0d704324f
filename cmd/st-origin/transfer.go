package main

import (
	"context"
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

// transfer is one run: it sends the input, and keeps the user informed.
type transfer struct {
	stream  *client.Stream
	options client.Options
	input   input
	screen  *screen

	packets, bytes, tooBig atomic.Uint64
	// unread counts datagrams lost before they were read. It is set when the input ends.
	unread  uint64
	targets *targets
	failed  bool
}

func newTransfer(stream *client.Stream, options client.Options, retry bool, in input, messages io.Writer) *transfer {
	t := &transfer{stream: stream, options: options, input: in, screen: newScreen(messages)}
	t.targets = newTargets(t, retry)
	return t
}

func (t *transfer) run(signalled context.Context) error {
	if err := t.targets.awaitAnswers(signalled); err != nil {
		return err
	}

	started := time.Now()
	ctx, cancel := context.WithCancelCause(signalled)
	var watchers sync.WaitGroup
	watchers.Go(func() { cancel(t.targets.follow(ctx)) })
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
	t.targets.takeQueued()
	t.failed = t.targets.missedAny()
	t.summarize(final, time.Since(started))
	if err := t.stream.Close(ctx); err != nil || !t.failed {
		return err
	}
	return command.ErrReported
}

func (t *transfer) send(ctx context.Context, payload []byte) error {
	if t.options.Paced {
		if err := t.targets.awaitAny(ctx); err != nil {
			return err
		}
	}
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
