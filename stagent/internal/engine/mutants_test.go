package engine_test

import (
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var runMutants = flag.Bool("mutants", false, "build the engine with each deliberate fault, and see it caught")

// mutant is a deliberate fault, and the check of the random runs that must catch it.
type mutant struct {
	name, check string
	// In file, the one occurrence of right becomes wrong.
	file, right, wrong string
}

var mutants = []mutant{
	{
		"admits everything", "over-reserved", "preempt.go",
		"return b.link.ledger.Available(b.claim())", "return flowspec.Unlimited",
	},
	{
		"a CHANGE skips admission", "over-reserved", "change.go",
		"spec, ok := e.fit(t, h.neighbor, func() *claim { return h.claim })", "spec, ok := t.spec, true",
	},
	{
		"a router is its own next hop", "loop or second copy", "output.go",
		"e.out.Flows = append(e.out.Flows, s.flow())", `f := s.flow()
		if len(f.HIDs) > 0 && len(f.Branches) > 0 {
			f.Branches = append(f.Branches, Branch{To: Via{f.From.Link, e.Network.Source(f.From)}, Carrier: IP, HID: f.HIDs[0]})
		}
		e.out.Flows = append(e.out.Flows, f)`,
	},
	{
		"multicast members get copies too", "loop or second copy", "flow.go",
		"; !h.multicast() {", "; true {",
	},
	{
		"approves a HID that is in use", "wrong target", "approve.go",
		"ok = e.hids.Take(id)", "ok = e.hids.Take(id) || true",
	},
	{
		"a freed HID does not rest", "wrong target", "approve.go",
		"e.restHID(id, s.up, max(minHIDRest, 2*s.recovery))", "e.hids.Release(id)",
	},
	{
		"parked targets are forgotten", "not served", "hop.go",
		"e.unpark(h.parked, h)", "",
	},
	{
		"a failed next hop is not repaired", "not served", "repair.go",
		"e.abandon(v.hop, v.hop.targets.values(), why)", "_, v.neighbor.alive = why, e.now",
	},
	{
		"a DISCONNECT goes no further", "orphan", "disconnect.go",
		"e.sendDisconnects(h, group, why)", "if h.stream.up == nil { e.sendDisconnects(h, group, why) }",
	},
	{
		"a target waits for ever for a repair", "orphan", "delivery.go",
		"d.spec.Recovery()+holdTime", "time.Hour",
	},
	{
		"a closed stream keeps its name", "left over", "stream.go",
		"e.nameIDs.Release(s.name.ID)", "",
	},
	{
		"an idle neighbor is never forgotten", "left over", "neighbor.go",
		"if nb.vlinks.len() > 0 {\n\t\tnb.lastUsed = e.now", "if true {\n\t\tnb.lastUsed = e.now",
	},
}

// source is the file with the fault in it.
func (m mutant) source(t *testing.T) string {
	t.Helper()
	text := string(must(os.ReadFile(m.file)))
	if count := strings.Count(text, m.right); count != 1 {
		t.Fatalf("%s: %s has %q %d times, want once", m.name, m.file, m.right, count)
	}
	return strings.Replace(text, m.right, m.wrong, 1)
}

// The ordinary run builds no mutant, but notices one that an edit has orphaned.
func TestEachMutantStillApplies(t *testing.T) {
	for _, m := range mutants {
		m.source(t)
	}
}

func TestEachMutantIsCaughtByItsCheck(t *testing.T) {
	if !*runMutants {
		t.Skip("it compiles the engine once per mutant: run make mutants")
	}
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			output := m.randomRuns(t)
			caught := regexp.MustCompile(`at \S+: ` + m.check + `: .*; replay it with -seed \d+`).Find(output)
			if caught == nil {
				t.Fatalf("the check %q did not catch it:\n%s", m.check, output)
			}
			t.Logf("%s", caught)
		})
	}
}

// randomRuns returns their output, which ends at the tenth failure. The fault
// is given to the compiler as an overlay, so no source file is touched.
func (m mutant) randomRuns(t *testing.T) []byte {
	t.Helper()
	dir := t.TempDir()
	broken, overlay := filepath.Join(dir, m.file), filepath.Join(dir, "overlay.json")
	replace := map[string]any{"Replace": map[string]string{must(filepath.Abs(m.file)): broken}}
	for path, content := range map[string][]byte{broken: []byte(m.source(t)), overlay: must(json.Marshal(replace))} {
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	// The timeout ends a mutant that spins, and -v keeps what was printed until then.
	command := exec.CommandContext(t.Context(), "go", "test", "-overlay", overlay, "-vet=off", "-count=1", "-timeout=1m", "-v", "-run=^TestRandomRuns$", ".", "-seeds=3000")
	output, err := command.CombinedOutput()
	if err == nil {
		t.Fatal("every run passed")
	}
	return output
}
