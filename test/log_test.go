package test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/client"
)

func startLoggingJSON(h *host, flags string) {
	h.Agent = h.Run("st-agent", strings.Fields("--log-format json "+flags)...)
	h.Agent.Await(`"msg":"ready"`)
}

// story gives the lines about a stream, each as its message, target and reason.
func (b *bed) story(h *host, stream string) (lines []string) {
	for line := range strings.Lines(h.Agent.Output()) {
		var record struct{ Msg, Stream, Target, Reason string }
		if b.Must(json.Unmarshal([]byte(line), &record)); record.Stream == stream {
			lines = append(lines, strings.TrimSpace(record.Msg+" "+record.Target+" "+record.Reason))
		}
	}
	return lines
}

func TestTheLogHasALineForEachChangeAndNoneForPackets(t *testing.T) {
	t.Parallel()
	b := newBed(t)
	origin, target := b.Host("O"), b.Host("T")
	bridge := b.WireThroughSwitch(1, origin, target)
	b.Wire(2, b.Host("R"), target)
	b.Wire(3, origin, b.Host("R"))
	origin.Via("10.0.3.2", 10, "10.0.1.0/24")
	b.Host("R").Via("10.0.2.2", 0, "10.0.1.0/24")
	for _, h := range []*host{origin, b.Host("R"), target} {
		startLoggingJSON(h, "--link to-*")
	}
	viewer := target.Viewer(6000)
	target.StartTarget("--sap", "7", "udp://127.0.0.1:6000")
	sender := origin.Run("st-origin", "--to", "10.0.1.2:7", "--rate", "4M", "udp://127.0.0.1:5000")
	name, feed := b.awaitStream(origin, 1).Name, origin.Feed(5000)
	viewer.AwaitFlow(feed)
	b.Must(bridge.SetUp("to-O", false))
	origin.Agent.Await(`"msg":"target repaired"`)
	viewer.AwaitFlow(feed)
	feed.Stop()
	b.Must(sender.Signal(syscall.SIGINT))
	origin.Agent.Await(`"msg":"stream ended"`)
	want := []string{
		"stream opened", "target accepted 10.0.1.2:7", "target interrupted 10.0.1.2:7 IntfcFailure", "target repaired 10.0.1.2:7",
		"target disconnected 10.0.1.2:7 ApplDisconnect", "stream ended",
	}
	if got := b.story(origin, name); !slices.Equal(got, want) {
		t.Errorf("the origin logged %q", got)
	}
	origin.Agent.Await(`"level":"WARN","msg":"link down","link":"to-T"`)
	for _, message := range []string{"accepted", "repaired", "disconnected"} {
		target.Agent.Await(fmt.Sprintf(`"msg":"target %s","stream":%q,"target":"10.0.1.2:7"`, message, name))
	}
	origin.Run("st-origin", "--to", "10.0.2.2:8", "--to", "10.0.3.2:8", "--rate", "1M", "-").Expect(1)
	for _, h := range []*host{origin, b.Host("R")} {
		h.Agent.Await(`"target":"10.0.3.2:8","reason":"SAPUnknown","detector":"10.0.3.2"`)
	}
}

func TestAFloodOfStreamsIsCountedUnlessDebugging(t *testing.T) {
	t.Parallel()
	const streams = 130
	for level, want := range map[string]int{"debug": streams, "info": 100, "warn": 0} {
		b := newBed(t)
		h := b.Host("A")
		h.Agent = h.Run("st-agent", "--log-level", level)
		b.Eventually("the agent answers", func() bool {
			_, err := h.Streams(b.ctx)
			return err == nil
		})
		for range streams {
			must(h.Open(b.ctx, client.Options{Request: flowspec.Request{Rate: 64_000, Size: 160}})).Abort()
		}
		h.Agent.Stop(syscall.SIGTERM, 0)
		log := h.Agent.Output()
		if strings.Count(log, `msg="stream opened"`) != want || strings.Contains(log, `message="stream opened" count=30`) != (level == "info") {
			t.Errorf("at level %s it logged:\n%s", level, log)
		}
	}
}

func TestAnOverlaysStateIsLoggedAndBadLogFlagsAreExplained(t *testing.T) {
	t.Parallel()
	s := newLANSwarm(t, "hypercube", 2).start()
	s.members[0].Agent.Await("neighbors=1")
	s.members[0].Agent.Await(`msg="overlay changed" overlay=tv state=stable`)
	s.server.Run("st-agent", "--log-level", "loud").Expect(2, "--log-level", "debug")
	s.server.Run("st-agent", "--log-format", "xml").Expect(2, "--log-format", "json")
}
