package test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// tryKeptDemo runs the commands that the demo prints, in a shell outside its namespaces.
func tryKeptDemo(t *testing.T, flags ...string) (output string) {
	b := newBed(t)
	cmd := b.Host("H").Command("stctl", append([]string{"demo", "--keep"}, flags...)...)
	cmd.Env = append(cmd.Env, "TMPDIR="+b.Path("it's here"))
	b.Must(os.Mkdir(b.Path("it's here"), 0o700))
	demo := b.Host("H").Launch(cmd)
	demo.Await("Ctrl-C here")
	_, script, _ := strings.Cut(demo.Output(), "another terminal:")
	script, _, _ = strings.Cut(script, "Ctrl-C here")
	b.Host("terminal").Run("sh", "-ec", script+"wait $!").Expect(0, ":7 accepted")
	file := must(filepath.Glob(b.Path("it's here/*/file")))[0]
	copies := must(filepath.Glob(b.Path("it's here/*/received-*")))
	if len(copies) != 2 {
		t.Errorf("the copies are %v", copies)
	}
	for _, name := range copies {
		b.Eventually(name+" is whole", func() bool { return bytes.Equal(must(os.ReadFile(name)), must(os.ReadFile(file))) })
	}
	demo.Stop(syscall.SIGINT, 0)
	if left := must(os.ReadDir(b.Path("it's here"))); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
	return demo.Output()
}

func TestTheCommandsThatAKeptDemoPrintsWork(t *testing.T) {
	t.Parallel()
	tryKeptDemo(t)
}

func TestTheDemoRunsOverEachOverlay(t *testing.T) {
	eachOverlay(t, func(t *testing.T, kind string) {
		var output string
		if kind == "delaunay" {
			output = tryKeptDemo(t, "--overlay", kind)
		} else {
			output = newBed(t).Host("H").Run("stctl", "demo", "--overlay", kind).Expect(0)
		}
		if !strings.Contains(output, kind+"://") || strings.Count(output, "carried on") != 4 {
			t.Errorf("it printed:\n%s", output)
		}
	})
}
