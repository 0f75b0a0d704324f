package command

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"
)

const manualEnd = `.SH EXIT STATUS
0 for success, 1 for failure, and 2 for a fault in the command line or the configuration.
.SH SEE ALSO
.BR st\-agent (1),
.BR st\-origin (1),
.BR st\-target (1),
.BR stctl (1)
.PP
The full manual is installed in
.IR share/doc/st2 .
`

// writeManual writes a page in man(7) macros. It has no date, so that one
// version always gives the same page.
func writeManual(w *strings.Builder, app *cli.App) {
	all := topics(app)
	fmt.Fprintf(w, ".TH %s 1 \"\" \"st2 %s\" \"st2 manual\"\n.nh\n.ad l\n", strings.ToUpper(app.Name), app.Version)
	fmt.Fprintf(w, ".SH NAME\n%s \\- %s\n.SH SYNOPSIS\n%s\n", roff(app.Name), roff(app.Usage), all[0].synopsis())
	if app.Description != "" {
		fmt.Fprintf(w, ".SH DESCRIPTION\n%s\n", roff(app.Description))
	}
	w.WriteString(".SH OPTIONS\n")
	writeOptions(w, all[0])
	if len(all) > 1 {
		w.WriteString(".SH COMMANDS\n")
	}
	for _, t := range all[1:] {
		fmt.Fprintf(w, ".SS %s\n%s\n.PP\n%s\n", roff(t.path), t.synopsis(), roff(t.Usage))
		if t.Description != "" {
			fmt.Fprintf(w, ".PP\n%s\n", roff(t.Description))
		}
		writeOptions(w, t)
	}
	w.WriteString(manualEnd)
}

func (t topic) synopsis() string {
	operands := t.ArgsUsage
	if len(t.Subcommands) > 0 {
		operands = cmp.Or(operands, "COMMAND")
	}
	text := cmp.Or(t.UsageText, t.path+" [options] "+operands)
	return strings.ReplaceAll(roff(text), "\n", "\n.br\n")
}

func writeOptions(w *strings.Builder, t topic) {
	for _, o := range t.options() {
		fmt.Fprintf(w, ".TP\n\\fB%s\\fR", roff(strings.Join(o.names, ", ")))
		if o.value != "" {
			fmt.Fprintf(w, " \\fI%s\\fR", roff(o.value))
		}
		usage := o.usage
		if o.fallback != "" {
			usage += " (default: " + o.fallback + ")"
		}
		if len(o.env) > 0 {
			usage += " (environment: " + strings.Join(o.env, ", ") + ")"
		}
		if o.repeats {
			usage += " (may be repeated)"
		}
		// A long list of [,key=value] has no spaces, and needs places to break.
		fmt.Fprintf(w, "\n%s\n", strings.ReplaceAll(roff(usage), "[,", `\:[,`))
	}
}

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "\n.", "\n\\&.")

func roff(text string) string { return roffEscapes.Replace("\n" + strings.TrimSpace(text))[1:] }
