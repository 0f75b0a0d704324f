package main

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/st2-net/st2/stagent/status"
)

const hostile = "a\x1b[2J\n\t\u009b\u202e\xffz"

func TestTextFromOtherHostsIsEscaped(t *testing.T) {
	steps := []status.TraceStep{{Via: &status.Hop{Link: hostile}, Drops: map[string]uint64{hostile: 1}, Fault: hostile}}
	var got strings.Builder
	if err := printTrace(escaping{&got}, steps); err != nil {
		t.Fatal(err)
	}
	if text := got.String(); strings.Count(text, `a\x1b[2J\n\t\u009b\u202e\xffz`) != 3 || strings.Count(text, "\n") != 3 {
		t.Errorf("got %q", text)
	}
	got.Reset()
	var back string
	if err := printJSON(&got, "\x1b\u009b", ""); err != nil || got.String() != `"\u001b\u009b"`+"\n" || json.Unmarshal([]byte(got.String()), &back) != nil {
		t.Errorf("got %q and %v", got.String(), err)
	}
}

func TestWatchingShowsWhatIsNew(t *testing.T) {
	earlier := []status.Stream{{Name: "a", Bytes: 1000, Packets: 1, Drops: map[string]uint64{"too_big": 2, "over_rate": 1}}}
	later := []status.Stream{
		{Name: "a", Bytes: 251_000, Packets: 251, Drops: map[string]uint64{"too_big": 2, "over_rate": 5}},
		{Name: "b", State: "draining"},
	}
	got := since(earlier, later, 2*time.Second)
	if len(got) != 1 || got[0].Carried != 1e6 || got[0].PacketRate != 125 || counts(got[0].NewDrops) != "over_rate=4" {
		t.Errorf("got %+v", got)
	}
}
