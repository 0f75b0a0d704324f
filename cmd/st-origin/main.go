// Command st-origin sends a file, a pipe or a UDP feed over an ST-II stream.
package main

import (
	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/endpoint"
	"github.com/st2-net/st2/stagent/client"
)

func main() {
	command.Main(&cli.App{
		Name:      "st-origin",
		Usage:     "send a file, a pipe or a UDP feed over a reserved ST-II stream",
		UsageText: "st-origin --to ADDR:SAP [--to ...] --rate RATE [options] [FILE | - | udp://ADDR:PORT]",
		Flags: []cli.Flag{
			&cli.StringSliceFlag{Name: "to", Usage: "a target, as `ADDR:SAP`; add ,loose=ADDR ,strict=ADDR ,ip-loose=ADDR or ,ip-strict=ADDR for each hop of a source route"},
			&cli.StringFlag{Name: "rate", Usage: "reserve this payload `RATE` in bits per second, such as 64k or 4M"},
			&cli.StringFlag{Name: "min-rate", Usage: "settle for as little as this `RATE`"},
			&cli.StringFlag{Name: "size", Usage: "payload `BYTES` per packet", DefaultText: "1316 or less; for udp://, the most that fits"},
			&cli.StringFlag{Name: "burst", Usage: "`BYTES` that may be sent at once", DefaultText: "250 ms' worth, and at least 65536"},
			&cli.StringFlag{Name: "max-delay", Usage: "take no path whose mean delay is above `TIME`"},
			&cli.StringFlag{Name: "recovery", Usage: "the `TIME` in which a failure must be noticed", Value: "2s"},
			&cli.BoolFlag{Name: "no-recovery", Usage: "have a failure reported, not repaired"},
			&cli.StringFlag{Name: "over", Usage: "take the overlay or link of this `NAME` for the first hop"},
			&cli.BoolFlag{Name: "retry", Usage: "keep asking for a target that is refused or lost"},
			&cli.StringFlag{Name: "precedence", Usage: "the stream's `RANK`, from 0 to 255: it may preempt lower ones", Value: "0"},
			&cli.StringFlag{Name: "priority", Usage: "each packet's `PRI`, from 0 to 7, or tos to take it from each datagram's IP precedence", Value: "0"},
			&cli.StringFlag{Name: "share", Usage: "hold one reservation with the other streams of group `NAME`, from stctl group"},
			&cli.StringSliceFlag{Name: "together", Usage: "be preempted with the other streams of group `NAME`"},
			&cli.BoolFlag{Name: "ptp", Usage: "declare the stream point-to-point"},
			&cli.StringFlag{Name: "timestamps", Usage: "`MODE`: always, on-request or never"},
			&cli.BoolFlag{Name: "record-route", Usage: "show the agents on the path to each target"},
			&cli.StringFlag{Name: "user-data", Usage: "show the targets this `TEXT`, of up to 248 bytes"},
			&cli.BoolFlag{Name: "reverse-charge", Usage: "ask the targets to pay for the stream"},
			&cli.StringFlag{Name: "duplex", Usage: "also reserve this payload `RATE` back from each target"},
			&cli.StringFlag{Name: "reply-size", Usage: "payload `BYTES` per packet on the way back", DefaultText: "--size, or 1316"},
			&cli.StringFlag{Name: "replies", Usage: "write what comes back to `OUTPUT`: a file, in whose name " + targetMark + " stands for ADDR:SAP, - or udp://ADDR:PORT", Value: "-"},
			&cli.StringFlag{Name: "linger", Usage: "after the input's end, stay until no reply has come for this `TIME`", Value: "2s"},
			command.SocketFlag(),
		},
		Action: run,
	})
}

func run(c *cli.Context) error {
	p, err := readPlan(c)
	if err != nil {
		return err
	}
	in, err := endpoint.OpenInput(c.Context, p.input, c.App.ErrWriter)
	if err != nil {
		return err
	}
	defer in.Close()
	var back *replies
	if p.Reverse != nil {
		if back, err = openReplies(c.Context, p, c.App.ErrWriter); err != nil {
			return err
		}
	}
	stream, err := client.New(command.Socket(c)).Open(c.Context, p.Options)
	if err != nil {
		return err
	}
	defer stream.Abort()
	return newTransfer(stream, p, in, back, c.App.ErrWriter).run(c.Context)
}
