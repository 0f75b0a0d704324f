package stagent

import (
	"time"

	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/metrics"
)

// bygone is what the streams that have ended leave to the metrics.
type bygone struct {
	streams uint64
	traffic forward.Totals
}

func (b *bygone) add(s *installed) {
	if b.traffic.Add(&s.Stream); s.flow.ReverseOf == 0 {
		b.streams++
	}
}

// snapshot may be called from any goroutine. It returns nil once the loop has stopped.
func (l *loop) snapshot() *metrics.Snapshot {
	var s metrics.Snapshot
	c := call{done: make(chan struct{}), work: func(e *engine.Engine, now time.Duration) {
		s.Groups, s.Links, s.Overlays, s.Neighbors = l.Groups(), l.Links(), l.Overlays(), e.Neighbors(now)
		s.Streams, s.Targets = e.Census()
		s.Ended, s.Traffic = l.bygone.streams, l.bygone.traffic
		for _, stream := range l.streams {
			s.Traffic.Add(&stream.Stream)
		}
	}}
	select {
	case l.calls <- c:
		<-c.done
		return &s
	case <-l.stopped:
		return nil
	}
}
