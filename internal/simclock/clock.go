// Package simclock is the clock of a simulation: time passes only from one
// scheduled event to the next, so hours take milliseconds and runs repeat exactly.
package simclock

import (
	"container/heap"
	"time"
)

// Clock runs events in order of time, and those of one time in the order they
// were scheduled. The zero Clock reads 0.
type Clock struct {
	now    time.Duration
	events queue
	count  uint64
}

// Now is the time since the simulation began.
func (c *Clock) Now() time.Duration { return c.now }

// After schedules run for when wait has passed.
func (c *Clock) After(wait time.Duration, run func()) {
	c.count++
	heap.Push(&c.events, event{c.now + max(0, wait), c.count, run})
}

// Run lets d pass.
func (c *Clock) Run(d time.Duration) { c.RunUntil(d, func() bool { return false }) }

// RunUntil stops as soon as done holds, or reports false once limit has passed.
func (c *Clock) RunUntil(limit time.Duration, done func() bool) bool {
	end := c.now + limit
	for !done() {
		if len(c.events) == 0 || c.events[0].at > end {
			c.now = end
			return false
		}
		next := heap.Pop(&c.events).(event)
		c.now = next.at
		next.run()
	}
	return true
}

type event struct {
	at    time.Duration
	order uint64
	run   func()
}

type queue []event

func (q queue) Len() int      { return len(q) }
func (q queue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *queue) Push(e any)   { *q = append(*q, e.(event)) }

func (q queue) Less(i, j int) bool {
	return q[i].at < q[j].at || q[i].at == q[j].at && q[i].order < q[j].order
}

func (q *queue) Pop() any {
	last := (*q)[len(*q)-1]
	(*q)[len(*q)-1] = event{}
	*q = (*q)[:len(*q)-1]
	return last
}
