package command

import (
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/internal/spell"
)

// A commandLine is the arguments sorted into commands, flags and operands.
// Left to itself, urfave/cli takes all that follows an operand for more operands.
type commandLine struct {
	path     []*cli.Command // The app, then each subcommand named.
	flags    []givenFlag
	operands []string
	help     bool
}

type givenFlag struct {
	flag  cli.Flag
	value string
}

func readLine(app *cli.App, args []string) (*commandLine, error) {
	line := &commandLine{path: []*cli.Command{{Name: app.Name, HelpName: app.HelpName, Flags: app.Flags, Subcommands: app.Commands}}}
	flagsEnded := false
	for len(args) > 0 {
		arg := args[0]
		args = args[1:]
		var err error
		switch {
		case flagsEnded, arg == "-", !strings.HasPrefix(arg, "-"):
			err = line.addWord(arg)
		case arg == "--":
			flagsEnded = true
		default:
			args, err = line.addFlag(arg, args)
		}
		if err != nil {
			return nil, err
		}
	}
	return line, nil
}

func (l *commandLine) last() *cli.Command { return l.path[len(l.path)-1] }

// needsCommand reports whether the line stops short of something to run. The
// app's own Action does not count, because Setup fills it in.
func (l *commandLine) needsCommand() bool {
	return len(l.last().Subcommands) > 0 && l.last().Action == nil
}

func (l *commandLine) addWord(word string) error {
	switch cmd := l.last().Command(word); {
	case cmd != nil && len(l.operands) == 0:
		l.path = append(l.path, cmd)
	case !l.needsCommand():
		l.operands = append(l.operands, word)
	case word == "help":
		l.help = true
	default:
		var known []string
		for _, cmd := range l.last().VisibleCommands() {
			known = append(known, cmd.Name)
		}
		return Usagef("unknown command %q: %s", word, spell.Hint(word, known, ""))
	}
	return nil
}

// addFlag returns what is left of rest once the flag has its value.
func (l *commandLine) addFlag(arg string, rest []string) ([]string, error) {
	name, value, joined := strings.Cut(strings.TrimPrefix(arg[1:], "-"), "=")
	flag := l.lookup(name)
	switch {
	case flag == cli.HelpFlag:
		l.help = true
		return rest, nil
	case flag == nil:
		return nil, l.unknownFlag(name)
	case !takesValue(flag) && !joined:
		value = "true"
	case !takesValue(flag):
		if _, err := strconv.ParseBool(value); err != nil {
			return nil, Usagef("%s takes no value: remove %q", dashed(flagName(flag)), "="+value)
		}
	case !joined:
		// In "--rate --once" the value was forgotten; "--name=--odd" can still say the opposite.
		if len(rest) == 0 || strings.HasPrefix(rest[0], "--") {
			return nil, Usagef("%s needs a value: see %s --help", dashed(flagName(flag)), l.last().HelpName)
		}
		value, rest = rest[0], rest[1:]
	}
	l.flags = append(l.flags, givenFlag{flag, value})
	return rest, nil
}

// lookup prefers the commands named so far, innermost first, to those that may
// yet be named.
func (l *commandLine) lookup(name string) cli.Flag {
	for _, cmd := range slices.Backward(l.path) {
		if flag := findFlag(cmd, name); flag != nil {
			return flag
		}
	}
	return findBelow(l.last(), name)
}

func findBelow(parent *cli.Command, name string) cli.Flag {
	for _, cmd := range parent.Subcommands {
		if flag := findFlag(cmd, name); flag != nil {
			return flag
		}
		if flag := findBelow(cmd, name); flag != nil {
			return flag
		}
	}
	return nil
}

func findFlag(cmd *cli.Command, name string) cli.Flag {
	for _, flag := range cmd.Flags {
		if slices.Contains(flag.Names(), name) {
			return flag
		}
	}
	return nil
}

func (l *commandLine) unknownFlag(name string) error {
	var known []string
	for _, cmd := range slices.Backward(l.path) {
		for _, flag := range cmd.VisibleFlags() {
			known = append(known, flagName(flag))
		}
	}
	if nearest, likely := spell.Nearest(name, known); likely {
		return Usagef("unknown flag %s: did you mean %s?", dashed(name), dashed(nearest))
	}
	return Usagef("unknown flag %s: see %s --help", dashed(name), l.last().HelpName)
}

func (l *commandLine) has(flag cli.Flag) bool {
	return slices.ContainsFunc(l.flags, func(given givenFlag) bool { return given.flag == flag })
}

// value returns the last one given to flag.
func (l *commandLine) value(flag cli.Flag) (value string) {
	for _, given := range l.flags {
		if given.flag == flag {
			value = given.value
		}
	}
	return value
}

// check finds the faults that show only once the whole command is known.
func (l *commandLine) check() error {
	given := make(map[string]bool)
	for _, g := range l.flags {
		name := flagName(g.flag)
		if !slices.ContainsFunc(l.path, func(cmd *cli.Command) bool { return findFlag(cmd, name) != nil }) {
			return l.unknownFlag(name)
		}
		given[name] = true
	}
	for _, cmd := range l.path {
		for _, flag := range cmd.Flags {
			required, ok := flag.(cli.RequiredFlag)
			if ok && required.IsRequired() && !given[flagName(flag)] && !inEnvironment(flag) {
				return Usagef("%s is required: see %s --help", dashed(flagName(flag)), l.last().HelpName)
			}
		}
	}
	return nil
}

// args writes the line in the order that urfave/cli needs. A flag goes to every
// command on the path that declares it, so that a subcommand's default or
// environment variable cannot hide a value given to its parent.
func (l *commandLine) args() []string {
	var args []string
	for _, cmd := range l.path {
		args = append(args, cmd.Name)
		for _, given := range l.flags {
			if name := flagName(given.flag); findFlag(cmd, name) != nil {
				args = append(args, "--"+name+"="+given.value)
			}
		}
	}
	return append(append(args, "--"), l.operands...)
}

func flagName(flag cli.Flag) string { return flag.Names()[0] }

func dashed(name string) string {
	if len(name) == 1 {
		return "-" + name
	}
	return "--" + name
}

func takesValue(flag cli.Flag) bool {
	described, ok := flag.(cli.DocGenerationFlag)
	return !ok || described.TakesValue()
}

func inEnvironment(flag cli.Flag) bool {
	described, ok := flag.(cli.DocGenerationFlag)
	return ok && slices.ContainsFunc(described.GetEnvVars(), func(name string) bool { return os.Getenv(name) != "" })
}
