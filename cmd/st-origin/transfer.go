package main

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/endpoint"
	"github.com/st2-net/st2/stagent/client"
)

// closeTime bounds the wait for the agent after a signal.
const closeTime = 5 * time.Second

// transfer is one run: it sends the input, and keeps the user informed.
type transfer struct {
	stream  *client.Stream
	options client.Options
	input   endpoint.Input
	feed    *endpoint.Feed
	// replies is nil unless the stream is full duplex.
	replies *replies
	screen  *screen
	targets *targets
	failed  bool
}

func newTransfer(stream *client.Stream, p plan, in endpoint.Input, back *replies, messages io.Writer) *transfer {
	t := &transfer{stream: stream, options: p.Options, input: in, replies: back, screen: newScreen(messages)}
	t.feed = &endpoint.Feed{To: t, Say: t.screen.say, SizeLimit: t.sizeLimit, Priority: p.priority, PriorityFromTOS: p.priorityFromTOS}
	t.targets = newTargets(t, p.retry)
	return t
}

func (t *transfer) run(signalled context.Context) error {
	ctx, cancel := context.WithCancelCause(signalled)
	defer cancel(nil)
	if t.replies != nil {
		t.replies.start(t.stream, cancel)
	}
	if err := t.targets.awaitAnswers(ctx); err != nil {
		if signalled.Err() == nil {
			err = cmp.Or(context.Cause(ctx), err)
		}
		return err
	}

	started := time.Now()
	var watchers sync.WaitGroup
	watchers.Go(func() { cancel(t.targets.follow(ctx)) })
	watchers.Go(func() { t.showProgress(ctx, started) })
	err := t.input.Pump(ctx, t.feed)
	if err == nil {
		// This returns when the last packet has left.
		_, err = t.stream.Status(ctx)
	}
	elapsed := time.Since(started)
	if ctx.Err() != nil && (err != nil || signalled.Err() != nil) {
		err = context.Cause(ctx)
	}
	if err == nil && t.replies != nil {
		t.replies.awaitQuiet(ctx)
	}
	cancel(nil)
	watchers.Wait()
	t.screen.clearProgress()
	// A signal is how a live feed ends; a file that it cuts short is aborted.
	if err != nil && (t.options.Paced || signalled.Err() == nil) {
		return err
	}
	return t.finish(signalled, elapsed)
}

func (t *transfer) finish(signalled context.Context, elapsed time.Duration) error {
	ctx, cancel := context.WithTimeout(context.Background(), closeTime)
	defer cancel()
	final, err := t.stream.Status(ctx)
	if err != nil {
		return err
	}
	t.targets.takeQueued()
	t.failed = t.targets.missedAny()
	t.summarize(final, elapsed)
	err = t.stream.Close(ctx)
	if t.replies != nil {
		err = errors.Join(err, t.replies.finish(signalled, t.screen))
	}
	if err != nil || !t.failed {
		return err
	}
	return command.ErrReported
}

// Size and SendPacket make the transfer an endpoint.Sender.

func (t *transfer) Size() int { return t.stream.Size() }

func (t *transfer) SendPacket(ctx context.Context, p client.Packet) error {
	if t.options.Paced {
		if err := t.targets.awaitAny(ctx); err != nil {
			return err
		}
	}
	return t.stream.SendPacket(ctx, p)
}
