package main

import (
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/doctor"
	"github.com/st2-net/st2/cmd/internal/phrase"
)

func doctorCommand() *cli.Command {
	return &cli.Command{
		Name:      "doctor",
		Usage:     "look for faults on this host, and on the way to its neighbors and its next hop toward each ADDR, and print their cures",
		ArgsUsage: "[ADDR...]",
		Flags:     []cli.Flag{jsonFlag(), command.SocketFlag()},
		Action:    runDoctor,
	}
}

func runDoctor(c *cli.Context) error {
	var targets []netip.Addr
	for _, arg := range c.Args().Slice() {
		addr, err := netip.ParseAddr(arg)
		if err != nil || !addr.Is4() || addr.IsMulticast() || addr.IsUnspecified() {
			return command.Usagef("%q is not the address of an agent: write one in IPv4 with no SAP, as in 192.0.2.7", arg)
		}
		targets = append(targets, addr)
	}
	findings, err := doctor.Examine(c.Context, command.Socket(c), targets)
	if err != nil {
		return err
	}
	err = printItems(c, findings, printFindings)
	if err == nil && countFindings(findings, doctor.Fault) > 0 {
		return command.ErrReported
	}
	return err
}

// printFindings puts the faults last, where a terminal keeps them in view.
func printFindings(w io.Writer, findings []doctor.Finding) error {
	var text strings.Builder
	for _, level := range []doctor.Level{doctor.OK, doctor.Warning, doctor.Fault} {
		for _, f := range findings {
			if f.Level != level {
				continue
			}
			fmt.Fprintf(&text, "%-7s  %s\n", level, phrase.Escaped(strings.TrimSpace(f.Check+" "+f.Place)+": "+f.Text))
			if f.Cure != "" {
				fmt.Fprintf(&text, "         cure: %s\n", phrase.Escaped(f.Cure))
			}
		}
	}
	fmt.Fprintf(&text, "%s, %s\n", phrase.Count(countFindings(findings, doctor.Fault), "fault"), phrase.Count(countFindings(findings, doctor.Warning), "warning"))
	_, err := io.WriteString(w, text.String())
	return err
}

func countFindings(findings []doctor.Finding, level doctor.Level) (n uint64) {
	for _, f := range findings {
		if f.Level == level {
			n++
		}
	}
	return n
}
