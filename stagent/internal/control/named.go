package control

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/wire"
)

// What an operator can do to a stream that another program holds, knowing its Name.

// rehidPatience outlasts the retries of a HID-CHANGE-REQUEST.
const rehidPatience = 5 * time.Second

const maxRefused = 4096

func passages(e *engine.Engine, text string) (scmp.Name, []engine.StreamID, error) {
	name, err := scmp.ParseName(text)
	ids := e.Named(name)
	if err == nil && len(ids) == 0 {
		err = fmt.Errorf("the agent has no stream %v: stctl streams lists those that it has", name)
	}
	return name, ids, err
}

// ends are the programs on this host that hold a stream. Where the origin is
// among them, the targets do not count: it need not be asked.
type ends struct {
	origin  *origin
	targets []engine.Handle
	request flowspec.Request
}

func (s *Server) endsOf(e *engine.Engine, text string) (found ends, err error) {
	name, ids, err := passages(e, text)
	if err != nil {
		return found, err
	}
	for _, id := range ids {
		if o := s.origins[id]; o != nil {
			return ends{origin: o, request: o.request}, nil
		}
	}
	for _, handle := range slices.Sorted(maps.Keys(s.receivers)) {
		if a := s.receivers[handle]; a.name == name {
			found.targets, found.request = append(found.targets, handle), requestFor(a.spec)
		}
	}
	if found.targets == nil {
		err = fmt.Errorf("no program here holds stream %v: change it at its origin, or ask at a target; an export changes by a reload", name)
	}
	return found, err
}

// serveAdjust says what a stream asks for, and then takes changes to that.
func (s *Server) serveAdjust(c *conn, adjust *wire.Message) {
	var held ends
	var err error
	s.agent.Do(func(e *engine.Engine, _ time.Duration) { held, err = s.endsOf(e, adjust.Name) })
	if err != nil {
		c.reply(err)
		return
	}
	c.replyWith(&wire.Message{Request: &held.request, AtOrigin: held.origin != nil}, nil)
	s.requests(c, func(e *engine.Engine, now time.Duration, m *wire.Message) {
		switch {
		case (m.Op == wire.Add || m.Op == wire.Drop) && held.origin == nil:
			c.reply(errors.New("only the origin's agent can add or drop targets: ask there"))
		case m.Op == wire.Add:
			held.origin.watchers[c] = true
			c.replyWith(&wire.Message{Targets: m.Targets}, held.origin.addForOperator(e, now, m))
		case m.Op == wire.Drop:
			c.reply(held.origin.dropForOperator(e, now, m))
		case m.Op != wire.Change:
			c.reply(unknownRequest(m))
		case held.origin != nil:
			answering, err := held.origin.change(e, now, m)
			held.origin.watchers[c] = true
			c.replyWith(&wire.Message{Targets: answering}, err)
		case len(m.Targets) > 0:
			c.reply(errors.New("only the origin's agent can change chosen targets: ask there, or name none"))
		default:
			var errs []error
			for _, handle := range held.targets {
				errs = append(errs, receiverRequest(e, now, handle, m))
			}
			c.reply(errors.Join(errs...))
		}
	})
	if held.origin != nil {
		s.agent.Do(func(*engine.Engine, time.Duration) { delete(held.origin.watchers, c) })
	}
}

// addForOperator tells the program of its new targets, ahead of their answers.
func (o *origin) addForOperator(e *engine.Engine, now time.Duration, m *wire.Message) error {
	if err := addTargets(e, now, o.id, m); err != nil {
		return err
	}
	o.tellEach(wire.Added, m.Targets)
	return nil
}

func (o *origin) dropForOperator(e *engine.Engine, now time.Duration, m *wire.Message) error {
	present := slices.DeleteFunc(slices.Clone(m.Targets), func(t wire.Target) bool { return o.refused[netip.AddrPortFrom(t.Address, t.SAP)] })
	_, err := o.selected(e, present)
	if err == nil {
		err = e.Expel(now, o.id, targetsIn(m))
	}
	if err == nil {
		for _, t := range m.Targets {
			delete(o.refused, netip.AddrPortFrom(t.Address, t.SAP))
		}
		o.tellEach(wire.Dropped, m.Targets)
		o.tellWatchers(&wire.Message{Op: wire.Dropped, Targets: m.Targets})
	}
	return err
}

func (o *origin) noteRefusal(event engine.Event) {
	if event.Kind != engine.TargetRefused {
		return
	}
	// Those that are still being asked for are soon back.
	if len(o.refused) >= maxRefused {
		clear(o.refused)
	}
	o.refused[netip.AddrPortFrom(event.Target.Addr, engine.SAPNumber(event.Target.SAP))] = true
}

func (o *origin) tellEach(op string, targets []wire.Target) {
	for _, t := range targets {
		o.send(&wire.Message{Op: op, Targets: []wire.Target{{Address: t.Address, SAP: t.SAP}}})
	}
}

// rehid asks the previous hop for another HID, and returns it once it is agreed.
func (s *Server) rehid(c *conn, m *wire.Message) (hid uint16, err error) {
	var id engine.StreamID
	var old uint16
	s.agent.Do(func(e *engine.Engine, now time.Duration) {
		var ids []engine.StreamID
		if _, ids, err = passages(e, m.Name); err == nil {
			// A source route can lead back through the origin, whose own passage is first.
			id = ids[len(ids)-1]
			old, err = arrivingHID(e, id), e.RequestHID(now, id, m.HID)
		}
	})
	if err != nil {
		return 0, err
	}
	for deadline := time.Now().Add(rehidPatience); time.Now().Before(deadline) && s.pause(c, 10*time.Millisecond); {
		s.agent.Do(func(e *engine.Engine, _ time.Duration) { hid = arrivingHID(e, id) })
		if hid == 0 {
			return 0, errors.New("the stream ended before its HID changed")
		} else if hid != old {
			return hid, nil
		}
	}
	return 0, fmt.Errorf("the previous hop has kept the stream on HID %d: it refused, or did not answer", old)
}

func arrivingHID(e *engine.Engine, id engine.StreamID) uint16 {
	if stream, _ := e.Stream(id); stream.PreviousHop != nil {
		return stream.PreviousHop.HID
	}
	return 0
}
