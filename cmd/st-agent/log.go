package main

import (
	"cmp"
	"log/slog"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
)

func newLog(c *cli.Context) (*slog.Logger, error) {
	level, badLevel := command.Choice(c, "log-level", map[string]slog.Level{
		"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "error": slog.LevelError,
	})
	asJSON, badFormat := command.Choice(c, "log-format", map[string]bool{"text": false, "json": true})
	if err := cmp.Or(badLevel, badFormat); err != nil {
		return nil, err
	}
	options := &slog.HandlerOptions{Level: level, ReplaceAttr: spellDuration}
	if asJSON {
		return slog.New(slog.NewJSONHandler(c.App.ErrWriter, options)), nil
	}
	return slog.New(slog.NewTextHandler(c.App.ErrWriter, options)), nil
}

// spellDuration keeps the unit, which JSON would lose.
func spellDuration(_ []string, a slog.Attr) slog.Attr {
	if a.Value.Kind() == slog.KindDuration {
		return slog.String(a.Key, a.Value.String())
	}
	return a
}
