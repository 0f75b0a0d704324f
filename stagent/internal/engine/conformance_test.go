package engine_test

import (
	"io/fs"
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestTheConformanceTableNamesOnlyTestsThatExist(t *testing.T) {
	repository := os.DirFS("../../..")
	declaration := regexp.MustCompile(`(?m)^func ((?:Test|Fuzz)\w+)\(`)
	declared := map[string]bool{}
	err := fs.WalkDir(repository, ".", func(path string, _ fs.DirEntry, err error) error {
		if err == nil && strings.HasSuffix(path, "_test.go") {
			for _, match := range declaration.FindAllSubmatch(must(fs.ReadFile(repository, path)), -1) {
				declared[string(match[1])] = true
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, page := range []string{"docs/conformance.md", "docs/yoid-checklist.md"} {
		named := regexp.MustCompile(`\b(?:Test|Fuzz)[A-Z]\w*`).FindAll(must(fs.ReadFile(repository, page)), -1)
		if len(named) == 0 {
			t.Errorf("%s names no test", page)
		}
		for _, name := range named {
			if !declared[string(name)] {
				t.Errorf("%s names %s, which does not exist", page, name)
			}
		}
	}
}
