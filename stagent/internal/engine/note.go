package engine

import (
	"log/slog"
	"net/netip"

	"github.com/st2-net/st2/scmp"
)

// Note is a line for the operator's log. Message is a constant, so that lines
// can be searched and rationed by it; all that varies is in Fields.
type Note struct {
	Level   slog.Level
	Message string
	// Fields alternate names and values, as for slog. The values are not yet
	// formatted, for in a flood most lines are left out.
	Fields []any
}

func (e *Engine) note(level slog.Level, message string, fields ...any) {
	e.out.Notes = append(e.out.Notes, Note{level, message, fields})
}

func (e *Engine) noteNeighbor(level slog.Level, message string, nb *neighbor, fields ...any) {
	e.note(level, message, append([]any{"neighbor", nb.Addr, "link", nb.link.Name}, fields...)...)
}

func (e *Engine) noteOpened(s *stream) {
	if s.up == nil {
		e.note(slog.LevelInfo, "stream opened", "stream", s.name)
		return
	}
	e.note(slog.LevelInfo, "stream opened", "stream", s.name, "neighbor", s.up.neighbor.Addr, "link", s.up.neighbor.link.Name)
}

func (e *Engine) noteEnded(s *stream) { e.note(slog.LevelInfo, "stream ended", "stream", s.name) }

// targetName prints a target as the commands take it.
type targetName targetKey

func (t targetName) String() string { return netip.AddrPortFrom(t.addr, SAPNumber(t.sap)).String() }

// noteAccepted comes before a is recorded. A router mentions only its own repairs.
func (e *Engine) noteAccepted(t *target, a *acceptance) {
	message := "target accepted"
	switch {
	case t.repairing(), t.acceptance == nil && t.delivery != nil && t.delivery.resumed:
		message = "target repaired"
	case t.stream.program == nil && t.delivery == nil:
		return
	case t.acceptance != nil:
		message = "target changed"
	}
	e.note(slog.LevelInfo, message, "stream", t.stream.name, "target", targetName(t.targetKey), "rate_bps", uint64(a.spec.Rate()), "size", a.spec.Size())
}

// noteRefused speaks at the origin, and at the agent where the refusal starts.
func (e *Engine) noteRefused(t *target, why refusal) {
	switch {
	case t.stream.program == nil && why.detector.IsValid() && !e.Network.IsLocal(why.detector):
	case why.reason == scmp.ApplDisconnect && t.reported != nil:
		e.noteSetback(slog.LevelInfo, "target left", t.globalKey(), why)
	case t.reported != nil:
		e.noteSetback(slog.LevelWarn, "target lost", t.globalKey(), why)
	default:
		e.noteSetback(slog.LevelWarn, "target refused", t.globalKey(), why)
	}
}

// noteDisconnected tells an origin's own doing from a failure on the way.
func (e *Engine) noteDisconnected(key globalKey, why refusal) {
	if why.reason == scmp.ApplDisconnect || why.reason == scmp.ApplAbort {
		e.noteSetback(slog.LevelInfo, "target disconnected", key, why)
	} else {
		e.noteSetback(slog.LevelWarn, "target lost", key, why)
	}
}

func (e *Engine) noteInterrupted(key globalKey, why refusal) {
	e.noteSetback(slog.LevelWarn, "target interrupted", key, why)
}

func (e *Engine) noteSetback(level slog.Level, message string, key globalKey, why refusal) {
	fields := append(make([]any, 0, 10), "stream", key.name, "target", targetName(key.targetKey), "reason", why.reason)
	if why.detector.IsValid() {
		fields = append(fields, "detector", why.detector)
	}
	if why.nextHop.IsValid() {
		fields = append(fields, "next_hop", why.nextHop)
	}
	e.note(level, message, fields...)
}
