package engine

import (
	"container/heap"
	"time"
)

type timer struct {
	at time.Duration
	// order breaks ties, so that timers fire in the order they were set.
	order uint64
	// index is the place in the heap, or -1 once fired or stopped.
	index int
	fire  func()
}

// after sets the timer in slot, stopping any that was there.
func (e *Engine) after(slot **timer, wait time.Duration, fire func()) {
	e.stop(slot)
	e.timers.count++
	*slot = &timer{at: e.now + wait, order: e.timers.count, fire: fire}
	heap.Push(&e.timers, *slot)
}

func (e *Engine) stop(slot **timer) {
	if (*slot).running() {
		heap.Remove(&e.timers, (*slot).index)
	}
	*slot = nil
}

func (t *timer) running() bool { return t != nil && t.index >= 0 }

type timerHeap struct {
	timers []*timer
	count  uint64
}

func (h *timerHeap) next() (time.Duration, bool) {
	if len(h.timers) == 0 {
		return 0, false
	}
	return h.timers[0].at, true
}

func (h *timerHeap) popDue(now time.Duration) *timer {
	if at, ok := h.next(); !ok || at > now {
		return nil
	}
	return heap.Pop(h).(*timer)
}

func (h *timerHeap) Len() int { return len(h.timers) }

func (h *timerHeap) Less(i, j int) bool {
	a, b := h.timers[i], h.timers[j]
	return a.at < b.at || a.at == b.at && a.order < b.order
}

func (h *timerHeap) Swap(i, j int) {
	h.timers[i], h.timers[j] = h.timers[j], h.timers[i]
	h.timers[i].index, h.timers[j].index = i, j
}

func (h *timerHeap) Push(t any) {
	t.(*timer).index = len(h.timers)
	h.timers = append(h.timers, t.(*timer))
}

func (h *timerHeap) Pop() any {
	last := len(h.timers) - 1
	t := h.timers[last]
	h.timers[last], h.timers, t.index = nil, h.timers[:last], -1
	return t
}
