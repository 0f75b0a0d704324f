package control

import (
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/stagent/status"
)

func TestAHopIsBlamedOnlyForPacketsThatNeverArrive(t *testing.T) {
	walk := func(sent, got uint64) []status.TraceStep {
		return []status.TraceStep{{State: "answered", Via: &status.Hop{Packets: sent}, Packets: got}}
	}
	for name, c := range map[string]struct {
		first, second, last []status.TraceStep
		fault               string
	}{
		"flowing":         {walk(10, 10), walk(110, 108), walk(110, 110), ""},
		"idle":            {walk(10, 9), walk(10, 9), walk(10, 9), ""},
		"a burst between": {walk(10, 10), walk(110, 10), walk(110, 110), ""},
		"blocked":         {walk(10, 10), walk(110, 10), walk(120, 10), "none of the 100 packets"},
		"slow, blocked":   {walk(50, 0), walk(51, 0), walk(51, 0), "none of the 51 packets"},
	} {
		steps := compare(c.first, c.second, time.Second)
		if acquit(steps, c.last); !strings.HasPrefix(steps[0].Fault, c.fault) || (c.fault == "") != (steps[0].Fault == "") {
			t.Errorf("%s: got %q", name, steps[0].Fault)
		}
	}
}

func TestLooseEndsAreFaults(t *testing.T) {
	steps := compare(nil, []status.TraceStep{{State: "answered", UnknownHops: 2}, {State: "answered", Targets: []status.Target{{State: "pending"}}}}, 0)
	if !strings.Contains(steps[0].Fault, "2 of its next hops") || !strings.Contains(steps[1].Fault, "waits here") {
		t.Errorf("got %+v", steps)
	}
}
