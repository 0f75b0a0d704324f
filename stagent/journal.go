package stagent

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/st2-net/st2/stagent/internal/engine"
)

// Each message may appear linesPerPeriod times in a period. Rationing them apart
// keeps a flood of new streams from hiding the one that fails.
const (
	linesPerPeriod = 100
	rationPeriod   = 10 * time.Second
)

// journal writes the engine's notes, which others on the network can cause at
// will. At the debug level it leaves none out. It belongs to the loop.
type journal struct {
	log    *slog.Logger
	counts map[lineKind]int
	// periodOver is nil between periods.
	periodOver <-chan time.Time
}

type lineKind struct {
	level   slog.Level
	message string
}

func (j *journal) write(note engine.Note) {
	ctx := context.Background()
	if !j.log.Enabled(ctx, note.Level) || !j.log.Enabled(ctx, slog.LevelDebug) && !j.allows(lineKind{note.Level, note.Message}) {
		return
	}
	for i, field := range note.Fields {
		// A JSON handler would show a reason as its number, and a name as its parts.
		if named, ok := field.(fmt.Stringer); ok {
			note.Fields[i] = named.String()
		}
	}
	j.log.Log(ctx, note.Level, note.Message, note.Fields...)
}

func (j *journal) allows(kind lineKind) bool {
	if j.periodOver == nil {
		j.counts, j.periodOver = map[lineKind]int{}, time.After(rationPeriod)
	}
	j.counts[kind]++
	return j.counts[kind] <= linesPerPeriod
}

// endPeriod owns up to what was left out.
func (j *journal) endPeriod() {
	byMessage := func(a, b lineKind) int { return strings.Compare(a.message, b.message) }
	for _, kind := range slices.SortedFunc(maps.Keys(j.counts), byMessage) {
		if over := j.counts[kind] - linesPerPeriod; over > 0 {
			j.log.Log(context.Background(), kind.level, "lines left out: --log-level debug shows all", "message", kind.message, "count", over)
		}
	}
	j.counts, j.periodOver = nil, nil
}
