package engine

import (
	"time"

	"github.com/st2-net/st2/scmp"
)

// withdrawnKey remembers a DISCONNECT, in case it overtook the CONNECT that it
// cancels. The zero targetKey stands for the whole stream.
type withdrawnKey struct {
	uplinkKey
	name scmp.Name
	targetKey
}

func (in *inbound) withdrawnKey(target targetKey) withdrawnKey {
	return withdrawnKey{uplinkKey{in.from.Via, in.SVLId}, in.name, target}
}

func (e *Engine) wasWithdrawn(in *inbound, t scmp.Target) bool {
	for _, key := range [...]targetKey{{}, keyOf(t)} {
		if ref, ok := e.withdrawn.get(e.now, in.withdrawnKey(key)); ok && older(in.Reference, ref) {
			return true
		}
	}
	return false
}

func (e *Engine) noteWithdrawn(in *inbound, target targetKey) {
	key := in.withdrawnKey(target)
	if ref, ok := e.withdrawn.get(e.now, key); !ok || older(ref, in.Reference) {
		e.withdrawn.put(e.now, key, in.Reference)
	}
}

// onDisconnect handles a DISCONNECT (sections 3.3.2 and 3.4).
func (e *Engine) onDisconnect(in *inbound) {
	v := e.findLink(in)
	e.ack(in, v)
	if in.Options&scmp.OptGlobal != 0 {
		e.noteWithdrawn(in, targetKey{})
	}
	for _, t := range in.Targets() {
		e.noteWithdrawn(in, keyOf(t))
	}
	if v == nil || v.hop != nil {
		return
	}
	targets := e.named(v.stream, in)
	for _, t := range targets {
		if t.hop != nil && t.acceptance == nil {
			e.chased.put(e.now, t.globalKey(), struct{}{})
		}
	}
	e.disconnect(targets, refusalIn(in.Message))
}

// chaseDelay is how long a new target waits before it is routed. Loops are found
// by the state that a CONNECT leaves, so one with a DISCONNECT close behind it
// would circle for ever. If it may be that one, the wait lets the other gain.
func (e *Engine) chaseDelay(t *target) time.Duration {
	if _, chased := e.chased.get(e.now, t.globalKey()); chased {
		return minRetryPeriod
	}
	return 0
}

func (e *Engine) disconnect(targets []*target, why refusal) {
	e.release(targets, why)
	for _, t := range targets {
		// A target on this host has had its line.
		if t.stream.program != nil && !e.Network.IsLocal(t.addr) {
			e.noteDisconnected(t.globalKey(), why)
		}
		e.remove(t)
	}
}

// release takes targets off their hops and deliveries, and tells those why.
func (e *Engine) release(targets []*target, why refusal) {
	for _, group := range groupBy(targets, func(t *target) *hop { return t.hop }) {
		if h := group[0].hop; h != nil {
			e.sendDisconnects(h, group, why)
			// At the origin no data is still on its way in.
			e.detachAll(group, why.reason == scmp.ApplDisconnect && h.stream.up != nil)
			continue
		}
		for _, t := range group {
			if t.delivery != nil {
				e.endDelivery(t.delivery, why)
			}
		}
	}
}

func (e *Engine) sendDisconnects(h *hop, targets []*target, why refusal) {
	m := scmp.Message{Op: scmp.Disconnect, Reason: why.reason, Detector: why.detector, Params: paramsOf[scmp.UserData](why.params())}
	split(m, namesOf(targets), h.vlink, func(m *scmp.Message, _, _ int) {
		r := e.request(h.vlink, m, nil)
		if s := h.stream; s.program != nil && why.reason == scmp.ApplDisconnect {
			s.farewells.put(r, r)
			r.then = func(*scmp.Message) {
				if s.farewells.remove(r); s.farewells.len() == 0 && s.closeTimer.Running() {
					e.reportClosed(s)
				}
			}
		}
	})
}
