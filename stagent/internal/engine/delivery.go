package engine

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
)

// What happens at a target (sections 3.1.6, 3.3.3 and 3.7.2).

const (
	// answerTimeout is how long a program may think. It is short of ToEnd2End,
	// so that the origin hears a refusal and not silence.
	answerTimeout = 4 * time.Second
	// holdTime, added to RecoveryTimeout, is how long a target waits for a
	// repair. It outlasts the hold-down of a router that restarts.
	holdTime = 15 * time.Second
)

// SAP is where a program listens.
type SAP struct {
	NextPcol uint8
	SAP      string
}

// Handle is a program's hold on a stream that it receives. It lasts through repairs.
type Handle uint64

// Answer is how a program accepts a stream.
type Answer struct {
	UserData []byte
	// Timestamps is the TSR value; 0 allows them.
	Timestamps uint8
	// MaxRate, if set, lowers the rate that is accepted (section 3.1.6).
	MaxRate flowspec.Rate
	// Pays agrees to RevChrg (section 3.6.5).
	Pays bool
	// Paced is as in Opening, for a reverse stream.
	Paced bool
}

// delivery is a target on this host.
type delivery struct {
	handle Handle
	key    globalKey
	// stream is nil while it is suspended; target is nil while it drains too.
	stream      *stream
	target      *target
	spec        flowspec.Spec
	answer      Answer
	timer       *timer
	reverseName scmp.Name

	accepted, resumed bool
}

func (t *target) sapOf() SAP { return SAP{t.stream.origin.NextPcol, t.sap} }

// Listen has streams to sap offered. It reports false if they already are.
func (e *Engine) Listen(sap SAP) bool {
	taken := e.listeners[sap]
	e.listeners[sap] = true
	return !taken
}

// Unlisten stops new offers. Streams already offered are not affected.
func (e *Engine) Unlisten(sap SAP) { delete(e.listeners, sap) }

// expects reports whether a program here would be told of t.
func (e *Engine) expects(t *target) bool {
	return e.listeners[t.sapOf()] || e.suspended[t.globalKey()] != nil
}

// offer puts a local target to its program, or gives it back to the program
// that was waiting for the repair.
func (e *Engine) offer(t *target) {
	s, key := t.stream, t.globalKey()
	if !e.expects(t) {
		e.refuse(t, t.localRefusal(scmp.SAPUnknown, nil))
		return
	}
	d := e.suspended[key]
	if delete(e.suspended, key); d == nil {
		d = &delivery{handle: Handle(e.newID()), key: key}
		e.deliveries[d.handle] = d
	}
	d.stream, d.target, d.spec, t.delivery = s, t, t.spec, d
	s.deliveries.put(d.handle, d)
	event := Event{
		Kind: Offered, Stream: s.id, Handle: d.handle, Name: s.name, Origin: s.origin,
		Target: t.name(), Spec: t.spec, Options: s.options, Params: t.setup.params,
	}
	if t.reverse != nil {
		event.Params = slices.Concat(event.Params, t.reverse.connectParams())
	}
	if d.accepted {
		event.Kind, d.resumed = Resumed, true
		e.acceptDelivery(d)
	} else {
		e.after(&d.timer, answerTimeout, func() {
			e.sever([]*target{t}, t.localRefusal(scmp.AccessDenied, nil))
		})
	}
	e.emit(event)
}

func (t *target) localRefusal(reason scmp.Reason, userData []byte) refusal {
	return refusal{reason: reason, detector: t.addr}.with(t.answerParams(userData))
}

// answerParams are the end-to-end parameters of a local target's answer (R17).
func (t *target) answerParams(userData []byte) []scmp.Param {
	return append(paramsOf[scmp.RecordRoute](t.setup.params), userDataParams(userData)...)
}

var errWithdrawn = errors.New("the stream is no longer on offer")

// Accept takes an offered stream.
func (e *Engine) Accept(now time.Duration, handle Handle, answer Answer) error {
	e.now = now
	d := e.deliveries[handle]
	if d == nil || d.target == nil || d.accepted {
		return errWithdrawn
	}
	if err := checkEncoding(userDataParams(answer.UserData)...); err != nil {
		return err
	}
	switch proposal := d.stream.options & scmp.OptTimestamps; {
	case answer.Timestamps == timestampsAlways && proposal < timestampsAlways:
		return errors.New("timestamps are required, but the origin does not offer them")
	case answer.Timestamps == timestampsNever && proposal == timestampsAlways:
		return errors.New("timestamps are forbidden, but the origin always sends them")
	}
	if _, ok := answer.lower(d.spec); !ok {
		return fmt.Errorf("%v is less than the origin will settle for: take more, or refuse the stream", answer.MaxRate)
	}
	d.accepted, d.answer = true, answer
	e.acceptDelivery(d)
	e.settle()
	return nil
}

// lower holds spec to MaxRate. If its limits forbid that, it stays as it is.
func (a Answer) lower(spec flowspec.Spec) (flowspec.Spec, bool) {
	if a.MaxRate == 0 {
		return spec, true
	}
	if lowered, ok := spec.Across(flowspec.Hop{MaxPayload: spec.Size(), Available: a.MaxRate}); ok {
		return lowered, true
	}
	return spec, false
}

func (e *Engine) acceptDelivery(d *delivery) {
	t := d.target
	spec, _ := d.answer.lower(d.spec)
	e.stop(&d.timer)
	e.changed(d.stream)
	a := &acceptance{spec: spec, options: cmp.Or(d.answer.Timestamps, timestampsOptional), detector: t.addr}
	if a.params = append(t.answerParams(d.answer.UserData), e.reverseAcceptParams(d)...); !d.answer.Pays {
		a.spec = a.spec.WithoutReverseCharge()
	}
	e.accepted(t, a)
}

// changeDelivery agrees to a CHANGE. A program that does not like it can leave.
func (e *Engine) changeDelivery(d *delivery, params []scmp.Param) {
	if d.spec = d.target.spec; d.accepted {
		e.emit(Event{Kind: Changed, Handle: d.handle, Spec: d.spec, Params: paramsOf[scmp.UserData](params)})
		e.acceptDelivery(d)
	}
}

// Leave refuses an offered stream or leaves an accepted one. No event follows.
func (e *Engine) Leave(now time.Duration, handle Handle, reason scmp.Reason, userData []byte) {
	e.now = now
	d := e.deliveries[handle]
	if d == nil {
		return
	}
	t := d.target
	e.forgetDelivery(d)
	if t != nil {
		e.refuse(t, t.localRefusal(reason, userData[:min(len(userData), scmp.MaxUserData)]))
	}
	e.settle()
}

// RequestChange asks the origin for another FlowSpec (section 4.2.3.3).
func (e *Engine) RequestChange(now time.Duration, handle Handle, request flowspec.Request) error {
	e.now = now
	d := e.deliveries[handle]
	if d == nil || d.target == nil {
		return errors.New("the stream is not connected")
	}
	spec, err := request.Spec()
	if err != nil {
		return err
	}
	m := scmp.Message{Op: scmp.ChangeRequest, Detector: d.target.addr, Params: []scmp.Param{scmp.FlowSpec{Spec: spec}}}
	e.tellUpstream([]*target{d.target}, m)
	return nil
}

// endDelivery handles a DISCONNECT for a local target.
func (e *Engine) endDelivery(d *delivery, why refusal) {
	event := Event{Kind: Disconnected, Handle: d.handle, Reason: why.reason, Detector: cmp.Or(why.detector, d.key.addr), Params: why.params()}
	release := func() {
		e.forgetDelivery(d)
		e.emit(Event{Kind: Released, Handle: d.handle})
	}
	// An agent in the middle of a repair does not know that it is one.
	failedRepair := d.resumed && (why.reason == scmp.RetransTimeout || why.reason == scmp.AcceptTimeout)
	switch {
	case d.accepted && (interrupts(why.reason) || failedRepair) && !e.stopping && e.suspended[d.key] == nil:
		e.unhook(d)
		e.suspended[d.key] = d
		suspended := event
		suspended.Kind = Suspended
		e.noteInterrupted(d.key, why)
		e.emit(suspended)
		e.after(&d.timer, d.spec.Recovery()+holdTime, func() {
			e.noteDisconnected(d.key, why)
			e.emit(event)
			release()
		})
	case d.accepted && why.reason == scmp.ApplDisconnect:
		d.target.delivery, d.target = nil, nil
		e.noteDisconnected(d.key, why)
		e.emit(event)
		e.after(&d.timer, drainTime, release)
	default:
		e.noteDisconnected(d.key, why)
		e.emit(event)
		release()
	}
}

// unhook stops the data to d.
func (e *Engine) unhook(d *delivery) {
	if t := d.target; t != nil {
		t.delivery, t.acceptance = nil, nil
	}
	if s := d.stream; s != nil {
		s.deliveries.remove(d.handle)
		e.changed(s)
		e.agenda.emptied.put(s.id, s)
	}
	d.stream, d.target = nil, nil
}

func (e *Engine) forgetDelivery(d *delivery) {
	e.unhook(d)
	e.stop(&d.timer)
	delete(e.deliveries, d.handle)
	if e.suspended[d.key] == d {
		delete(e.suspended, d.key)
	}
}
