// Command st-target receives ST-II streams into a file, a pipe or a UDP feed.
package main

import (
	"cmp"
	"context"
	"errors"
	"log"
	"math"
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
		UsageText: "st-target --sap N [options] [FILE | - | udp://ADDR:PORT]",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "sap", Usage: "listen on service access point `N`, from 0 to 65535"},
			&cli.BoolFlag{Name: "once", Usage: "exit after the first stream"},
			&cli.BoolFlag{Name: "retry", Usage: "wait for the agent, if it is not running or goes away"},
			&cli.StringFlag{Name: "max-rate", Usage: "take no more than this payload `RATE`, and refuse an origin that needs more"},
			&cli.StringFlag{Name: "user-data", Usage: "answer each origin with this `TEXT`, of up to 248 bytes"},
			&cli.StringFlag{Name: "timestamps", Usage: "`MODE`: allow, require or forbid them", Value: "allow"},
			&cli.BoolFlag{Name: "accept-charges", Usage: "agree to pay for a stream whose origin asks that"},
			&cli.StringFlag{Name: "reply", Usage: "send `INPUT` back on each full-duplex stream: a file, - or udp://ADDR:PORT"},
			command.SocketFlag(),
		},
		Action: run,
	})
}

// target serves streams one after another.
type target struct {
	output endpoint.Output
	// reply is nil without --reply.
	reply  endpoint.Input
	answer client.AcceptOptions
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
	if t.answer, err = answer(c); err != nil {
		return err
	}
	if c.IsSet("reply") {
		from, err := endpoint.ParseFlag(c, "reply")
		if err != nil {
			return err
		}
		if t.reply, err = endpoint.OpenInput(c.Context, from, c.App.ErrWriter); err != nil {
			return err
		}
		defer t.reply.Close()
		t.answer.Paced = !t.reply.Live()
	}
	if t.output, err = endpoint.OpenOutput(c.Context, to, c.App.ErrWriter); err != nil {
		return err
	}
	// A reader that has stalled must not make us deaf to a signal.
	return command.Abandonable(c.Context, leaveTime, func() error {
		err := t.keepListening(c.Context, client.New(command.Socket(c)), uint16(sap), c.Bool("retry"))
		if err = errors.Join(err, t.output.Close()); err == nil && t.failed {
			return command.ErrReported
		}
		return err
	})
}

func answer(c *cli.Context) (client.AcceptOptions, error) {
	o := client.AcceptOptions{AcceptCharges: c.Bool("accept-charges")}
	var errs [3]error
	o.UserData, errs[0] = command.UserData(c, "user-data")
	o.Timestamps, errs[1] = command.Choice(c, "timestamps", map[string]client.Timestamps{
		"allow": client.TimestampsOptional, "require": client.TimestampsAlways, "forbid": client.TimestampsNever,
	})
	o.MaxRate, errs[2] = command.Rate(c, "max-rate")
	return o, cmp.Or(errs[:]...)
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
