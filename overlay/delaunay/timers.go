package delaunay

import (
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
)

// timers are the protocol's intervals, at the pace of one heartbeat.
type timers struct {
	// fast is the heartbeat of a node that is not stable, and the pace of a Leader's requests.
	fast time.Duration
	// slow is the heartbeat of a stable node, and the pace of a server's pings.
	slow time.Duration
	// timeout is how long a silent neighbor or cache entry lasts. It also caps the
	// wait between requests, and ends the Leaving state.
	timeout time.Duration
}

func newTimers(h core.Heartbeat) timers {
	return timers{fast: h.Scale(250 * time.Millisecond), slow: h.Scale(2 * time.Second), timeout: h.Scale(10 * time.Second)}
}
