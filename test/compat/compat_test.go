// Package compat holds the names that users rely on, and fails when one changes.
package compat

import (
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var add = flag.Bool("add", false, "add new names to the lists: see make compat")

const module = "github.com/st2-net/st2"

func TestPromisedNamesStay(t *testing.T) {
	tree := load(t)
	for list, names := range map[string][]string{
		"go": tree.exported(t), "commands": commandLines(t), "config": tree.configKeys(), "socket": tree.socketOps(t), "json": tree.jsonFields(),
	} {
		t.Run(list, func(t *testing.T) { check(t, list+".txt", names) })
	}
}

func check(t *testing.T, list string, present []string) {
	text, err := os.ReadFile(list)
	if err != nil {
		t.Fatal(err)
	}
	promised := lines(string(text))
	if gone := without(promised, present); len(gone) > 0 {
		t.Errorf("test/compat/%s promises these, and they are gone or changed: put them back\n%s", list, strings.Join(gone, "\n"))
		return
	}
	switch fresh := without(present, promised); {
	case len(fresh) == 0:
	case *add:
		all := slices.Sorted(slices.Values(append(promised, fresh...)))
		if err := os.WriteFile(list, []byte(strings.Join(all, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	default:
		t.Errorf("these are new: to promise them for good, run make compat and commit test/compat/%s\n%s", list, strings.Join(fresh, "\n"))
	}
}

func lines(text string) []string {
	return strings.FieldsFunc(text, func(r rune) bool { return r == '\n' })
}

func without(names, others []string) []string {
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	return slices.DeleteFunc(names, func(name string) bool { return slices.Contains(others, name) })
}

func output(t *testing.T, name string, args ...string) string {
	var stderr strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return string(out)
}

// commandLines asks the commands themselves.
func commandLines(t *testing.T) (names []string) {
	dir := t.TempDir()
	output(t, "go", "build", "-buildvcs=false", "-ldflags=-s", "-o", dir+"/", module+"/cmd/...")
	programs, _ := filepath.Glob(dir + "/*")
	for _, program := range programs {
		names = append(names, lines(output(t, program, "--generate", "names"))...)
	}
	return names
}
