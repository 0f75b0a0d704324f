package main

import (
	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/demo"
)

func demoCommand() *cli.Command {
	return &cli.Command{
		Name:  "demo",
		Usage: "run RFC 1190's example network in throw-away network namespaces",
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "keep", Usage: "leave the network up until Ctrl-C, and print commands to try on it"},
			&cli.StringFlag{Name: "overlay", Usage: "run six hosts in an overlay of this `KIND` instead: yoid, delaunay or hypercube"},
		},
		Action: func(c *cli.Context) error {
			if err := noArguments(c); err != nil {
				return err
			}
			overlay, err := command.Choice(c, "overlay", demo.Overlays)
			if err != nil {
				return err
			}
			return demo.Run(c.Context, c.App.Writer, demo.Options{Overlay: overlay, Keep: c.Bool("keep")})
		},
	}
}
