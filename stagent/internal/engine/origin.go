package engine

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// What a program at the origin can ask for (section 3.8.5).

// Opening describes a stream to open.
type Opening struct {
	Request  flowspec.Request
	NextPcol uint8
	SAP      string
	// Toward is where the stream will first go, which decides the address in its Name.
	Toward netip.Addr
	// Over, if set, names the link or overlay that every first hop must take.
	Over string
	// Options are the CONNECT's option bits, and Params its end-to-end parameters.
	Options uint8
	Params  []scmp.Param
	// Reverse, if set, asks for a stream back from each target (section 3.6.3).
	Reverse *flowspec.Request
	// Paced says that the program can wait, as one that sends a file can.
	Paced bool
	// Empty says that the stream will carry no data, so it reserves nothing.
	Empty bool
}

var errNoStream = errors.New("the stream is closed")

// Open creates a stream that has no targets yet.
func (e *Engine) Open(now time.Duration, o Opening) (StreamID, scmp.Name, error) {
	e.now = now
	if _, err := o.Request.Spec(); err != nil {
		return 0, scmp.Name{}, err
	}
	if err := checkEncoding(o.Params...); err != nil {
		return 0, scmp.Name{}, err
	}
	if o.Reverse != nil {
		if _, err := o.Reverse.Spec(); err != nil {
			return 0, scmp.Name{}, fmt.Errorf("the reverse stream: %w", err)
		}
	}
	if reached(e.streams.len(), e.Limits.Streams) {
		return 0, scmp.Name{}, fmt.Errorf("the agent has reached its max-streams of %d: close some, or raise it", e.Limits.Streams)
	}
	name, err := e.newName(o.Toward)
	if err != nil {
		return 0, name, err
	}
	s := e.newStream(name, scmp.Origin{NextPcol: o.NextPcol, Addr: name.Addr, SAP: o.SAP}, o.Options, o.Params)
	s.program = &o
	e.register(s)
	return s.id, name, nil
}

func (e *Engine) newName(toward netip.Addr) (scmp.Name, error) {
	if e.stopping {
		return scmp.Name{}, errors.New("the agent is stopping")
	}
	id, ok := e.nameIDs.next()
	if !ok {
		return scmp.Name{}, errors.New("the agent has no stream name left: close some streams")
	}
	return scmp.Name{ID: id, Addr: e.Network.Address(toward), Timestamp: e.Epoch + uint32(e.now/time.Second)}, nil
}

// checkEncoding catches what a program asks for that no message could carry.
func checkEncoding(params ...scmp.Param) error {
	_, err := (&scmp.Message{Op: scmp.Connect, Params: params}).AppendBinary(nil)
	return err
}

func (e *Engine) originStream(now time.Duration, id StreamID) (*stream, error) {
	e.now = now
	if s := e.streams.get(id); s != nil && s.program != nil && !s.ended {
		return s, nil
	}
	return nil, errNoStream
}

// Add asks for targets. Each is answered by TargetAccepted or TargetRefused.
// On an error none is added.
func (e *Engine) Add(now time.Duration, id StreamID, targets []scmp.Target) error {
	s, err := e.originStream(now, id)
	if err != nil {
		return err
	}
	if err := s.vetTargets(targets); err != nil {
		return err
	}
	if reached(s.targets.len()+len(targets)-1, e.Limits.Targets) {
		return fmt.Errorf("the stream would exceed the agent's max-targets of %d: drop some, or raise it", e.Limits.Targets)
	}
	request := s.program.Request
	spec, err := request.Spec()
	if err != nil {
		return err
	}
	if s.program.Empty {
		spec.DesPDURate, spec.LimitOnPDURate, spec.MinBytesXRate = 0, 0, 0
	}
	shared := &setup{detector: s.name.Addr, params: s.program.Params}
	for _, wire := range targets {
		t := e.addTarget(s, wire, spec, shared)
		t.request = &request
		if e.followRoute(t); s.program.Reverse != nil {
			t.reverse = &reverse{id: StreamID(e.newID()), target: t}
			t.reverse.spec, _ = s.program.Reverse.Spec()
		}
		e.agenda.unplaced = append(e.agenda.unplaced, t)
	}
	e.settle()
	return nil
}

func (s *stream) vetTargets(targets []scmp.Target) error {
	seen := map[targetKey]bool{}
	for _, t := range targets {
		if !isUnicast(t.Addr) && (!t.Addr.Is4() || !t.Addr.IsLoopback()) {
			return fmt.Errorf("%v cannot be a target: give the IPv4 address of one host", t.Addr)
		}
		if seen[keyOf(t)] || s.targets.get(keyOf(t)) != nil {
			return fmt.Errorf("%v: %v (%s)", t.Addr, scmp.DuplicateTarget, scmp.DuplicateTarget.Meaning())
		}
		if err := checkEncoding(scmp.TargetList{t}); err != nil {
			return fmt.Errorf("target %v: %w", t.Addr, err)
		}
		seen[keyOf(t)] = true
	}
	if s.options&scmp.OptPTP != 0 && s.targets.len()+len(targets) > 1 {
		return fmt.Errorf("%v (%s)", scmp.PTPError, scmp.PTPError.Meaning())
	}
	return nil
}

// Drop disconnects targets, passing userData to their programs. Targets that
// are not in the stream are ignored: they may have just left.
func (e *Engine) Drop(now time.Duration, id StreamID, targets []scmp.Target, userData []byte) error {
	return e.drop(now, id, targets, scmp.ApplDisconnect, userData)
}

// Expel is Drop against the program's will. The targets must not take what they have for the whole.
func (e *Engine) Expel(now time.Duration, id StreamID, targets []scmp.Target) error {
	return e.drop(now, id, targets, scmp.ApplAbort, []byte("dropped by the origin's operator"))
}

func (e *Engine) drop(now time.Duration, id StreamID, targets []scmp.Target, reason scmp.Reason, userData []byte) error {
	s, err := e.originStream(now, id)
	if err != nil {
		return err
	}
	params := userDataParams(userData)
	if err := checkEncoding(params...); err != nil {
		return err
	}
	e.disconnect(lookUp(&s.targets, targets), refusal{reason: reason, detector: s.name.Addr}.with(params))
	e.settle()
	return nil
}

// closePatience is how long a program waits to hear that its close arrived.
const closePatience = 3 * time.Second

// Close disconnects every target and ends the stream (section 3.4). It reports
// whether there was such a stream.
func (e *Engine) Close(now time.Duration, id StreamID, reason scmp.Reason) bool {
	s, err := e.originStream(now, id)
	if err != nil {
		return false
	}
	s.ended = true
	e.disconnect(s.targets.values(), refusal{reason: reason, detector: s.name.Addr})
	e.agenda.emptied.put(s.id, s)
	switch {
	case reason != scmp.ApplDisconnect:
	case s.farewells.len() == 0:
		e.reportClosed(s)
	default:
		e.after(&s.closeTimer, closePatience, func() { e.reportClosed(s) })
	}
	e.settle()
	return true
}

func (e *Engine) reportClosed(s *stream) {
	e.stop(&s.closeTimer)
	event := Event{Kind: Closed, Stream: s.id}
	for r := range s.farewells.all() {
		event.NextHop = r.link.neighbor.Addr
	}
	e.emit(event)
}

// Change gives the stream a new FlowSpec, and every target answers again. If
// only is given, the change is for those targets alone (section 3.3.4) and
// leaves the recovery time as it is, since that belongs to whole hops.
func (e *Engine) Change(now time.Duration, id StreamID, request flowspec.Request, only ...scmp.Target) error {
	s, err := e.originStream(now, id)
	if err != nil {
		return err
	}
	targets := s.targets.values()
	if len(only) > 0 {
		targets, request.Recovery = lookUp(&s.targets, only), s.program.Request.Recovery
	}
	spec, err := request.Spec()
	if err != nil {
		return err
	}
	if len(only) == 0 {
		s.program.Request = request
	}
	for _, t := range targets {
		keepsSize, found := t.request.Size == request.Size, t.spec.Size()
		if t.request, t.spec, t.answered = &request, spec, false; keepsSize {
			// Agents further on could meet their MTU only by lowering the rate.
			e.resize(t, found)
		}
	}
	for _, group := range groupBy(targets, func(t *target) flowspec.Spec { return t.spec }) {
		e.respecify(group, group[0].spec, &setup{detector: s.name.Addr})
	}
	e.settle()
	return nil
}

// Restate changes the request for the targets that are added from now on. Its
// recovery time must be the stream's.
func (e *Engine) Restate(id StreamID, request flowspec.Request) {
	if s, err := e.originStream(e.now, id); err == nil {
		s.program.Request = request
	}
}

func userDataParams(data []byte) []scmp.Param {
	if len(data) == 0 {
		return nil
	}
	return []scmp.Param{scmp.UserData(data)}
}
