package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/cmd/internal/endpoint"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/client"
	"github.com/st2-net/st2/stagent/status"
)

// describe gives a target's answer, and what can be done about a refusal.
func describe(e client.Event, asked flowspec.Request, hadAccepted bool) string {
	text := e.String()
	if e.Kind == client.Refused && hadAccepted {
		verb := map[bool]string{true: "left", false: "lost"}[e.Reason == scmp.ApplDisconnect]
		text = verb + strings.TrimPrefix(text, string(client.Refused))
	}
	if len(e.UserData) > 0 {
		text += fmt.Sprintf(", saying %q", e.UserData)
	}
	if e.Kind != client.Refused && e.Spec.BestEffort() {
		return text + " (unreserved where it crosses plain IP)"
	}
	if cure := advice(e, asked); cure != "" {
		return text + ": " + cure
	}
	return text
}

func advice(e client.Event, asked flowspec.Request) string {
	switch {
	case e.Kind != client.Refused:
	case e.Reason == scmp.SAPUnknown:
		return fmt.Sprintf("run st-target --sap %d there", e.Target.SAP)
	case e.Reason == scmp.NoRouteToDest:
		return "give it a route through one of its --link interfaces, or a --peer"
	case e.Reason == scmp.RetransTimeout && e.NextHop.IsValid():
		return fmt.Sprintf("its next hop %v is silent; start st-agent there, or if that is a plain IP router, "+
			"give the agents on either side of it each other's address with --peer", e.NextHop)
	case e.Reason == scmp.CantGetResrc && e.Spec.Version != 0 && asked.MinSize == 0 && e.Spec.Size() < asked.Size:
		return fmt.Sprintf("its hop to %v carries packets of at most %d bytes; lower --size or leave it out", e.NextHop, e.Spec.Size())
	case e.Reason == scmp.CantGetResrc && e.Spec.Version != 0:
		return fmt.Sprintf("its hop to %v has room for %v; lower --rate, or allow less with --min-rate", e.NextHop, e.Spec.Rate())
	case e.NextHop.IsValid():
		return fmt.Sprintf("at its next hop %v", e.NextHop)
	}
	return ""
}

var dropCauses = map[string]string{
	"over_rate":    "were over the reserved rate",
	"no_path":      "came while no target could be reached",
	"too_big":      "were too big for a next hop",
	"send_failed":  "could not be sent on a link",
	"slow_program": "were not read in time by a target on this host",
}

func (t *transfer) summarize(final status.Stream, elapsed time.Duration) {
	t.screen.say("sent %d bytes in %s to %s in %.1f s", t.bytes.Load(), count(t.packets.Load(), "packet"),
		count(uint64(len(t.targets.accepted)), "target"), elapsed.Seconds())
	if n := t.tooBig.Load(); n > 0 {
		t.failed = true
		t.screen.say("dropped %s too big for the stream", count(n, "datagram"))
	}
	if t.unread > 0 {
		t.failed = true
		t.screen.say("lost %s that came faster than they could be read", count(t.unread, "datagram"))
	}
	for _, cause := range slices.Sorted(maps.Keys(final.Drops)) {
		t.failed = true
		t.screen.say("the agent dropped %s that %s", count(final.Drops[cause], "packet"), cmp.Or(dropCauses[cause], "were counted as "+cause))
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
			t.screen.say("the feed is over the reserved rate of %v, and the excess is being dropped: %s", now.Rate, t.overRateCure())
		}
		line := endpoint.Bytes(now.Bytes)
		if total := t.input.length(); total > 0 {
			line += fmt.Sprintf(" of %s (%d%%)", endpoint.Bytes(total), 100*now.Bytes/total)
		}
		t.screen.progress(fmt.Sprintf("%s at %v", line, flowspec.Rate(float64(now.Bytes)*8/time.Since(started).Seconds())))
	}
}

func (t *transfer) overRateCure() string {
	if mean, size := t.bytes.Load()/max(1, t.packets.Load()), uint64(t.stream.Size()); mean < size*3/4 {
		return fmt.Sprintf("its datagrams average %d bytes, but headers were reserved for packets of %d, so lower --size, or raise --rate or --burst", mean, size)
	}
	return "raise --rate or --burst"
}

// screen prints messages above a progress line, which only a terminal gets.
type screen struct {
	mu       sync.Mutex
	out      io.Writer
	terminal bool
	showing  bool
}

const eraseLine = "\r\x1b[K"

func newScreen(out io.Writer) *screen {
	s := &screen{out: out}
	if file, ok := out.(*os.File); ok {
		_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
		s.terminal = err == nil
	}
	return s
}

func (s *screen) say(format string, args ...any) { s.write(fmt.Sprintf(format+"\n", args...), false) }

func (s *screen) progress(line string) {
	if s.terminal {
		s.write(line, true)
	}
}

func (s *screen) clearProgress() { s.write("", false) }

func (s *screen) write(text string, isProgress bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.showing {
		text = eraseLine + text
	}
	s.showing = isProgress
	_, _ = io.WriteString(s.out, text)
}
