package client

import (
	"cmp"
	"context"
	"errors"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// What can be done to another program's stream, knowing its Name.

// ChangeResult is what came of Client.Change.
type ChangeResult struct {
	// AtOrigin is false if the origin is elsewhere, and so could only be asked.
	AtOrigin bool
	// Answers has an Accepted or a Refused for each target changed, if AtOrigin is set.
	Answers []Event
}

// Change calls edit on what the named stream asks for. At the origin's agent it
// is then Stream.Change, and waits for the answers; at a target's it is
// Receiver.RequestChange, and only must be empty. If edit returns an error,
// nothing changes.
func (c *Client) Change(ctx context.Context, name string, edit func(*flowspec.Request) error, only ...Target) (ChangeResult, error) {
	var heard hearing
	conn, present, err := c.connect(ctx, &wire.Message{Op: wire.Adjust, Name: name}, handler{message: heard.add})
	if err != nil {
		return ChangeResult{}, err
	}
	defer conn.close()
	result, request := ChangeResult{AtOrigin: present.AtOrigin}, cmp.Or(present.Request, &flowspec.Request{})
	if err := edit(request); err != nil {
		return result, err
	}
	reply, err := conn.request(ctx, &wire.Message{Op: wire.Change, Request: request, Targets: wireTargets(only, nil)})
	if err == nil {
		result.Answers, err = heard.answers(ctx, conn, reply.Targets)
	}
	return result, err
}

// Add gives the named stream more targets, and waits for an Accepted or a Refused
// from each. The agent must be the stream's origin.
func (c *Client) Add(ctx context.Context, name string, targets ...Target) ([]Event, error) {
	return c.retarget(ctx, wire.Add, name, targets)
}

// Drop disconnects targets from the named stream, or none of them if it returns an
// error. The agent must be the stream's origin.
func (c *Client) Drop(ctx context.Context, name string, targets ...Target) error {
	_, err := c.retarget(ctx, wire.Drop, name, targets)
	return err
}

func (c *Client) retarget(ctx context.Context, op, name string, targets []Target) ([]Event, error) {
	var heard hearing
	conn, _, err := c.connect(ctx, &wire.Message{Op: wire.Adjust, Name: name}, handler{message: heard.add})
	if err != nil {
		return nil, err
	}
	defer conn.close()
	reply, err := conn.request(ctx, &wire.Message{Op: op, Targets: wireTargets(targets, nil)})
	if err != nil {
		return nil, err
	}
	return heard.answers(ctx, conn, reply.Targets)
}

// hearing is a queue of the origin's news, for a program that changed its stream.
type hearing struct {
	state
	messages []*wire.Message
}

func (h *hearing) add(m *wire.Message) { h.update(func() { h.messages = append(h.messages, m) }) }

func (h *hearing) answers(ctx context.Context, c *connection, from []wire.Target) (answers []Event, err error) {
	awaited, ended := map[Target]bool{}, false
	for _, t := range from {
		awaited[targetOf(t)] = true
	}
	err = h.await(ctx, c, func() bool {
		for _, m := range h.messages {
			switch e := eventIn(m); m.Op {
			case wire.Accepted, wire.Refused:
				if awaited[e.Target] {
					answers = append(answers, e)
				}
				delete(awaited, e.Target)
			case wire.Dropped:
				for _, t := range m.Targets {
					delete(awaited, targetOf(t))
				}
			case wire.Released:
				ended = true
			}
		}
		h.messages = nil
		return ended || len(awaited) == 0
	})
	if err == nil && len(awaited) > 0 {
		err = errors.New("the stream ended before all of its targets had answered")
	}
	return answers, err
}

// ChangeHID asks the previous hop to move the named stream to hid, or with 0 to
// any other, and returns the HID once it is agreed. No packet is lost. The agent
// must be one of the stream's routers or targets.
func (c *Client) ChangeHID(ctx context.Context, name string, hid uint16) (uint16, error) {
	reply, err := c.ask(ctx, &wire.Message{Op: wire.Rehid, Name: name, HID: hid})
	if err != nil {
		return 0, err
	}
	return reply.HID, nil
}
