// Package command is the plumbing that the four commands share, so that they
// read arguments, report errors and exit in the same way.
package command

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"
)

const (
	statusOK      = 0
	statusFailure = 1
	statusUsage   = 2
)

// ErrReported ends a command that has already said what went wrong: it exits 1
// and prints nothing more.
var ErrReported = errors.New("failure already reported")

type usageError struct{ error }

func (e usageError) Unwrap() error { return e.error }

// Usage marks err as a fault in the command line, which exits 2. Nil stays nil.
func Usage(err error) error {
	if err == nil {
		return nil
	}
	return usageError{err}
}

// Usagef is Usage(fmt.Errorf(format, args...)).
func Usagef(format string, args ...any) error {
	return Usage(fmt.Errorf(format, args...))
}

// Main runs app on the process's arguments and exits. The first SIGINT or
// SIGTERM cancels the context; a second one kills the process.
func Main(app *cli.App) {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	addSelfDescription(app)
	os.Exit(Run(ctx, app, os.Args))
}

// Run runs app on args, which start with the program's name, and returns the
// exit status: 0 for success, 1 for failure, 2 for a fault in the command line.
// An error is printed to app.ErrWriter as one line.
//
// Flags may stand anywhere before "--", on either side of a subcommand, and
// their values are never split at commas. Run changes app, and urfave/cli keeps
// global state, so give each call a new app and make one call at a time.
func Run(ctx context.Context, app *cli.App, args []string) int {
	err := run(ctx, app, args)
	if err == nil {
		return statusOK
	}
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		err = errors.New("interrupted")
	}
	if !errors.Is(err, ErrReported) {
		message := strings.ReplaceAll(strings.TrimSpace(err.Error()), "\n", "; ")
		_, _ = fmt.Fprintf(app.ErrWriter, "%s: %s\n", app.Name, message) // There is nowhere else to say it.
	}
	if errors.As(err, new(usageError)) {
		return statusUsage
	}
	return statusFailure
}

func run(ctx context.Context, app *cli.App, args []string) error {
	prepare(app)
	line, err := readLine(app, args[min(1, len(args)):])
	if err != nil {
		return err
	}
	switch {
	case line.help:
		printHelp(app.Writer, app, line)
		return nil
	case line.has(cli.VersionFlag):
		cli.ShowVersion(cli.NewContext(app, nil, nil))
		return nil
	case line.has(generateFlag):
		return generate(app, line.value(generateFlag))
	case line.needsCommand():
		printHelp(app.ErrWriter, app, line)
		return Usage(ErrReported)
	}
	if err := line.check(); err != nil {
		return err
	}
	return app.RunContext(ctx, line.args())
}

// prepare stops urfave/cli from exiting, from printing help after an error, and
// from taking a file called "help" or "h" for a command.
func prepare(app *cli.App) {
	app.DisableSliceFlagSeparator = true
	app.HideHelpCommand = true
	app.ExitErrHandler = func(*cli.Context, error) {}
	app.OnUsageError = onUsageError
	app.Setup()
	prepareCommands(app.HelpName, app.Commands)
}

func prepareCommands(parent string, commands []*cli.Command) {
	for _, cmd := range commands {
		cmd.HelpName = parent + " " + cmd.Name
		cmd.HideHelpCommand = true
		cmd.OnUsageError = onUsageError
		prepareCommands(cmd.HelpName, cmd.Subcommands)
	}
}

// onUsageError sees only the values that a typed flag refuses: readLine has
// caught every other fault. Package flag writes one dash.
func onUsageError(_ *cli.Context, err error, _ bool) error {
	return Usage(errors.New(strings.Replace(err.Error(), " for flag -", " for --", 1)))
}

func printHelp(w io.Writer, app *cli.App, line *commandLine) {
	var subject any = line.last()
	template, custom := cli.CommandHelpTemplate, line.last().CustomHelpTemplate
	switch {
	case len(line.path) == 1:
		subject, template, custom = app, cli.AppHelpTemplate, app.CustomAppHelpTemplate
	case len(line.last().Subcommands) > 0:
		// Until a command runs, urfave/cli has no categories for it, and this template needs none.
		template = strings.Replace(cli.SubcommandHelpTemplate,
			`{{template "visibleCommandCategoryTemplate" .}}`, `{{template "visibleCommandTemplate" .}}`, 1)
	}
	if custom != "" {
		template = custom
	}
	cli.HelpPrinter(w, template, subject)
}
