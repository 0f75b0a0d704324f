package client_test

import (
	"errors"
	"io"
	"net"
	"testing"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/client"
)

func TestTheOriginKnowsWhichTargetSentBackEachPacket(t *testing.T) {
	l := start(t)
	s := must(l.Open(l.ctx, client.Options{Request: modest, Reverse: &flowspec.Request{Rate: 64_000, Size: 20}, Timestamps: client.TimestampsAlways}))
	var receivers []*client.Receiver
	for sap := range uint16(2) {
		r, answer := l.join(s, sap, client.AcceptOptions{})
		if answer.Reverse.Rate() != 64_000 || r.Size() != 20 {
			t.Errorf("the way back is %v in packets of %d", answer.Reverse.Rate(), r.Size())
		}
		l.check(r.SendPacket(l.ctx, client.Packet{Payload: []byte(here(sap).String()), Priority: 3}))
		if p, from, err := s.Receive(l.ctx); err != nil || from != here(sap) || string(p.Payload) != from.String() || p.Priority != 3 || p.Timestamp.IsZero() {
			t.Errorf("got %+v from %v, and %v", p, from, err)
		}
		if err := r.Send(l.ctx, make([]byte, 21)); !errors.Is(err, client.ErrTooBig) {
			t.Errorf("sending too much: %v", err)
		}
		receivers = append(receivers, r)
	}
	l.check(s.Close(l.ctx))
	if _, _, err := s.Receive(l.ctx); !errors.Is(err, net.ErrClosed) {
		t.Errorf("receiving after Close: %v", err)
	}
	for _, r := range receivers {
		if _, err := l.drain(r); err != io.EOF || r.Delivered() != nil {
			t.Errorf("the stream ended with %v, and the way back with %v", err, r.Delivered())
		}
		if err := r.Send(l.ctx, nil); !errors.Is(err, net.ErrClosed) {
			t.Errorf("sending after the end: %v", err)
		}
	}
}

func TestATargetLearnsWhetherWhatItSentBackArrived(t *testing.T) {
	for _, paced := range []bool{true, false} {
		l := start(t)
		s := must(l.Open(l.ctx, client.Options{Request: modest, Reverse: &flowspec.Request{Rate: 8e6, Size: 1000, Burst: 1000}}))
		r, _ := l.join(s, 1, client.AcceptOptions{Paced: paced})
		const count = 200
		for range count {
			l.check(r.Send(l.ctx, make([]byte, 1000)))
		}
		// The request follows the packets, so its event says that they have been dealt with.
		l.check(r.RequestChange(l.ctx, modest))
		must(s.Event(l.ctx))
		l.check(s.Close(l.ctx))
		if _, err := l.drain(r); err != io.EOF {
			t.Fatal(err)
		}
		got := 0
		for _, _, err := s.Receive(l.ctx); err == nil; _, _, err = s.Receive(l.ctx) {
			got++
		}
		if err := r.Delivered(); (got == count) != paced || errors.Is(err, client.ErrIncomplete) == paced {
			t.Errorf("paced %t: %d packets arrived, and the target heard %v", paced, got, err)
		}
	}
}

func TestAnOriginThatDoesNotReadCanStillCloseAndIsTold(t *testing.T) {
	l := start(t)
	s := must(l.Open(l.ctx, client.Options{Request: modest, Reverse: &flowspec.Request{Rate: 100e9, Size: 60_000}}))
	r, _ := l.join(s, 1, client.AcceptOptions{Paced: true})
	for range 400 {
		l.check(r.Send(l.ctx, make([]byte, 60_000)))
	}
	l.check(r.RequestChange(l.ctx, modest))
	must(s.Event(l.ctx))
	l.check(s.Close(l.ctx))
	var err error
	for err == nil {
		_, _, err = s.Receive(l.ctx)
	}
	if !errors.Is(err, client.ErrIncomplete) {
		t.Errorf("the origin heard %v", err)
	}
}

func TestAOneWayStreamHasNoWayBack(t *testing.T) {
	l := start(t)
	s := must(l.Open(l.ctx, client.Options{Request: modest}))
	r, _ := l.join(s, 1, client.AcceptOptions{})
	l.wantError(r.Send(l.ctx, nil), "not full duplex")
	_, _, err := s.Receive(l.ctx)
	l.wantError(err, "not full duplex")
}
