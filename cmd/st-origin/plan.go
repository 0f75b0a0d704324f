package main

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/endpoint"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/client"
)

const (
	// defaultSize is seven MPEG-TS packets, which fit any Ethernet path.
	defaultSize = 1316
	// smallestSize is how far a narrow path may lower a size that was not stated.
	smallestSize = 64
	// recordedAgents covers any real path, and leaves a small CONNECT room for the rest.
	recordedAgents = 30
)

// plan is what the command line asks for.
type plan struct {
	client.Options
	input           endpoint.Endpoint
	retry           bool
	priority        uint8
	priorityFromTOS bool
	replies         endpoint.Endpoint
	linger          time.Duration
}

func readPlan(c *cli.Context) (p plan, err error) {
	if p.input, err = endpoint.Parse(c, "INPUT"); err != nil {
		return p, err
	}
	p.Paced, p.retry = p.input.UDP == nil, c.Bool("retry")
	for _, read := range []func(*cli.Context) error{p.readTargets, p.readRequest, p.readOptions, p.readPriority, p.readGroups, p.readDuplex} {
		if err := read(c); err != nil {
			return p, err
		}
	}
	return p, nil
}

func (p *plan) readTargets(c *cli.Context) error {
	p.Routes = map[client.Target][]scmp.SrcRoute{}
	for _, text := range c.StringSlice("to") {
		address, route, routed := strings.Cut(text, ",")
		target, err := client.ParseTarget(address)
		if err == nil && routed {
			p.Routes[target], err = client.ParseRoute(route)
		}
		if err != nil {
			return command.Usagef("--to: %v", err)
		}
		if slices.Contains(p.Targets, target) {
			return command.Usagef("--to %v is given twice: name each target once", target)
		}
		p.Targets = append(p.Targets, target)
	}
	if len(p.Targets) == 0 {
		return command.Usagef("there is no target: name one with --to ADDR:SAP")
	}
	return nil
}

func (p *plan) readRequest(c *cli.Context) error {
	if !c.IsSet("rate") {
		return command.Usagef("there is no rate to reserve: give one, as in --rate 4M")
	}
	r, err := command.Request(c)
	if err == nil {
		r.MaxDelay, err = command.Duration(c, "max-delay")
	}
	if err != nil {
		return err
	}
	if r.ReverseCharge = c.Bool("reverse-charge"); r.Size == 0 {
		if r.Size, r.MinSize = defaultSize, smallestSize; !p.Paced {
			r.Size = flowspec.MaxSize
		}
	}
	p.Request = r
	_, err = r.Spec()
	return command.Usage(err)
}

func (p *plan) readOptions(c *cli.Context) error {
	if p.PointToPoint, p.NoRecovery = c.Bool("ptp"), c.Bool("no-recovery"); p.PointToPoint && len(p.Targets) > 1 {
		return command.Usagef("--ptp allows one target, not %d: leave it out, or name only one", len(p.Targets))
	}
	if p.Over = c.String("over"); c.Bool("record-route") {
		p.RecordRoute = recordedAgents
	}
	var errs [2]error
	p.UserData, errs[0] = command.UserData(c, "user-data")
	p.Timestamps, errs[1] = command.Choice(c, "timestamps", map[string]client.Timestamps{
		"always": client.TimestampsAlways, "on-request": client.TimestampsOptional, "never": client.TimestampsNever,
	})
	return cmp.Or(errs[:]...)
}

func (p *plan) readPriority(c *cli.Context) error {
	if p.priorityFromTOS = c.String("priority") == "tos"; p.priorityFromTOS {
		if p.Paced {
			return command.Usagef("--priority tos needs datagrams: give udp://ADDR:PORT as the input, or a priority from 0 to 7")
		}
		return nil
	}
	priority, err := command.Int(c, "priority", 0, 7)
	if err != nil {
		return command.Usagef("--priority must be from 0 to 7, or tos, not %q", c.String("priority"))
	}
	p.priority = uint8(priority)
	return nil
}

func (p *plan) readGroups(c *cli.Context) error {
	if c.IsSet("share") {
		p.Groups = []client.Group{{Name: c.String("share"), Relation: client.ShareBandwidth}}
	}
	for _, name := range c.StringSlice("together") {
		p.Groups = append(p.Groups, client.Group{Name: name, Relation: client.PreemptTogether})
	}
	for _, g := range p.Groups {
		if _, err := scmp.ParseName(g.Name); err != nil {
			return command.Usagef("%q is not a group's name: use one that stctl group has printed", g.Name)
		}
	}
	return nil
}

func (p *plan) readDuplex(c *cli.Context) error {
	if !c.IsSet("duplex") {
		for _, name := range []string{"replies", "reply-size", "linger"} {
			if c.IsSet(name) {
				return command.Usagef("--%s needs a way back: add --duplex RATE", name)
			}
		}
		return nil
	}
	r := flowspec.Request{Recovery: p.Request.Recovery, MaxDelay: p.Request.MaxDelay, Precedence: p.Request.Precedence, ReverseCharge: p.Request.ReverseCharge}
	var errs [4]error
	r.Rate, errs[0] = command.Rate(c, "duplex")
	r.Size, errs[1] = command.Int(c, "reply-size", 1, flowspec.MaxSize)
	p.replies, errs[2] = endpoint.ParseFlag(c, "replies")
	p.linger, errs[3] = command.Duration(c, "linger")
	if err := cmp.Or(errs[:]...); err != nil {
		return err
	}
	if len(p.Targets) > 1 && p.replies.UDP == nil && !strings.Contains(p.replies.Path, targetMark) {
		return command.Usagef("the replies of %d targets would be mixed up: keep them apart, as in --replies 'reply-%s'", len(p.Targets), targetMark)
	}
	if c.IsSet("size") {
		r.Size = cmp.Or(r.Size, p.Request.Size)
	}
	r.Size, p.Reverse = cmp.Or(r.Size, defaultSize), &r
	if _, err := r.Spec(); err != nil {
		return command.Usagef("--duplex: %v", err)
	}
	return nil
}
