package command

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/internal/lab/labtest"
)

func generated(t *testing.T, kind string) result {
	app := nestedApp()
	app.Usage = ".starts with a dot"
	app.Commands[0].Usage = `show what's "there"`
	app.Flags = append(app.Flags, generateFlag, &cli.StringFlag{Name: "rate", Usage: "a link's `RATE`[,x=\\y]", Value: "4M"})
	return execute(t.Context(), app, "--generate "+kind)
}

func TestCompletion(t *testing.T) {
	ask := map[string]func(line string) string{
		"bash": func(line string) string {
			return `line='` + line + `'; COMP_WORDS=($line); [[ $line == *' ' ]] && COMP_WORDS+=('')
				COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); _ctl; echo "${COMPREPLY[@]}"`
		},
		"fish": func(line string) string { return `complete -C '` + line + `' | cut -f1` },
	}
	for shell, question := range ask {
		t.Run(shell, func(t *testing.T) {
			path, script := labtest.NeedProgram(t, shell), generated(t, shell).stdout
			for line, want := range map[string]string{
				"ctl st":                           "streams",
				"ctl --socket x key ":              "make",
				"ctl key make --f":                 "--for",
				"ctl streams --j":                  "--json",
				"ctl links --j":                    "",
				"ctl --rate ":                      "",
				"ctl streams --socket generate_te": "generate_test.go",
			} {
				cmd := exec.Command(path, "-c", script+question(line))
				cmd.Env = []string{"HOME=" + t.TempDir(), "PATH=/usr/bin:/bin"}
				if out, err := cmd.CombinedOutput(); err != nil || strings.TrimSpace(string(out)) != want {
					t.Errorf("%q gives %q (%v), not %q", line, out, err, want)
				}
			}
		})
	}
}

// Zsh completes only at a terminal, so this stops at what it would be asked to offer.
func TestZshCompletion(t *testing.T) {
	script := `_arguments() { print -rl -- "$@" }; words=(ctl key make -); CURRENT=4` + "\n" + generated(t, "zsh").stdout
	out, err := exec.Command(labtest.NeedProgram(t, "zsh"), "-fc", script).CombinedOutput()
	if want := "*--for=[]:VALUE: \n"; err != nil || !strings.HasPrefix(string(out), want) {
		t.Errorf("got %q (%v), want %q", out, err, want)
	}
}

func TestDescriptions(t *testing.T) {
	for kind, wants := range map[string][]string{
		"man":   {`ctl \- \&.starts`, ".SS ctl key make\n", `\fB\-\-rate\fR \fIRATE\fR`, `a link\(aqs RATE\:[,x=\ey] (default: 4M)`, "ST_SOCKET"},
		"names": {"ctl links\n", "ctl streams --json\n", "ctl key make --for VALUE...\n"},
	} {
		for _, want := range wants {
			if got := generated(t, kind); !strings.Contains(got.stdout, want) {
				t.Errorf("%s lacks %q: %+v", kind, want, got)
			}
		}
	}
	if got := generated(t, "bsh"); got.status != statusUsage || !strings.Contains(got.stderr, "bash") {
		t.Errorf("got %+v", got)
	}
}
