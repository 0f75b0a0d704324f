package client_test

import (
	"errors"
	"testing"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/client"
)

func (l *local) wantEvent(got client.Event, kind client.EventKind, target client.Target, rate flowspec.Rate) {
	if l.t.Helper(); got.Kind != kind || got.Target != target || got.Spec.Rate() != rate {
		l.t.Errorf("got %v %v, want %v %s at %v", got.Target, got, target, kind, rate)
	}
}

func double(r *flowspec.Request) error {
	r.Rate *= 2
	return nil
}

func TestAChangeReachesBothEnds(t *testing.T) {
	l := start(t)
	s := must(l.Open(l.ctx, client.Options{Request: modest}))
	r, _ := l.join(s, 1, client.AcceptOptions{})
	larger := flowspec.Request{Rate: 4e6, Size: 500}
	l.check(r.RequestChange(l.ctx, larger))
	l.wantEvent(must(s.Event(l.ctx)), client.ChangeRequested, here(1), 4e6)
	if s.Request() != modest {
		t.Errorf("a mere request made the stream %+v", s.Request())
	}

	l.wantError(s.Change(l.ctx, flowspec.Request{Size: 500}), "no rate")
	l.check(s.Change(l.ctx, larger))
	must(s.Wait(l.ctx))
	l.check(s.Send(l.ctx, make([]byte, 500)))
	l.wantEvent(must(s.Event(l.ctx)), client.Changed, client.Target{}, 4e6)
	l.wantEvent(must(s.Event(l.ctx)), client.Accepted, here(1), 4e6)
	l.wantEvent(must(r.Event(l.ctx)), client.Changed, client.Target{}, 4e6)
	if p := must(r.Receive(l.ctx)); len(p.Payload) != 500 || s.Request() != larger {
		t.Errorf("%d bytes arrived on a stream of %+v", len(p.Payload), s.Request())
	}

	l.check(s.Change(l.ctx, modest))
	if err := s.Send(l.ctx, make([]byte, 500)); !errors.Is(err, client.ErrTooBig) {
		t.Errorf("sending the old size: %v", err)
	}
}

func TestAChangeMayBeForOneTarget(t *testing.T) {
	l := start(t)
	s := must(l.Open(l.ctx, client.Options{Request: modest}))
	l.join(s, 1, client.AcceptOptions{})
	l.join(s, 2, client.AcceptOptions{})
	slower := flowspec.Request{Rate: 5e5, Size: 100}
	l.wantError(s.Change(l.ctx, slower, here(3)), "127.0.0.1:3 is not a target")
	l.check(s.Change(l.ctx, slower, here(2)))
	must(s.Wait(l.ctx))
	l.wantEvent(must(s.Event(l.ctx)), client.Changed, here(2), 5e5)
	l.wantEvent(must(s.Event(l.ctx)), client.Accepted, here(2), 5e5)
	if got := must(s.Status(l.ctx)).Targets; got[0].Rate != 1e6 || got[1].Rate != 5e5 || s.Request() != modest {
		t.Errorf("the targets are %+v, of a stream of %+v", got, s.Request())
	}
}

func TestAnotherProgramChangesAStreamByName(t *testing.T) {
	l := start(t)
	s := must(l.Open(l.ctx, client.Options{Request: modest}))
	l.join(s, 1, client.AcceptOptions{})
	for _, rate := range []flowspec.Rate{2e6, 4e6} {
		result := must(l.Change(l.ctx, s.Name(), double))
		if !result.AtOrigin || len(result.Answers) != 1 {
			t.Fatalf("the result is %+v", result)
		}
		l.wantEvent(result.Answers[0], client.Accepted, here(1), rate)
		l.wantEvent(must(s.Event(l.ctx)), client.Changed, client.Target{}, rate)
		l.wantEvent(must(s.Event(l.ctx)), client.Accepted, here(1), rate)
	}
	_, err := l.Change(l.ctx, "192.0.2.1/1/1", double)
	l.wantError(err, "has no stream 192.0.2.1/1/1")
	_, err = l.Change(l.ctx, "first", double)
	l.wantError(err, "is not a name")
	_, err = l.ChangeHID(l.ctx, s.Name(), 0)
	l.wantError(err, "no previous hop")
}

func TestAChangeByNameDoesNotOutwaitItsTargets(t *testing.T) {
	for want, end := range map[string]func(*local, *client.Stream){
		"":                 func(l *local, s *client.Stream) { l.check(s.Drop(l.ctx, here(1))) },
		"the stream ended": func(_ *local, s *client.Stream) { s.Abort() },
	} {
		l := start(t)
		undecided := l.listen(1)
		s := must(l.Open(l.ctx, client.Options{Targets: []client.Target{here(1)}, Request: modest}))
		must(undecided.Next(l.ctx))
		result := make(chan error)
		go func() {
			_, err := l.Change(l.ctx, s.Name(), double)
			result <- err
		}()
		l.wantEvent(must(s.Event(l.ctx)), client.Changed, client.Target{}, 2e6)
		if end(l, s); want == "" {
			l.check(<-result)
		} else {
			l.wantError(<-result, want)
		}
	}
}
