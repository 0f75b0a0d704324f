package main

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent/client"
)

// With --retry, the pause before asking again doubles between these.
const (
	firstPause   = 100 * time.Millisecond
	longestPause = time.Second
)

var errNoTargets = errors.New("no target is left")

// targets follows the stream's events. One goroutine at a time may do that.
type targets struct {
	transfer *transfer
	retry    bool

	accepted, unanswered map[client.Target]bool
	// wanted are those of the command line that the operator has not dropped. Only they
	// are asked for again, and only their losses are a failure.
	wanted map[client.Target]bool
	// lastRefusal keeps a retry from repeating itself on the screen.
	lastRefusal map[client.Target]string
	pause       map[client.Target]time.Duration
	retries     map[client.Target]*time.Timer
	// missed are the targets that have been without part of the data.
	missed map[client.Target]bool
	// vacated is set from a drop by the operator, who may mean to add another, until an accept.
	vacated bool
	// settingUp is set until the input starts to flow.
	settingUp bool
	// anyAccepted mirrors accepted, for the sending goroutine.
	anyAccepted atomic.Bool
}

func newTargets(t *transfer, retry bool) *targets {
	ts := &targets{
		transfer: t, retry: retry, accepted: map[client.Target]bool{}, unanswered: map[client.Target]bool{},
		lastRefusal: map[client.Target]string{}, pause: map[client.Target]time.Duration{}, wanted: map[client.Target]bool{},
		retries: map[client.Target]*time.Timer{}, missed: map[client.Target]bool{},
	}
	for _, target := range t.options.Targets {
		ts.unanswered[target], ts.wanted[target] = true, true
	}
	return ts
}

// awaitAnswers returns when every target has answered and one has accepted.
func (ts *targets) awaitAnswers(ctx context.Context) error {
	ts.settingUp = true
	defer func() { ts.settingUp = false }()
	for len(ts.unanswered) > 0 || (ts.retry || ts.vacated) && len(ts.accepted) == 0 {
		if err := ts.next(ctx); err != nil {
			return err
		}
	}
	if len(ts.accepted) == 0 {
		return command.ErrReported
	}
	return nil
}

func (ts *targets) follow(ctx context.Context) error {
	for ts.retry || ts.vacated || len(ts.accepted)+len(ts.unanswered) > 0 {
		if err := ts.next(ctx); err != nil {
			return err
		}
	}
	return errNoTargets
}

// takeQueued handles the events that have already come.
func (ts *targets) takeQueued() {
	ctx, cancel := context.WithCancel(context.Background())
	for cancel(); ts.next(ctx) == nil; {
		continue
	}
}

func (ts *targets) missedAny() bool {
	for target := range ts.wanted {
		if !ts.accepted[target] || ts.missed[target] {
			return true
		}
	}
	return false
}

// awaitAny holds a file back while it would reach nobody.
func (ts *targets) awaitAny(ctx context.Context) error {
	for !ts.anyAccepted.Load() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(firstPause):
		}
	}
	return nil
}

func (ts *targets) next(ctx context.Context) error {
	t := ts.transfer
	event, err := t.stream.Event(ctx)
	if err != nil {
		return err
	}
	if ts.settingUp {
		// Before the news is out, for a source may start on seeing it.
		ts.transfer.input.CutBacklog()
	}
	if event.Kind == client.Changed {
		scope := ""
		if event.Target != (client.Target{}) {
			scope = " for " + event.Target.String()
		}
		t.screen.say("changed%s: asking for %s", scope, phrase.Spec(event.Spec))
		return nil
	}
	target, text := event.Target, t.describe(event, ts.accepted[event.Target])
	if text != ts.lastRefusal[target] {
		t.screen.say("%v %s", target, text)
	}
	switch event.Kind {
	case client.Accepted:
		ts.missed[target] = ts.missed[target] || !ts.accepted[target] && t.feed.Packets() > 0
		ts.vacated = false
		ts.accepted[target], ts.lastRefusal[target], ts.pause[target] = true, "", 0
		delete(ts.unanswered, target)
	case client.Refused:
		ts.lastRefusal[target] = text
		delete(ts.accepted, target)
		delete(ts.unanswered, target)
		ts.askAgain(target)
	case client.Added:
		ts.unanswered[target], ts.lastRefusal[target] = true, ""
		ts.stopAsking(target)
	case client.Dropped:
		delete(ts.accepted, target)
		delete(ts.unanswered, target)
		delete(ts.wanted, target)
		ts.stopAsking(target)
		ts.vacated = len(ts.accepted) == 0
	}
	ts.anyAccepted.Store(len(ts.accepted) > 0)
	return nil
}

func (ts *targets) askAgain(target client.Target) {
	if !ts.retry || !ts.wanted[target] {
		return
	}
	ts.pause[target] = min(max(firstPause, 2*ts.pause[target]), longestPause)
	ts.retries[target] = time.AfterFunc(ts.pause[target], func() {
		// It fails only once the stream has ended, which is reported elsewhere.
		_ = ts.transfer.stream.Add(context.Background(), target)
	})
}

func (ts *targets) stopAsking(target client.Target) {
	if timer := ts.retries[target]; timer != nil {
		timer.Stop()
	}
}
