// Command st-target receives ST-II streams into a file, a pipe or a UDP feed.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/endpoint"
	"github.com/st2-net/st2/stagent/client"
)

const (
	// queueTime is how long an offer waits for the present stream to end.
	// It covers the drain of one that has just been closed.
	queueTime  = 1500 * time.Millisecond
	leaveTime  = 2 * time.Second
	retryPause = 200 * time.Millisecond
)

func main() {
	command.Main(&cli.App{
		Name:      "st-target",
		Usage:     "receive ST-II streams, one at a time, into a file, a pipe or a UDP feed",
		UsageText: "st-target --sap N [--once] [FILE | - | udp://ADDR:PORT]",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "sap", Usage: "listen on service access point `N`, from 0 to 65535"},
			&cli.BoolFlag{Name: "once", Usage: "exit after the first stream"},
			&cli.BoolFlag{Name: "retry", Usage: "wait for the agent, if it is not running or goes away"},
			command.SocketFlag(),
		},
		Action: run,
	})
}

// target serves streams one after another.
type target struct {
	output output
	log    *log.Logger
	once   bool
	// offers holds each offer until it is taken or has waited too long.
	offers chan *client.Offer
	// suspended is set while the present stream awaits repair. A new one may then take its place.
	suspended atomic.Pointer[client.Receiver]
	failed    bool
}

func run(c *cli.Context) error {
	if !c.IsSet("sap") {
		return command.Usagef("there is no SAP to listen on: give the one that the origin names, as in --sap 5004")
	}
	sap, err := command.Int(c, "sap", 0, math.MaxUint16)
	if err != nil {
		return err
	}
	to, err := endpoint.Parse(c, "OUTPUT")
	if err != nil {
		return err
	}
	t := &target{log: log.New(c.App.ErrWriter, "", 0), once: c.Bool("once"), offers: make(chan *client.Offer)}
	if t.output, err = openOutput(c.Context, to, c.App.ErrWriter); err != nil {
		return err
	}
	// A reader that has stalled must not make us deaf to a signal.
	return command.Abandonable(c.Context, leaveTime, func() error {
		err := t.keepListening(c.Context, client.New(command.Socket(c)), uint16(sap), c.Bool("retry"))
		if err = errors.Join(err, t.output.close()); err == nil && t.failed {
			return command.ErrReported
		}
		return err
	})
}

func (t *target) keepListening(ctx context.Context, agent *client.Client, sap uint16, retry bool) error {
	for said := ""; ; {
		err := t.listen(ctx, agent, sap)
		if !retry || !errors.Is(err, client.ErrAgentGone) && !errors.Is(err, client.ErrNoAgent) {
			return err
		}
		if err.Error() != said {
			said = err.Error()
			t.log.Printf("%s; waiting for it", said)
		}
		select {
		case <-time.After(retryPause):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (t *target) listen(signalled context.Context, agent *client.Client, sap uint16) error {
	listener, err := agent.Listen(signalled, client.ListenOptions{SAP: sap})
	if err != nil {
		return err
	}
	defer listener.Close()
	t.log.Printf("listening on SAP %d", sap)
	ctx, cancel := context.WithCancelCause(signalled)
	defer cancel(nil)
	go func() { cancel(t.queueOffers(ctx, listener)) }()
	for {
		select {
		case offer := <-t.offers:
			if served, err := t.serve(signalled, offer); err != nil || served && t.once {
				return err
			}
		case <-ctx.Done():
			if signalled.Err() != nil && !t.once {
				return nil
			}
			return context.Cause(ctx)
		}
	}
}

func (t *target) queueOffers(ctx context.Context, listener *client.Listener) error {
	for {
		offer, err := listener.Next(ctx)
		if err != nil {
			return err
		}
		if r := t.suspended.Load(); r != nil && !t.once {
			r.Abort()
		}
		go func() {
			select {
			case t.offers <- offer:
			case <-time.After(queueTime):
				t.log.Printf("refused stream %s: busy with another", offer.Name)
				_ = offer.Refuse(ctx, []byte("busy with another stream"))
			case <-ctx.Done():
			}
		}()
	}
}

// serve receives one stream. It returns an error only if no more can be served.
func (t *target) serve(ctx context.Context, offer *client.Offer) (served bool, err error) {
	r, err := offer.Accept(ctx, client.AcceptOptions{})
	if err != nil {
		t.log.Printf("could not accept stream %s: %v", offer.Name, err)
		return false, nil
	}
	t.log.Printf("accepted stream %s: %v in packets of up to %d bytes", offer.Name, offer.Spec.Rate(), offer.Spec.Size())
	var reporter sync.WaitGroup
	reporter.Go(func() { t.reportEvents(r) })
	packets, bytes, err := t.copy(ctx, r)
	if ctx.Err() != nil {
		leaving, cancel := context.WithTimeout(context.Background(), leaveTime)
		defer cancel()
		_ = r.Close(leaving)
	}
	// If the stream is still there, the output has failed.
	r.Abort()
	reporter.Wait()

	received := fmt.Sprintf("received %d bytes in %d packets", bytes, packets)
	switch {
	case errors.Is(err, io.EOF):
		t.log.Printf("%s: complete", received)
	case errors.Is(err, client.ErrIncomplete):
		t.log.Printf("stream %s is %v", offer.Name, err)
		t.failed = true
	case ctx.Err() != nil && errors.Is(err, ctx.Err()):
		// A live feed has no end but this; a file is cut short.
		t.log.Printf("%s, and left before the stream's end", received)
		t.failed = t.failed || !t.output.live()
	case errors.Is(err, net.ErrClosed):
		t.log.Printf("stream %s is incomplete: %s before it failed, and another has come", offer.Name, received)
		t.failed = true
	default:
		t.failed = true
		return true, fmt.Errorf("%s, and then: %w", received, err)
	}
	return true, nil
}

func (t *target) copy(ctx context.Context, r *client.Receiver) (packets, bytes uint64, err error) {
	if err := t.output.begin(); err != nil {
		return 0, 0, err
	}
	for {
		p, err := r.Receive(ctx)
		if err != nil {
			return packets, bytes, err
		}
		packets, bytes = packets+1, bytes+uint64(len(p.Payload))
		if err := t.output.write(p.Payload, !r.Buffered()); err != nil {
			return packets, bytes, err
		}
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
		t.log.Print(event)
	}
}
