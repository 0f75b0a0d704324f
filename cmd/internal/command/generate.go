package command

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/internal/spell"
)

// The library's own generators are left out by the urfave_cli_no_docs tag, and
// its completion runs the command's parser, which readLine replaces.
var generators = map[string]func(*strings.Builder, *cli.App){
	"man": writeManual, "bash": writeBash, "zsh": writeZsh, "fish": writeFish, "names": writeNames,
}

var generateFlag = &cli.StringFlag{
	Name:  "generate",
	Usage: "print a `KIND` of description: man, completion for bash, zsh or fish, or the names of all commands and flags",
}

// addSelfDescription gives app --version and --generate.
func addSelfDescription(app *cli.App) {
	// The library's flag would take -v too.
	cli.VersionFlag = &cli.BoolFlag{Name: "version", Usage: "print the version", DisableDefaultText: true}
	app.Version = version()
	app.Flags = append(app.Flags, generateFlag)
}

func generate(app *cli.App, kind string) error {
	write, known := generators[kind]
	if !known {
		return Usagef("--generate cannot be %q: %s", kind, spell.Hint(kind, slices.Sorted(maps.Keys(generators)), ""))
	}
	var text strings.Builder
	write(&text, app)
	_, err := io.WriteString(app.Writer, text.String())
	return err
}

// A topic is the app or one of its commands, at any depth.
type topic struct {
	*cli.Command
	path string // Such as "stctl streams".
}

// topics lists the app and then its commands, each before its own.
func topics(app *cli.App) []topic {
	return topicsFrom(app.Name, &cli.Command{
		Usage: app.Usage, UsageText: app.UsageText, ArgsUsage: app.ArgsUsage, Description: app.Description,
		Flags: app.Flags, Subcommands: app.Commands,
	})
}

func topicsFrom(path string, cmd *cli.Command) []topic {
	all := []topic{{cmd, path}}
	for _, sub := range cmd.VisibleCommands() {
		all = append(all, topicsFrom(path+" "+sub.Name, sub)...)
	}
	return all
}

// An option is a flag as its help describes it.
type option struct {
	names    []string // With their dashes.
	value    string   // Such as "FILE", or "" if it takes none.
	usage    string
	fallback string
	env      []string
	repeats  bool
}

func (t topic) options() []option {
	var options []option
	for _, flag := range t.VisibleFlags() {
		options = append(options, describe(flag))
	}
	return options
}

func describe(flag cli.Flag) (o option) {
	for _, name := range flag.Names() {
		o.names = append(o.names, dashed(name))
	}
	if slice, ok := flag.(cli.DocGenerationSliceFlag); ok {
		o.repeats = slice.IsSliceFlag()
	}
	described, ok := flag.(cli.DocGenerationFlag)
	if !ok {
		return o
	}
	o.usage, o.env = strings.ReplaceAll(described.GetUsage(), "`", ""), described.GetEnvVars()
	if described.TakesValue() {
		o.value, o.fallback = "VALUE", strings.Trim(described.GetDefaultText(), `"`)
		if parts := strings.Split(described.GetUsage(), "`"); len(parts) > 2 {
			o.value = parts[1]
		}
	}
	return o
}

func (o option) takesFile() bool {
	return slices.Contains([]string{"FILE", "PATH", "INPUT", "OUTPUT"}, o.value)
}

func writeNames(w *strings.Builder, app *cli.App) {
	for _, t := range topics(app) {
		fmt.Fprintln(w, t.path)
		for _, alias := range t.Aliases {
			fmt.Fprintln(w, strings.TrimSuffix(t.path, t.Name)+alias)
		}
		for _, o := range t.options() {
			for _, name := range o.names {
				line := t.path + " " + name
				if o.value != "" {
					line += " VALUE"
				}
				if o.repeats {
					line += "..."
				}
				fmt.Fprintln(w, line)
			}
		}
	}
}
