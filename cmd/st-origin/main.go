// Command st-origin sends a file, a pipe or a UDP feed over an ST-II stream.
package main

import (
	"cmp"
	"math"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/endpoint"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/client"
)

const (
	// defaultSize is seven MPEG-TS packets, which fit any Ethernet path.
	defaultSize = 1316
	// smallestSize is how far a narrow path may lower a size that was not stated.
	smallestSize = 64
)

func main() {
	command.Main(&cli.App{
		Name:      "st-origin",
		Usage:     "send a file, a pipe or a UDP feed over a reserved ST-II stream",
		UsageText: "st-origin --to ADDR:SAP [--to ...] --rate RATE [options] [FILE | - | udp://ADDR:PORT]",
		Flags: []cli.Flag{
			&cli.StringSliceFlag{Name: "to", Usage: "a target, as `ADDR:SAP`"},
			&cli.StringFlag{Name: "rate", Usage: "reserve this payload `RATE` in bits per second, such as 64k or 4M"},
			&cli.StringFlag{Name: "min-rate", Usage: "settle for as little as this `RATE`"},
			&cli.StringFlag{Name: "size", Usage: "payload `BYTES` per packet", DefaultText: "1316 or less; for udp://, the most that fits"},
			&cli.StringFlag{Name: "burst", Usage: "`BYTES` that may be sent at once", DefaultText: "250 ms' worth, and at least 65536"},
			&cli.StringFlag{Name: "recovery", Usage: "the `TIME` in which a failure must be noticed", Value: "2s"},
			&cli.StringFlag{Name: "precedence", Usage: "the stream's `RANK`, from 0 to 255", Value: "0"},
			&cli.BoolFlag{Name: "retry", Usage: "keep asking for a target that is refused or lost"},
			command.SocketFlag(),
		},
		Action: run,
	})
}

func run(c *cli.Context) error {
	from, err := endpoint.Parse(c, "INPUT")
	if err != nil {
		return err
	}
	options, err := streamOptions(c, from.UDP != nil)
	if err != nil {
		return err
	}
	in, err := openInput(c.Context, from, c.App.ErrWriter)
	if err != nil {
		return err
	}
	defer in.close()
	stream, err := client.New(command.Socket(c)).Open(c.Context, options)
	if err != nil {
		return err
	}
	defer stream.Abort()
	return newTransfer(stream, options, c.Bool("retry"), in, c.App.ErrWriter).run(c.Context)
}

func streamOptions(c *cli.Context, live bool) (client.Options, error) {
	o := client.Options{Paced: !live}
	for _, text := range c.StringSlice("to") {
		target, err := client.ParseTarget(text)
		if err != nil {
			return o, command.Usagef("--to: %v", err)
		}
		if slices.Contains(o.Targets, target) {
			return o, command.Usagef("--to %v is given twice: name each target once", target)
		}
		o.Targets = append(o.Targets, target)
	}
	if len(o.Targets) == 0 {
		return o, command.Usagef("there is no target: name one with --to ADDR:SAP")
	}
	var err error
	o.Request, err = request(c, live)
	return o, err
}

func request(c *cli.Context, live bool) (r flowspec.Request, err error) {
	if !c.IsSet("rate") {
		return r, command.Usagef("there is no rate to reserve: give one, as in --rate 4M")
	}
	var precedence int
	var errs [6]error
	r.Rate, errs[0] = command.Rate(c, "rate")
	r.MinRate, errs[1] = command.Rate(c, "min-rate")
	r.Size, errs[2] = command.Int(c, "size", 1, flowspec.MaxSize)
	r.Burst, errs[3] = command.Int(c, "burst", 1, math.MaxInt32)
	r.Recovery, errs[4] = command.Duration(c, "recovery")
	precedence, errs[5] = command.Int(c, "precedence", 0, math.MaxUint8)
	if err := cmp.Or(errs[:]...); err != nil {
		return r, err
	}
	if r.Precedence = uint8(precedence); r.Size == 0 {
		if r.Size, r.MinSize = defaultSize, smallestSize; live {
			r.Size = flowspec.MaxSize
		}
	}
	_, err = r.Spec()
	return r, command.Usage(err)
}
