package main

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent/status"
)

func printOverlays(w io.Writer, overlays []status.Overlay) error {
	var text strings.Builder
	if len(overlays) == 0 {
		text.WriteString("no overlays\n")
	}
	for _, o := range overlays {
		fmt.Fprintf(&text, "%s  %s, %s", o.Name, o.Kind, o.State)
		if o.Detail != "" {
			text.WriteString(": " + o.Detail)
		}
		text.WriteByte('\n')
		if o.Endpoint.IsValid() {
			describeMember(&text, o)
		}
		if r := o.Rendezvous; r != nil {
			fmt.Fprintf(&text, "  rendezvous at %v, which knows %s\n", r.Endpoint, phrase.Count(uint64(r.Members), "member"))
		}
		if o.Warning != "" {
			fmt.Fprintf(&text, "  warning: %s\n", o.Warning)
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func describeMember(text *strings.Builder, o status.Overlay) {
	fmt.Fprintf(text, "  address %s at %v, agent %v with SCMP at %v\n", cmp.Or(o.Address, "none"), o.Endpoint, o.STAddress, o.SCMPEndpoint)
	for _, n := range o.Neighbors {
		fmt.Fprintf(text, "  %s %s at %v\n", cmp.Or(n.Role, "neighbor"), n.Address, n.Endpoint)
	}
	fmt.Fprintf(text, "  packets: %d sent in %d copies, %d received, %d relayed, %d for control%s\n",
		o.Sent, o.Copies, o.Received, o.Relayed, o.Control, dropped(o.Drops))
}
