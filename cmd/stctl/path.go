package main

import (
	"fmt"
	"io"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent/client"
	"github.com/st2-net/st2/stagent/status"
)

const pingInterval = 200 * time.Millisecond

func pingCommand() *cli.Command {
	return &cli.Command{
		Name:      "ping",
		Usage:     "see whether a stream could reach a host, or what stops it",
		ArgsUsage: "ADDR",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "count", Aliases: []string{"c"}, Usage: "stop after this `NUMBER` of answers, or at the first failure", Value: "3"},
			jsonFlag(), command.SocketFlag(),
		},
		Action: ping,
	}
}

func ping(c *cli.Context) error {
	if c.NArg() != 1 {
		return command.Usagef("ping takes one ADDR: give the IPv4 address of a host with an agent")
	}
	addr, err := netip.ParseAddr(c.Args().First())
	if err != nil || !addr.Is4() {
		return command.Usagef("%q is not an IPv4 address: write one as in 192.0.2.7", c.Args().First())
	}
	count, err := command.Int(c, "count", 1, math.MaxInt32)
	if err != nil {
		return err
	}
	for i := range count {
		if i > 0 && !pause(c, pingInterval) {
			break
		}
		result, err := client.New(command.Socket(c)).Ping(c.Context, addr)
		if err != nil {
			return err
		}
		if err := printLine(c, result, pingText(result, i == 0 || !result.Reached)); err != nil {
			return err
		}
		if !result.Reached {
			return command.ErrReported
		}
	}
	return nil
}

func pingText(p status.Ping, withFirstHop bool) string {
	var text strings.Builder
	if hop := p.FirstHop; hop != nil && withFirstHop {
		var carriers []string
		for _, carrier := range hop.Carriers {
			outcome := "gets no answer"
			if carrier.Answered {
				outcome = fmt.Sprintf("answers in %.2f ms", carrier.RoundTrip)
			}
			carriers = append(carriers, carrier.Name+" "+outcome)
		}
		if slices.ContainsFunc(hop.Carriers, func(c status.Carrier) bool { return c.Answered }) {
			carriers = append(carriers, fmt.Sprintf("packets of up to %d bytes", hop.MaxPacket))
		}
		fmt.Fprintf(&text, "first hop %v on %s: %s\n", hop.Address, hop.Link, strings.Join(carriers, ", "))
	}
	if p.Reached {
		fmt.Fprintf(&text, "%v answers in %.2f ms\n", p.Address, p.RoundTrip)
	} else {
		fmt.Fprintf(&text, "%v is not reached: %s\n", p.Address, p.Fault)
	}
	return text.String()
}

func traceCommand() *cli.Command {
	return &cli.Command{
		Name:      "trace",
		Usage:     "follow a stream from its origin to its targets, and show where it stops",
		ArgsUsage: "STREAM",
		Flags:     []cli.Flag{jsonFlag(), command.SocketFlag()},
		Action: func(c *cli.Context) error {
			name, err := streamName(c)
			if err != nil {
				return err
			}
			steps, err := client.New(command.Socket(c)).Trace(c.Context, name)
			if err == nil {
				err = printItems(c, steps, printTrace)
			}
			if err == nil && slices.ContainsFunc(steps, func(step status.TraceStep) bool { return step.Fault != "" }) {
				return command.ErrReported
			}
			return err
		},
	}
}

func printTrace(w io.Writer, steps []status.TraceStep) error {
	rows, faults := []string{"AGENT\tBY\tHID\tRESERVED\tFLOWSPEC\tPACKETS/S\tDROPS\tTARGETS"}, []string{}
	for _, step := range steps {
		agent := strings.Repeat("  ", step.Depth) + step.Address.String()
		if step.Here {
			agent += " (here)"
		}
		by, hid, reserved, spec, rate := "-", "-", "-", step.State, "-"
		if via := step.Via; via != nil {
			if by, reserved = via.Link+", "+via.Carrier, via.Reserved.String(); via.Unreserved {
				reserved = "unreserved"
			}
			hid = fmt.Sprint(via.HID)
		}
		if step.HID != 0 {
			hid = fmt.Sprint(step.HID)
		}
		if step.Rate != 0 {
			spec = fmt.Sprintf("%v, %d B, %d ms", step.Rate, step.Size, step.Delay)
		} else if step.State == "answered" {
			spec = "-"
		}
		if step.State == "answered" {
			rate = fmt.Sprintf("%.0f", step.PacketRate)
		}
		rows = append(rows, row(agent, by, hid, reserved, spec, rate, counts(step.Drops), targetsAt(step)))
		if step.Fault != "" {
			faults = append(faults, row(fmt.Sprintf("at %v: %s", step.Address, step.Fault)))
		} else if step.State == "opaque" {
			faults = append(faults, fmt.Sprintf("at %v: it has the stream, but passes no trace on", step.Address))
		}
	}
	return table(w, append(rows, faults...))
}

func targetsAt(step status.TraceStep) string {
	const most = 4
	var parts []string
	for _, t := range step.Targets[:min(len(step.Targets), most)] {
		parts = append(parts, strings.TrimSuffix(fmt.Sprintf("%v:%d %s", t.Address, t.SAP, t.State), " accepted"))
	}
	if more := len(step.Targets) - len(parts) + step.MoreTargets; more > 0 {
		parts = append(parts, "and "+phrase.Count(uint64(more), "other"))
	}
	if len(parts) == 0 {
		return "-"
	}
	return strings.Join(parts, ", ")
}
