package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"

	"github.com/st2-net/st2/cmd/internal/endpoint"
	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent/client"
)

// serve receives one stream. It returns an error only if no more can be served.
func (t *target) serve(ctx context.Context, offer *client.Offer) (served bool, err error) {
	r, err := offer.Accept(ctx, t.answer)
	if err != nil {
		t.log.Printf("could not accept stream %s: %v", offer.Name, err)
		_ = offer.Refuse(ctx, []byte(err.Error()))
		return false, nil
	}
	t.log.Printf("accepted stream %s: %s", offer.Name, t.describe(offer))
	var reporter sync.WaitGroup
	reporter.Go(func() { t.reportEvents(r) })
	endReply := t.startReply(ctx, r)
	var got census
	err = t.copy(ctx, r, &got)
	endReply()
	if ctx.Err() != nil {
		leaving, cancel := context.WithTimeout(context.Background(), leaveTime)
		defer cancel()
		_ = r.Close(leaving)
	}
	// If the stream is still there, the output has failed.
	r.Abort()
	reporter.Wait()

	got.report(t.log)
	received := fmt.Sprintf("received %d bytes in %d packets", got.bytes, got.packets)
	switch {
	case errors.Is(err, io.EOF):
		t.log.Printf("%s: complete", received)
	case errors.Is(err, client.ErrIncomplete):
		t.log.Printf("stream %s is %v", offer.Name, err)
		t.failed = true
	case ctx.Err() != nil && errors.Is(err, ctx.Err()):
		// A live feed has no end but this; a file is cut short.
		t.log.Printf("%s, and left before the stream's end", received)
		t.failed = t.failed || !t.output.Live()
	case errors.Is(err, net.ErrClosed):
		t.log.Printf("stream %s is incomplete: %s before it failed, and another has come", offer.Name, received)
		t.failed = true
	default:
		t.failed = true
		return true, fmt.Errorf("%s, and then: %w", received, err)
	}
	return true, nil
}

func (t *target) copy(ctx context.Context, r *client.Receiver, got *census) error {
	if err := t.output.Begin(); err != nil {
		return err
	}
	for {
		p, err := r.Receive(ctx)
		if err != nil {
			return err
		}
		if got.add(p); got.stamped == 1 && !p.Timestamp.IsZero() {
			t.log.Printf("the first timestamp is %s", p.Timestamp.UTC().Format(timestampLayout))
		}
		if err := t.output.Write(p.Payload, !r.Buffered()); err != nil {
			return err
		}
	}
}

// startReply sends the --reply input back, until the function that it returns
// is called at the stream's end.
func (t *target) startReply(ctx context.Context, r *client.Receiver) (end func()) {
	if t.reply == nil {
		return func() {}
	}
	if r.Size() == 0 {
		t.log.Print("sending no reply: the stream is one-way (give st-origin --duplex RATE)")
		return func() {}
	}
	ctx, cancel := context.WithCancel(ctx)
	feed, pumped := &endpoint.Feed{To: r, Say: t.log.Printf}, make(chan error, 1)
	go func() { pumped <- t.reply.Pump(ctx, feed) }()
	return func() {
		cancel()
		t.reportReply(r, feed, <-pumped)
	}
}

func (t *target) reportReply(r *client.Receiver, feed *endpoint.Feed, pumped error) {
	t.failed = feed.ReportLosses() || t.failed
	sent := fmt.Sprintf("replied with %d bytes in %s", feed.Bytes(), phrase.Count(feed.Packets(), "packet"))
	switch err := r.Delivered(); {
	case pumped != nil && !errors.Is(pumped, context.Canceled) && !errors.Is(pumped, net.ErrClosed):
		t.log.Printf("%s, and then: %v", sent, pumped)
		t.failed = true
	case feed.Bytes() < t.reply.Length():
		t.log.Printf("%s: incomplete: the stream ended before all %d bytes were sent", sent, t.reply.Length())
		t.failed = true
	case err != nil:
		// Some of a live feed is always on its way when the origin closes.
		t.log.Printf("%s: %v", sent, err)
		t.failed = t.failed || !t.reply.Live()
	default:
		t.log.Printf("%s: all arrived", sent)
	}
}

func (t *target) reportEvents(r *client.Receiver) {
	defer t.suspended.Store(nil)
	for {
		event, err := r.Event(context.Background())
		switch {
		case err != nil:
			return
		case event.Kind == client.Disconnected:
			continue
		case event.Kind == client.Suspended:
			t.suspended.Store(r)
		case event.Kind == client.Resumed:
			t.suspended.Store(nil)
		}
		t.log.Print(describeEvent(event))
	}
}
