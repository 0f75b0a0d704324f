// Package simclock is the clock of a simulation: time passes only from one
// scheduled event to the next, so hours take milliseconds and runs repeat exactly.
package simclock

import "time"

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
	c.events.push(event{c.now + max(0, wait), c.count, run})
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
		next := c.events.pop()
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

func (e *event) before(other *event) bool {
	return e.at < other.at || e.at == other.at && e.order < other.order
}

// queue is a binary heap. container/heap would allocate twice for each event.
type queue []event

func (q *queue) push(e event) {
	*q = append(*q, e)
	h, at := *q, len(*q)-1
	for ; at > 0 && e.before(&h[(at-1)/2]); at = (at - 1) / 2 {
		h[at] = h[(at-1)/2]
	}
	h[at] = e
}

func (q *queue) pop() event {
	h, size, at := *q, len(*q)-1, 0
	first, last := h[0], h[size]
	for child := 1; child < size; at, child = child, 2*child+1 {
		if child+1 < size && h[child+1].before(&h[child]) {
			child++
		}
		if !h[child].before(&last) {
			break
		}
		h[at] = h[child]
	}
	h[at] = last
	h[size], *q = event{}, h[:size]
	return first
}
