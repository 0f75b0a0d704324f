// Package timers is the timer queue of a state machine that is told the time.
package timers

import (
	"container/heap"
	"time"
)

// Timer is one pending call. A nil Timer is one that is not running.
type Timer struct {
	at time.Duration
	// order breaks ties, so that timers fire in the order they were set.
	order uint64
	// index is the place in the heap, or -1 once fired or stopped.
	index int
	fire  func()
}

// Running reports whether t has neither fired nor been stopped.
func (t *Timer) Running() bool { return t != nil && t.index >= 0 }

// Queue holds timers. The zero Queue is empty.
type Queue struct {
	pending byTime
	count   uint64
}

// Set puts a new timer in slot, and stops any that was there.
func (q *Queue) Set(slot **Timer, at time.Duration, fire func()) {
	q.Stop(slot)
	q.count++
	*slot = &Timer{at: at, order: q.count, fire: fire}
	heap.Push(&q.pending, *slot)
}

// Stop empties slot.
func (q *Queue) Stop(slot **Timer) {
	if (*slot).Running() {
		heap.Remove(&q.pending, (*slot).index)
	}
	*slot = nil
}

// Next is when the earliest timer is due.
func (q *Queue) Next() (at time.Duration, ok bool) {
	if len(q.pending) == 0 {
		return 0, false
	}
	return q.pending[0].at, true
}

// FireOne runs the earliest timer, or reports false if none is due by now.
func (q *Queue) FireOne(now time.Duration) bool {
	if at, ok := q.Next(); !ok || at > now {
		return false
	}
	heap.Pop(&q.pending).(*Timer).fire()
	return true
}

type byTime []*Timer

func (h byTime) Len() int { return len(h) }

func (h byTime) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].order < h[j].order
}

func (h byTime) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *byTime) Push(t any) {
	t.(*Timer).index = len(*h)
	*h = append(*h, t.(*Timer))
}

func (h *byTime) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h, t.index = nil, (*h)[:last], -1
	return t
}
