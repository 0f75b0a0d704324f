package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/endpoint"
	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent/client"
)

// targetMark, in the name of the --replies file, gives each target its own.
const targetMark = "{target}"

// replies writes out what the targets of a full-duplex stream send back.
type replies struct {
	targets []client.Target
	from    map[client.Target]*reply
	// open gives a nil output for a target that would have to share a file.
	open func(client.Target) (endpoint.Output, error)
	// quiet is how long a pause must be to count as the end. ST has no way to
	// close one direction alone.
	quiet time.Duration
	// heard is signalled for each packet, and result once there will be no more.
	heard  chan struct{}
	result chan error
}

// reply has an output of its own, so datagrams tell their target by their source port.
type reply struct {
	endpoint.Output
	packets, bytes uint64
}

func openReplies(ctx context.Context, p plan, messages io.Writer) (*replies, error) {
	packetTime := time.Duration(8*p.Reverse.Size) * time.Second / time.Duration(p.Reverse.Rate)
	r := &replies{
		from: map[client.Target]*reply{}, quiet: p.linger + packetTime,
		heard: make(chan struct{}, 1), result: make(chan error, 1),
	}
	r.open = func(target client.Target) (endpoint.Output, error) {
		to := p.replies
		if len(r.targets) > 0 && !strings.Contains(to.Path, targetMark) && !r.from[r.targets[0]].Live() {
			return nil, nil
		}
		to.Path = strings.ReplaceAll(to.Path, targetMark, target.String())
		return endpoint.OpenOutput(ctx, to, messages)
	}
	for _, target := range p.Targets {
		if err := r.expect(target); err != nil {
			return nil, err
		}
	}
	return r, nil
}

// expect readies the output of a target. The operator can add one at any time.
func (r *replies) expect(target client.Target) error {
	if r.from[target] != nil {
		return nil
	}
	out, err := r.open(target)
	if err == nil {
		r.targets, r.from[target] = append(r.targets, target), &reply{Output: out}
	}
	return err
}

// start copies until the stream ends, and calls fail if it has to stop sooner.
func (r *replies) start(stream *client.Stream, fail func(error)) {
	go func() {
		err := r.copy(stream)
		if err != nil {
			fail(err)
		}
		r.result <- err
	}()
}

func (r *replies) copy(stream *client.Stream) error {
	for {
		p, target, err := stream.Receive(context.Background())
		if errors.Is(err, net.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		if err = r.expect(target); err == nil {
			err = r.from[target].write(p.Payload)
		}
		if err != nil {
			return fmt.Errorf("the reply of %v: %w", target, err)
		}
		select {
		case r.heard <- struct{}{}:
		default:
		}
	}
}

func (r *reply) write(payload []byte) error {
	if r.packets, r.bytes = r.packets+1, r.bytes+uint64(len(payload)); r.Output == nil {
		return nil
	}
	if err := r.Begin(); err != nil {
		return err
	}
	return r.Write(payload, true)
}

func (r *replies) awaitQuiet(ctx context.Context) {
	for {
		select {
		case <-r.heard:
		case <-time.After(r.quiet):
			return
		case <-ctx.Done():
			return
		}
	}
}

// finish waits for the last replies to be written, once the stream is closed.
func (r *replies) finish(signalled context.Context, screen *screen) error {
	// A reader that has stalled must not make us deaf to a signal.
	return command.Abandonable(signalled, closeTime, func() error {
		err := <-r.result
		for _, target := range r.targets {
			got := r.from[target]
			screen.say("received %d bytes in %s from %v", got.bytes, phrase.Count(got.packets, "packet"), target)
			if got.Output == nil {
				err = errors.Join(err, fmt.Errorf("the reply of %v, which was added later, had no file: put %s in the name of --replies", target, targetMark))
				continue
			}
			// A file that got no reply must not keep an old one.
			err = errors.Join(err, got.Begin(), got.Close())
		}
		return err
	})
}
