// Command stctl shows what an ST-II agent is doing, and adjusts its streams.
package main

import (
	"context"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/stagent/client"
)

func main() {
	command.Main(&cli.App{
		Name:  "stctl",
		Usage: "show what an ST-II agent is doing, and adjust its streams",
		Flags: []cli.Flag{command.SocketFlag()},
		Commands: []*cli.Command{
			streamsCommand(),
			listing("links", "show each link's rate and what is reserved of it", (*client.Client).Links, printLinks),
			listing("neighbors", "show the agents one hop away", (*client.Client).Neighbors, printNeighbors),
			listing("gateway", "show the multicast groups that it exports and imports, and what hinders them", (*client.Client).Gateway, printGateway),
			listing("overlays", "show its place and its neighbors in each overlay", (*client.Client).Overlays, printOverlays),
			pingCommand(),
			traceCommand(),
			addCommand(),
			dropCommand(),
			doctorCommand(),
			changeCommand(),
			rehidCommand(),
			groupCommand(),
			decodeCommand(),
			keygenCommand(),
			cleanupCommand(),
			demoCommand(),
		},
	})
}

func listing[Item any](name, usage string, fetch func(*client.Client, context.Context) ([]Item, error), show func(io.Writer, []Item) error) *cli.Command {
	return &cli.Command{
		Name:  name,
		Usage: usage,
		Flags: []cli.Flag{jsonFlag(), command.SocketFlag()},
		Action: func(c *cli.Context) error {
			if err := noArguments(c); err != nil {
				return err
			}
			items, err := fetch(client.New(command.Socket(c)), c.Context)
			if err != nil {
				return err
			}
			return printItems(c, items, show)
		},
	}
}

func noArguments(c *cli.Context) error {
	if c.Args().Present() {
		return command.Usagef("unexpected argument %q: %s takes none", c.Args().First(), c.Command.Name)
	}
	return nil
}
