package command

import (
	"cmp"
	"flag"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/spell"
	"github.com/st2-net/st2/scmp"
)

const (
	socketName    = "socket"
	socketEnv     = "ST_SOCKET"
	defaultSocket = "/run/st-agent/control.sock"
)

// SocketFlag returns a new --socket flag. Declare it on the app, and on any
// subcommand whose help should list it. c.IsSet("socket") tells whether the
// flag or ST_SOCKET chose a path.
func SocketFlag() cli.Flag {
	return &socketFlag{cli.StringFlag{
		Name:        socketName,
		Usage:       "`PATH` of the agent's control socket",
		EnvVars:     []string{socketEnv},
		Value:       defaultSocket,
		DefaultText: defaultSocket,
		TakesFile:   true,
	}}
}

type socketFlag struct{ cli.StringFlag }

// Apply takes an empty ST_SOCKET as unset, lest it override a configuration file.
func (f *socketFlag) Apply(set *flag.FlagSet) error {
	err := f.StringFlag.Apply(set)
	f.HasBeenSet = os.Getenv(socketEnv) != ""
	return err
}

// Socket returns the control socket's path: the last --socket on either side of
// a subcommand, else ST_SOCKET, else the default.
func Socket(c *cli.Context) string {
	return cmp.Or(c.String(socketName), os.Getenv(socketEnv), defaultSocket)
}

// Int reads a string flag as a number from least to most. Unlike cli.IntFlag it
// does not take "010" for 8. An unset flag with no default gives 0.
func Int(c *cli.Context, name string, least, most int) (int, error) {
	text, ok := flagText(c, name)
	if !ok {
		return 0, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < least || n > most {
		return 0, Usagef("%s must be a whole number from %d to %d, not %q", dashed(name), least, most, text)
	}
	return n, nil
}

// Rate reads a string flag as bits per second. An unset flag with no default gives 0.
func Rate(c *cli.Context, name string) (flowspec.Rate, error) {
	text, ok := flagText(c, name)
	if !ok {
		return 0, nil
	}
	rate, err := flowspec.ParseRate(text)
	if err != nil {
		return 0, Usagef("%s: %w", dashed(name), err)
	}
	return rate, nil
}

// Duration reads a string flag as a duration of zero or more. An unset flag
// with no default gives 0.
func Duration(c *cli.Context, name string) (time.Duration, error) {
	text, ok := flagText(c, name)
	if !ok {
		return 0, nil
	}
	duration, err := time.ParseDuration(strings.ReplaceAll(text, " ", ""))
	if err != nil || duration < 0 {
		return 0, Usagef("%s must be a duration of zero or more with a unit, such as 2s or 500ms, not %q", dashed(name), text)
	}
	return duration, nil
}

// Choice reads a string flag as one of the keys of values. An unset flag with no
// default gives the zero value.
func Choice[T any](c *cli.Context, name string, values map[string]T) (T, error) {
	text, given := flagText(c, name)
	value, known := values[text]
	if given && !known {
		return value, Usagef("%s cannot be %q: %s", dashed(name), text, spell.Hint(text, slices.Sorted(maps.Keys(values)), ""))
	}
	return value, nil
}

// UserData reads a string flag as the contents of a UserData parameter.
func UserData(c *cli.Context, name string) ([]byte, error) {
	data := []byte(c.String(name))
	if len(data) > scmp.MaxUserData {
		return nil, Usagef("%s has %d bytes, and at most %d fit: shorten it", dashed(name), len(data), scmp.MaxUserData)
	}
	return data, nil
}

// flagText counts an empty value as given: in a script it is an unset variable,
// and should be reported.
func flagText(c *cli.Context, name string) (text string, ok bool) {
	text = strings.TrimSpace(c.String(name))
	return text, text != "" || c.IsSet(name)
}
