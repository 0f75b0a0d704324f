package compat

import (
	"go/ast"
	"go/constant"
	"go/types"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
)

// configKeys reads the agent's schema, which its package does not export.
func (tr *tree) configKeys() (names []string) {
	var search func(root ast.Node, table string)
	search = func(root ast.Node, table string) {
		ast.Inspect(root, func(node ast.Node) bool {
			call, ok := node.(*ast.CallExpr)
			if !ok || !slices.Contains([]string{"config.Scalar", "config.List", "config.Tables"}, types.ExprString(call.Fun)) {
				return true
			}
			key := table + strings.Trim(types.ExprString(call.Args[0]), `"`)
			names = append(names, key+" "+strings.ToLower(strings.TrimPrefix(types.ExprString(call.Fun), "config.")))
			for _, member := range call.Args[1:] {
				search(member, key+".")
			}
			return false
		})
	}
	for _, file := range tr.sources["stagent"] {
		search(file, "")
	}
	return names
}

// socketOps lists the protocol's strings: its ops, and the socket's path.
func (tr *tree) socketOps(t *testing.T) (names []string) {
	for _, object := range tr.objects(t, "stagent/internal/wire") {
		if c, ok := object.(*types.Const); ok && c.Val().Kind() == constant.String {
			names = append(names, constant.StringVal(c.Val()))
		}
	}
	return names
}

// jsonFields lists each tagged field, under the type or function that declares it.
func (tr *tree) jsonFields() (names []string) {
	for path, files := range tr.sources {
		for _, file := range files {
			owner := ""
			ast.Inspect(file, func(node ast.Node) bool {
				switch n := node.(type) {
				case *ast.TypeSpec:
					owner = n.Name.Name
				case *ast.FuncDecl:
					owner = n.Name.Name
				case *ast.StructType:
					for _, field := range taggedFields(n) {
						names = append(names, path+"."+owner+" "+field)
					}
				}
				return true
			})
		}
	}
	return names
}

func taggedFields(s *ast.StructType) (fields []string) {
	var embedded []string
	for _, field := range s.Fields.List {
		var tag string
		if field.Tag != nil {
			tag, _ = strconv.Unquote(field.Tag.Value)
		}
		if name := reflect.StructTag(tag).Get("json"); name != "" && name != "-" {
			fields = append(fields, name+" "+types.ExprString(field.Type))
		} else if name == "" && field.Names == nil {
			embedded = append(embedded, "embeds "+types.ExprString(field.Type))
		}
	}
	if fields == nil {
		return nil
	}
	return append(fields, embedded...)
}
