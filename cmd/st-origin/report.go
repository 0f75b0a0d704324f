package main

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/status"
)

var dropCauses = map[string]string{
	"over_rate":    "were over the reserved rate",
	"no_path":      "came while no target could be reached",
	"too_big":      "were too big for a next hop",
	"send_failed":  "could not be sent on a link",
	"slow_program": "were not read in time by a target on this host",
}

func (t *transfer) summarize(final status.Stream, elapsed time.Duration) {
	t.screen.say("sent %d bytes in %s to %s in %.1f s", t.feed.Bytes(), phrase.Count(t.feed.Packets(), "packet"),
		phrase.Count(uint64(len(t.targets.accepted)), "target"), elapsed.Seconds())
	t.failed = t.feed.ReportLosses() || t.failed
	for _, cause := range slices.Sorted(maps.Keys(final.Drops)) {
		t.failed = true
		t.screen.say("the agent dropped %s that %s", phrase.Count(final.Drops[cause], "packet"), cmp.Or(dropCauses[cause], "were counted as "+cause))
	}
}

// showProgress keeps a line up to date on a terminal, and warns once of a live
// feed that exceeds its reservation.
func (t *transfer) showProgress(ctx context.Context, started time.Time) {
	ticker := time.NewTicker(250 * time.Millisecond)
	defer ticker.Stop()
	for warned := t.options.Paced; !warned || t.screen.terminal; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		now, err := t.stream.Status(ctx)
		if err != nil {
			return
		}
		if !warned && now.Drops["over_rate"] > 0 {
			warned = true
			t.screen.say("the feed is over the reserved rate of %v, and the excess is being dropped here, by agent %v: %s", now.Rate, now.Origin, t.overRateCure())
		}
		line := phrase.Bytes(now.Bytes)
		if total := t.input.Length(); total > 0 {
			line += fmt.Sprintf(" of %s (%d%%)", phrase.Bytes(total), 100*now.Bytes/total)
		}
		t.screen.progress(fmt.Sprintf("%s at %v", line, flowspec.Rate(float64(now.Bytes)*8/time.Since(started).Seconds())))
	}
}

// sizeLimit says what keeps the stream from carrying a datagram of size. An agent
// names its narrow hop only when it refuses a size that was stated.
func (t *transfer) sizeLimit(size int) string {
	if asked := t.options.Request; asked.MinSize == 0 {
		return "or raise --size, which sets that limit"
	}
	return fmt.Sprintf("or widen the path: --size %d names the hop that is too narrow", size)
}

func (t *transfer) overRateCure() string {
	if mean, size := t.feed.Bytes()/max(1, t.feed.Packets()), uint64(t.stream.Size()); mean < size*3/4 {
		return fmt.Sprintf("its datagrams average %d bytes, but headers were reserved for packets of %d, so lower --size, or raise --rate or --burst", mean, size)
	}
	return "raise --rate or --burst"
}
