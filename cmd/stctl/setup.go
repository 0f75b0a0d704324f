package main

import (
	"cmp"
	"fmt"
	"os"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/internal/keyfile"
	"github.com/st2-net/st2/stagent"
)

// Commands that need no running agent.

func keygenCommand() *cli.Command {
	return &cli.Command{
		Name:      "keygen",
		Usage:     "make a key for a peer's key-file: print it, or put it in a new file that only you can read",
		ArgsUsage: "[FILE]",
		Action: func(c *cli.Context) error {
			line := keyfile.New().Text() + "\n"
			switch c.NArg() {
			case 0:
				_, err := fmt.Fprint(c.App.Writer, line)
				return err
			case 1:
				return createPrivate(c.Args().First(), line)
			}
			return command.Usagef("unexpected argument %q: keygen makes one key", c.Args().Get(1))
		},
	}
}

func createPrivate(path, text string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if os.IsExist(err) {
		return fmt.Errorf("%s exists, and may be a key that is in use: remove it, or choose another name", path)
	} else if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	if err = cmp.Or(err, file.Close()); err != nil {
		_ = os.Remove(path)
	}
	return err
}

func cleanupCommand() *cli.Command {
	return &cli.Command{
		Name:  "cleanup",
		Usage: "remove the TUN device and the routes that a stopped agent has kept for programs",
		Flags: []cli.Flag{&cli.StringFlag{Name: "tun", Usage: "the device's `NAME`", Value: "st0"}, command.SocketFlag()},
		Action: func(c *cli.Context) error {
			if err := noArguments(c); err != nil {
				return err
			}
			name, outcome := c.String("tun"), "there is no device %s\n"
			removed, err := stagent.Cleanup(stagent.Config{Socket: command.Socket(c), TUN: name})
			if err != nil {
				return err
			}
			if removed {
				outcome = "removed %s and its routes\n"
			}
			_, err = fmt.Fprintf(c.App.ErrWriter, outcome, name)
			return err
		},
	}
}
