package compat

import (
	"encoding/json"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// tree is the module, as source and as the compiler sees it.
type tree struct {
	// sources has each package's files but its tests, by its path in the module.
	sources  map[string][]*ast.File
	importer types.Importer
}

func load(t *testing.T) *tree {
	files, exports := token.NewFileSet(), make(map[string]string)
	tr := &tree{
		sources:  make(map[string][]*ast.File),
		importer: importer.ForCompiler(files, "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) }),
	}
	listed := json.NewDecoder(strings.NewReader(output(t, "go", "list", "-buildvcs=false", "-export", "-json=ImportPath,Dir,Export,GoFiles", module+"/...")))
	for listed.More() {
		var p struct {
			ImportPath, Dir, Export string
			GoFiles                 []string
		}
		if err := listed.Decode(&p); err != nil {
			t.Fatal(err)
		}
		exports[p.ImportPath] = p.Export
		for _, name := range p.GoFiles {
			file, err := parser.ParseFile(files, filepath.Join(p.Dir, name), nil, parser.SkipObjectResolution)
			if err != nil {
				t.Fatal(err)
			}
			tr.sources[short(p.ImportPath)] = append(tr.sources[short(p.ImportPath)], file)
		}
	}
	return tr
}

func short(path string) string { return strings.TrimPrefix(path, module+"/") }

// objects returns what a package exports.
func (tr *tree) objects(t *testing.T, path string) (objects []types.Object) {
	p, err := tr.importer.Import(module + "/" + path)
	if err != nil {
		t.Fatal(err)
	}
	for _, name := range p.Scope().Names() {
		if token.IsExported(name) {
			objects = append(objects, p.Scope().Lookup(name))
		}
	}
	return objects
}
