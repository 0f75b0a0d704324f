package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent/status"
)

func printStreams(w io.Writer, streams []status.Stream) error {
	var text strings.Builder
	if len(streams) == 0 {
		text.WriteString("no streams\n")
	}
	for _, s := range streams {
		fmt.Fprintf(&text, "%s  %s", s.Name, s.Role)
		if s.Group.IsValid() {
			fmt.Fprintf(&text, " of %v", s.Group)
		}
		if s.Path == "kernel" {
			text.WriteString(", in the kernel")
		}
		if s.State != "open" {
			fmt.Fprintf(&text, ", %s", s.State)
		} else if s.Rate != 0 {
			fmt.Fprintf(&text, ", %v in %d-byte packets", s.Rate, s.Size)
		}
		if s.PreviousHop == nil && s.Burst != 0 {
			fmt.Fprintf(&text, ", bursts of %s", phrase.Bytes(uint64(s.Burst)))
		}
		if s.Precedence != 0 {
			fmt.Fprintf(&text, ", precedence %d", s.Precedence)
		}
		fmt.Fprintf(&text, ", %s carried%s\n", phrase.Bytes(s.Bytes), dropped(s.Drops))
		if h := s.PreviousHop; h != nil {
			fmt.Fprintf(&text, "  from %s\n", hop(*h))
		}
		for _, h := range s.NextHops {
			reserved := h.Reserved.String() + " reserved"
			if h.Unreserved {
				reserved = "unreserved"
			}
			if h.Shared {
				reserved += " (shared)"
			}
			fmt.Fprintf(&text, "  to   %s, %s%s\n", hop(h), reserved, dropped(h.Drops))
			listTargets(&text, s, h.Address, "         ")
		}
		listTargets(&text, s, netip.Addr{}, "  here ")
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func hop(h status.Hop) string {
	text := fmt.Sprintf("%v on %s, %s, HID %d", h.Address, h.Link, h.Carrier, h.HID)
	if h.Group.IsValid() {
		text += ", by multicast to " + h.Group.String()
	}
	return text
}

func listTargets(text *strings.Builder, s status.Stream, nextHop netip.Addr, prefix string) {
	for _, t := range s.Targets {
		if t.NextHop != nextHop {
			continue
		}
		fmt.Fprintf(text, "%s%v:%d %s", prefix, t.Address, t.SAP, t.State)
		if t.Rate != 0 && t.Rate.String() != s.Rate.String() {
			fmt.Fprintf(text, " at %v", t.Rate)
		}
		if t.ReverseRate != 0 {
			fmt.Fprintf(text, ", %v back", t.ReverseRate)
		}
		text.WriteByte('\n')
	}
}

func dropped(drops map[string]uint64) string {
	if len(drops) == 0 {
		return ""
	}
	return ", dropped " + counts(drops)
}

func counts(drops map[string]uint64) string {
	var parts []string
	for _, cause := range slices.Sorted(maps.Keys(drops)) {
		parts = append(parts, fmt.Sprintf("%s=%d", cause, drops[cause]))
	}
	return cmp.Or(strings.Join(parts, " "), "-")
}

func printLinks(w io.Writer, links []status.Link) error {
	rows := []string{"NAME\tKIND\tSTATE\tRATE\tRESERVED\tMTU\tENCAP\tINGRESS\tDROPS"}
	var tunDrops map[string]uint64
	var notes []string
	for _, l := range links {
		rate, reserved := "none", l.Reserved.String()
		if l.Rate != 0 {
			rate = l.Rate.String()
		}
		if l.Unreserved {
			reserved = fmt.Sprintf("unreserved (%v admitted)", l.Reserved)
		}
		if len(l.TUNDrops) > 0 {
			tunDrops = l.TUNDrops
		}
		if l.Cause != "" && l.Kind == "link" && l.Rate != 0 {
			notes = append(notes, l.Name+": "+l.Cause)
		}
		if l.Warning != "" {
			notes = append(notes, l.Name+": "+l.Warning)
		}
		ingress := cmp.Or(l.Ingress, "-")
		if l.FastPath {
			ingress = "kernel, " + ingress
		}
		rows = append(rows, row(l.Name, l.Kind, l.State, rate, reserved, l.MTU, encapsulation(l), ingress, counts(l.Drops)))
	}
	rows = append(rows, notes...)
	if tunDrops != nil {
		rows = append(rows, "dropped at the TUN device: "+counts(tunDrops))
	}
	return table(w, rows)
}

func encapsulation(l status.Link) string {
	text := l.Encap
	if l.Keyed {
		text = "keyed " + text
	}
	if l.Endpoint.IsValid() {
		text += " " + l.Endpoint.String()
	}
	return text
}

func printNeighbors(w io.Writer, neighbors []status.Neighbor) error {
	rows := []string{"ADDRESS\tLINK\tSTATE\tCARRIER\tMAX PACKET\tSTREAMS\tRTT"}
	for _, n := range neighbors {
		rtt := "-"
		if n.RoundTrip != 0 {
			rtt = fmt.Sprintf("%.2f ms", n.RoundTrip)
		}
		rows = append(rows, row(n.Address, n.Link, n.State, n.Carrier, n.MaxPacket, n.Streams, rtt))
	}
	return table(w, rows)
}
