package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/stagent/client"
)

func addCommand() *cli.Command {
	return targetsCommand("add", "add targets to a stream, at its origin", func(c *cli.Context, name string, targets []client.Target) error {
		answers, err := client.New(command.Socket(c)).Add(c.Context, name, targets...)
		if err != nil {
			return err
		}
		return reportAnswers(c, answers, 0)
	})
}

func dropCommand() *cli.Command {
	return targetsCommand("drop", "disconnect targets from a stream, at its origin", func(c *cli.Context, name string, targets []client.Target) error {
		err := client.New(command.Socket(c)).Drop(c.Context, name, targets...)
		for i := 0; err == nil && i < len(targets); i++ {
			err = printLine(c, answer{Target: targets[i].String(), Outcome: client.Dropped}, fmt.Sprintln(targets[i], "dropped"))
		}
		return err
	})
}

func targetsCommand(name, usage string, act func(c *cli.Context, stream string, targets []client.Target) error) *cli.Command {
	return &cli.Command{
		Name: name, Usage: usage, ArgsUsage: "STREAM ADDR:SAP...", Flags: []cli.Flag{jsonFlag(), command.SocketFlag()},
		Action: func(c *cli.Context) error {
			if c.NArg() < 2 {
				return command.Usagef("%s takes a STREAM as stctl streams shows it, and then one or more targets, as in 192.0.2.7:5004", name)
			}
			if err := checkName(c.Args().First()); err != nil {
				return err
			}
			targets, err := parseTargets(c.Args().Tail())
			if err != nil {
				return command.Usage(err)
			}
			return act(c, c.Args().First(), targets)
		},
	}
}

func parseTargets(texts []string) (targets []client.Target, err error) {
	for _, text := range texts {
		target, err := client.ParseTarget(text)
		if err != nil {
			return nil, err
		}
		targets = append(targets, target)
	}
	return targets, nil
}
