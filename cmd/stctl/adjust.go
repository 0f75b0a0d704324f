package main

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/hid"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/client"
)

func changeCommand() *cli.Command {
	return &cli.Command{
		Name:      "change",
		Usage:     "give a stream another FlowSpec at its origin, or ask for one at a target",
		ArgsUsage: "STREAM",
		Flags: []cli.Flag{
			&cli.StringFlag{Name: "rate", Usage: "the payload `RATE` to reserve"},
			&cli.StringFlag{Name: "min-rate", Usage: "lose a target whose path cannot give this `RATE`", DefaultText: "the present minimum, or --rate if lower"},
			&cli.StringFlag{Name: "size", Usage: "payload `BYTES` per packet"},
			&cli.StringFlag{Name: "burst", Usage: "`BYTES` that may be sent at once"},
			&cli.StringFlag{Name: "recovery", Usage: "the `TIME` in which a failure must be noticed"},
			&cli.StringFlag{Name: "precedence", Usage: "the stream's `RANK`, from 0 to 255"},
			&cli.StringSliceFlag{Name: "to", Usage: "at the origin, change only this target, given as `ADDR:SAP`"},
			jsonFlag(),
			command.SocketFlag(),
		},
		Action: change,
	}
}

func change(c *cli.Context) error {
	name, err := streamName(c)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc([]string{"rate", "min-rate", "size", "burst", "recovery", "precedence"}, c.IsSet) {
		return command.Usagef("there is nothing to change: say what, as in --rate 4M")
	}
	given, err := command.Request(c)
	if err != nil {
		return err
	}
	only, err := chosenTargets(c)
	if err != nil {
		return err
	}
	var asked flowspec.Spec
	result, err := client.New(command.Socket(c)).Change(c.Context, name, func(r *flowspec.Request) (err error) {
		amend(r, given, c.IsSet("precedence"))
		asked, err = r.Spec()
		return command.Usage(err)
	}, only...)
	if err != nil {
		return err
	}
	if !result.AtOrigin {
		request := answer{Outcome: client.ChangeRequested, Rate: asked.Rate(), Size: asked.Size()}
		return printLine(c, request, "asked the origin for "+phrase.Spec(asked)+"\n")
	}
	return reportAnswers(c, result.Answers, cmp.Or(given.MinRate, given.Rate))
}

func chosenTargets(c *cli.Context) (only []client.Target, err error) {
	if c.IsSet("to") && c.IsSet("recovery") {
		return nil, command.Usagef("--recovery belongs to the whole stream: change it without --to")
	}
	if only, err = parseTargets(c.StringSlice("to")); err != nil {
		return nil, command.Usagef("--to: %v", err)
	}
	return only, nil
}

// amend keeps what was not given. That includes the minimum rate, because a
// path that cannot give the minimum breaks the stream (RFC 1190 section 3.5.6).
func amend(r *flowspec.Request, given flowspec.Request, hasPrecedence bool) {
	floor := cmp.Or(r.MinRate, r.Rate)
	r.Rate = cmp.Or(given.Rate, r.Rate)
	r.MinRate = cmp.Or(given.MinRate, min(floor, r.Rate))
	r.Burst, r.Recovery = cmp.Or(given.Burst, r.Burst), cmp.Or(given.Recovery, r.Recovery)
	if given.Size != 0 {
		r.Size, r.MinSize = given.Size, 0
	}
	if hasPrecedence {
		r.Precedence = given.Precedence
	}
}

// answer is the JSON form of what became of one target.
type answer struct {
	Target  string           `json:"target,omitempty"`
	Outcome client.EventKind `json:"outcome"`
	Rate    flowspec.Rate    `json:"rate_bps,omitempty"`
	Size    int              `json:"size,omitempty"`
	Reason  string           `json:"reason,omitempty"`
	Agent   netip.Addr       `json:"agent,omitzero"`
}

func reportAnswers(c *cli.Context, answers []client.Event, wanted flowspec.Rate) error {
	var short uint64
	for _, e := range answers {
		text := "accepted: " + phrase.Spec(e.Spec)
		result := answer{Target: e.Target.String(), Outcome: e.Kind, Rate: e.Spec.Rate(), Size: e.Spec.Size()}
		if e.Kind != client.Accepted {
			text, result.Reason, result.Agent = e.String()+phrase.Saying(e.UserData), e.Reason.String(), e.Agent
		}
		if e.Kind != client.Accepted || e.Spec.Rate() < wanted {
			short++
		}
		if err := printLine(c, result, fmt.Sprintln(e.Target, text)); err != nil {
			return err
		}
	}
	if short > 0 {
		return fmt.Errorf("%s of %d did not get what was asked", phrase.Count(short, "target"), len(answers))
	}
	return nil
}

func rehidCommand() *cli.Command {
	return &cli.Command{
		Name:      "rehid",
		Usage:     "have a stream's previous hop move it to another HID",
		ArgsUsage: "STREAM",
		Flags:     []cli.Flag{&cli.StringFlag{Name: "hid", Usage: "ask for this `HID`", DefaultText: "any free one"}, command.SocketFlag()},
		Action: func(c *cli.Context) error {
			name, nameErr := streamName(c)
			wanted, hidErr := command.Int(c, "hid", hid.First, math.MaxUint16)
			if err := cmp.Or(nameErr, hidErr); err != nil {
				return err
			}
			agreed, err := client.New(command.Socket(c)).ChangeHID(c.Context, name, uint16(wanted))
			if err == nil {
				_, err = fmt.Fprintln(c.App.Writer, "the stream now arrives with HID", agreed)
			}
			return err
		},
	}
}

func groupCommand() *cli.Command {
	return &cli.Command{
		Name:  "group",
		Usage: "print a new group name, for st-origin --share and --together",
		Flags: []cli.Flag{command.SocketFlag()},
		Action: func(c *cli.Context) error {
			if err := noArguments(c); err != nil {
				return err
			}
			name, err := client.New(command.Socket(c)).NewGroup(c.Context)
			if err == nil {
				_, err = fmt.Fprintln(c.App.Writer, name)
			}
			return err
		},
	}
}

func streamName(c *cli.Context) (string, error) {
	if c.NArg() != 1 {
		return "", command.Usagef("%s takes one STREAM: give its name as stctl streams shows it", c.Command.Name)
	}
	return c.Args().First(), checkName(c.Args().First())
}

func checkName(name string) error {
	if _, err := scmp.ParseName(name); err != nil {
		return command.Usagef("%q is not a stream's name: give it as stctl streams shows it", name)
	}
	return nil
}
