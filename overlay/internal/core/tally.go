package core

import (
	"maps"

	"github.com/st2-net/st2/overlay"
)

// Reason is why a packet was dropped. Reasons are constants, which bounds their number.
type Reason string

// These reasons apply to every overlay.
const (
	Malformed    Reason = "malformed"
	OtherOverlay Reason = "other overlay"
	NoRoute      Reason = "no route"
	HopLimit     Reason = "hop limit"
	NotRead      Reason = "not read in time"
	NotSent      Reason = "send failed"
)

// Tally keeps a machine's counters.
type Tally struct{ overlay.Counters }

// Drop counts one dropped packet.
func (t *Tally) Drop(why Reason) {
	if t.Dropped == nil {
		t.Dropped = map[string]uint64{}
	}
	t.Dropped[string(why)]++
}

// Snapshot copies the counters.
func (t *Tally) Snapshot() overlay.Counters {
	c := t.Counters
	c.Dropped = maps.Clone(c.Dropped)
	return c
}
