package client

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// EventKind says what an Event is about. Later releases may add kinds.
type EventKind string

// Events of a Stream.
const (
	// Accepted is a target's yes, with the FlowSpec of its path.
	Accepted EventKind = wire.Accepted
	// Refused says that a target could not be reached, said no, or has left.
	Refused EventKind = wire.Refused
	// Notified says that the path to a target now gives another FlowSpec.
	Notified EventKind = wire.Notified
	// ChangeRequested is a target's wish for another FlowSpec.
	ChangeRequested EventKind = wire.ChangeRequested
	// Added and Dropped say that another program has changed the targets, as
	// Client.Add and Client.Drop do. One that was added is yet to answer.
	Added   EventKind = wire.Added
	Dropped EventKind = wire.Dropped
)

// Changed gives the stream's new FlowSpec, at either end. At the origin its Target
// then answers again, or all do if it names none.
const Changed EventKind = wire.Changed

// Events of a Receiver.
const (
	// Suspended says that the path failed and may be repaired.
	Suspended EventKind = wire.Suspended
	// Resumed says that it has been.
	Resumed EventKind = wire.Resumed
	// Disconnected says that the stream has ended.
	Disconnected EventKind = wire.Disconnected
)

// Event is news of a stream. Fields that do not apply are zero.
type Event struct {
	Kind   EventKind
	Target Target
	// Spec is what the path gives. With CantGetResrc it is the most it could.
	Spec   flowspec.Spec
	Reason scmp.Reason
	// Agent gave the answer, and NextHop is the neighbor that it could not use.
	Agent, NextHop netip.Addr
	// UserData is from the program at the other end, or is an agent's explanation.
	UserData []byte
	// Route lists the agents after the origin, if it asked for a record of them.
	Route []netip.Addr
	// Reverse is what the path gives the target's stream back, if it has one.
	Reverse flowspec.Spec
	// Timestamps is the other end's word on them.
	Timestamps Timestamps
}

func eventIn(m *wire.Message) Event {
	e := Event{
		Kind: EventKind(m.Op), Spec: decodeSpec(m.FlowSpec), Reason: m.Reason, Agent: m.Detector, NextHop: m.NextHop,
		UserData: m.UserData, Route: m.Route, Reverse: decodeSpec(m.ReverseFlowSpec), Timestamps: Timestamps(m.Options & scmp.OptTimestamps),
	}
	if len(m.Targets) > 0 {
		e.Target = targetOf(m.Targets[0])
	}
	return e
}

func decodeSpec(b []byte) (spec flowspec.Spec) {
	// A message without one leaves it zero.
	_ = spec.UnmarshalBinary(b)
	return spec
}

// cause gives the reason by its RFC name and in plain words, and its source.
func (e Event) cause() string {
	return fmt.Sprintf("%v (%s), from agent %v", e.Reason, e.Reason.Meaning(), e.Agent)
}

// String describes the event for people, leaving out its Target.
func (e Event) String() string {
	switch {
	case e.Kind == Notified && e.Reason != scmp.NoError && e.Spec.Version != 0:
		return fmt.Sprintf("%s: now %v in packets of up to %d bytes, after %s", e.Kind, e.Spec.Rate(), e.Spec.Size(), e.cause())
	case e.Reason != scmp.NoError:
		return fmt.Sprintf("%s: %s", e.Kind, e.cause())
	case e.Spec.Version != 0:
		return fmt.Sprintf("%s: %v in packets of up to %d bytes", e.Kind, e.Spec.Rate(), e.Spec.Size())
	}
	return string(e.Kind)
}

// maxEvents bounds the memory of a program that never reads its events.
// The oldest are dropped.
const maxEvents = 1 << 16

// events is a queue of Events. Its owner's state guards it.
type events []Event

func (q *events) push(e Event) {
	if *q = append(*q, e); len(*q) > maxEvents {
		*q = (*q)[1:]
	}
}

func (q *events) next(ctx context.Context, s *state, c *connection) (e Event, err error) {
	err = s.await(ctx, c, func() bool {
		if len(*q) == 0 {
			return false
		}
		e, *q = (*q)[0], (*q)[1:]
		return true
	})
	return e, err
}
