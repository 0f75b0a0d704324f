package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/phrase"
)

func jsonFlag() cli.Flag { return &cli.BoolFlag{Name: "json", Usage: "print JSON, for scripts"} }

func printItems[Item any](c *cli.Context, items []Item, show func(io.Writer, []Item) error) error {
	if c.Bool("json") {
		return printJSON(c.App.Writer, items, "  ")
	}
	return show(escaping{c.App.Writer}, items)
}

// printLine prints one of a series of results: as a line of JSON, or as text.
func printLine(c *cli.Context, result any, text string) error {
	if c.Bool("json") {
		return printJSON(c.App.Writer, result, "")
	}
	_, err := io.WriteString(escaping{c.App.Writer}, text)
	return err
}

// printJSON also escapes the control characters that JSON allows and a terminal obeys.
func printJSON(w io.Writer, value any, indent string) error {
	var text strings.Builder
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	var escaped strings.Builder
	for _, r := range text.String() {
		if r >= 0x7f && r < 0xa0 {
			fmt.Fprintf(&escaped, `\u%04x`, r)
		} else {
			escaped.WriteRune(r)
		}
	}
	_, err := io.WriteString(w, escaped.String())
	return err
}

// escaping keeps text from other hosts from commanding the terminal, whichever
// field it came in. Each Write must be whole characters.
type escaping struct{ io.Writer }

func (w escaping) Write(p []byte) (int, error) {
	lines := strings.Split(string(p), "\n")
	for i, line := range lines {
		lines[i] = phrase.Escaped(line)
	}
	_, err := io.WriteString(w.Writer, strings.Join(lines, "\n"))
	return len(p), err
}

// row escapes each cell, which could otherwise make up columns and rows.
func row(cells ...any) string {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = phrase.Escaped(fmt.Sprint(cell))
	}
	return strings.Join(texts, "\t")
}

func table(w io.Writer, rows []string) error {
	var text strings.Builder
	aligned := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	// Neither can fail on a Builder.
	_, _ = io.WriteString(aligned, strings.Join(rows, "\n")+"\n")
	_ = aligned.Flush()
	_, err := io.WriteString(w, text.String())
	return err
}

// pause reports false if the user has interrupted it.
func pause(c *cli.Context, wait time.Duration) bool {
	select {
	case <-c.Done():
		return false
	case <-time.After(wait):
		return true
	}
}
