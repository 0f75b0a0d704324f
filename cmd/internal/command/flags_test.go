package command

import (
	"errors"
	"fmt"
	"testing"

	"github.com/urfave/cli/v2"
)

func TestSocket(t *testing.T) {
	for _, test := range [][3]string{
		{"", "", "[/run/st-agent/control.sock false]"},
		{"env", "", "[env true]"},
		{"", "--socket flag", "[flag true]"},
		{"env", "--socket /run/st-agent/control.sock", "[/run/st-agent/control.sock true]"},
	} {
		t.Setenv(socketEnv, test[0])
		app := &cli.App{
			Flags:  []cli.Flag{SocketFlag()},
			Action: printing(func(c *cli.Context) []any { return []any{Socket(c), c.IsSet("socket")} }),
		}
		if got := execute(t.Context(), app, test[1]); got != (result{0, test[2], ""}) {
			t.Errorf("%q: got %+v", test, got)
		}
	}
}

func TestValues(t *testing.T) {
	const badSAP, badWait = "x: --sap must be a whole number from 1 to 99, not ",
		"x: --wait must be a duration of zero or more with a unit, such as 2s or 500ms, not "
	for line, want := range map[string]result{
		"":                                {0, "0 0 0s 1316", ""},
		"--sap 010 --rate 4M --wait 1.5s": {0, "10 4000000 1.5s 1316", ""},
		"--sap 99 --wait 0 --size 1":      {0, "99 0 0s 1", ""},
		"--sap 0":                         {2, "", badSAP + "\"0\"\n"},
		"--sap 100":                       {2, "", badSAP + "\"100\"\n"},
		"--sap 0x10":                      {2, "", badSAP + "\"0x10\"\n"},
		"--sap=":                          {2, "", badSAP + "\"\"\n"},
		"--wait 2":                        {2, "", badWait + "\"2\"\n"},
		"--wait -2s":                      {2, "", badWait + "\"-2s\"\n"},
		"--rate fast":                     {2, "", "x: --rate: \"fast\" is not a rate: write bits per second, such as 64k, 4M or 1.5G\n"},
	} {
		app := &cli.App{Name: "x", Flags: []cli.Flag{
			&cli.StringFlag{Name: "sap"}, &cli.StringFlag{Name: "rate"}, &cli.StringFlag{Name: "wait"},
			&cli.StringFlag{Name: "size", Value: "1316"},
		}}
		app.Action = func(c *cli.Context) error {
			sap, sapErr := Int(c, "sap", 1, 99)
			size, sizeErr := Int(c, "size", 1, 9000)
			rate, rateErr := Rate(c, "rate")
			wait, waitErr := Duration(c, "wait")
			if err := errors.Join(sapErr, sizeErr, rateErr, waitErr); err != nil {
				return err
			}
			_, err := fmt.Fprint(c.App.Writer, sap, uint64(rate), wait, size)
			return err
		}
		if got := execute(t.Context(), app, line); got != want {
			t.Errorf("%s: got %+v, want %+v", line, got, want)
		}
	}
}
