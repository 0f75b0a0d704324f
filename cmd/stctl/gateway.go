package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent/status"
)

func printGateway(w io.Writer, groups []status.Group) error {
	var text strings.Builder
	if len(groups) == 0 {
		text.WriteString("no exports or imports\n")
	}
	for _, g := range groups {
		fmt.Fprintf(&text, "%s  %s", g.Group, g.Role)
		if g.From.IsValid() {
			fmt.Fprintf(&text, " from %v", g.From)
		}
		if g.Rate != 0 {
			fmt.Fprintf(&text, " at %v", g.Rate)
		}
		// A prefix has a line for each of its groups that is in use.
		if !strings.Contains(g.Group, "/") {
			text.WriteString(groupState(g))
		}
		fmt.Fprintf(&text, "%s\n", dropped(g.Drops))
		for _, h := range g.Hosts {
			fmt.Fprintf(&text, "  %s %v %s", map[string]string{"export": "to", "import": "from"}[g.Role], h.Address, h.State)
			if h.Size != 0 {
				fmt.Fprintf(&text, ", packets of up to %d bytes", h.Size)
			}
			if h.Cause != "" {
				text.WriteString(": " + h.Cause)
			}
			text.WriteByte('\n')
		}
		if g.Cause != "" {
			fmt.Fprintf(&text, "  %s\n", g.Cause)
		}
		for _, warning := range g.Warnings {
			fmt.Fprintf(&text, "  warning: %s\n", warning)
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func groupState(g status.Group) (text string) {
	if g.Burst != 0 {
		text += ", bursts of " + phrase.Bytes(uint64(g.Burst))
	}
	if text += ", " + g.State; g.Role == "import" && !g.Joined {
		text += ", no program has joined"
	}
	return text + ", " + phrase.Bytes(g.Bytes) + " carried"
}
