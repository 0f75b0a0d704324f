package compat

import (
	"fmt"
	"go/types"
	"strings"
	"testing"
)

// exported describes all that another module can import.
func (tr *tree) exported(t *testing.T) (names []string) {
	for path, files := range tr.sources {
		if strings.Contains("/"+path+"/", "/internal/") || files[0].Name.Name == "main" {
			continue
		}
		for _, object := range tr.objects(t, path) {
			for _, line := range describe(object) {
				names = append(names, path+"."+object.Name()+line)
			}
		}
	}
	return names
}

func describe(object types.Object) []string {
	switch o := object.(type) {
	case *types.Const:
		return []string{" const " + spell(o.Type()) + " = " + o.Val().ExactString()}
	case *types.Var:
		return []string{" var " + spell(o.Type())}
	case *types.Func:
		return []string{" " + spell(o.Type())}
	}
	return append(describeType(object.Type()), methods(object.Type())...)
}

func describeType(typ types.Type) []string {
	head := " type"
	if named, ok := typ.(*types.Named); ok {
		head += typeParameters(named.TypeParams())
	} else {
		head += " = " + spell(types.Unalias(typ))
	}
	switch under := typ.Underlying().(type) {
	case *types.Struct:
		lines := []string{head + " struct"}
		for field := range under.Fields() {
			if field.Exported() {
				lines = append(lines, "."+field.Name()+" field "+spell(field.Type()))
			}
		}
		return lines
	case *types.Interface:
		// One more method would break each implementation outside, if there can be any.
		for method := range under.Methods() {
			if !method.Exported() {
				return []string{head + " sealed interface"}
			}
		}
		return []string{fmt.Sprintf("%s interface of %d methods", head, under.NumMethods())}
	}
	return []string{head + " " + spell(typ.Underlying())}
}

// methods includes those of embedded fields.
func methods(typ types.Type) (lines []string) {
	ofValue := types.NewMethodSet(typ)
	all := ofValue
	if !types.IsInterface(typ) {
		all = types.NewMethodSet(types.NewPointer(typ))
	}
	for selection := range all.Methods() {
		method, kind := selection.Obj(), " method "
		if ofValue.Lookup(method.Pkg(), method.Name()) == nil {
			kind = " pointer method "
		}
		if method.Exported() {
			lines = append(lines, "."+method.Name()+kind+spell(method.Type()))
		}
	}
	return lines
}

// spell leaves out the names of parameters, on which no caller depends.
func spell(typ types.Type) string {
	signature, ok := typ.(*types.Signature)
	if !ok {
		return types.TypeString(typ, func(p *types.Package) string { return short(p.Path()) })
	}
	parameters := spellAll(signature.Params())
	if last := len(parameters) - 1; signature.Variadic() {
		parameters[last] = "..." + strings.TrimPrefix(parameters[last], "[]")
	}
	text := "func" + typeParameters(signature.TypeParams()) + "(" + strings.Join(parameters, ", ") + ")"
	if results := spellAll(signature.Results()); len(results) > 0 {
		text += " (" + strings.Join(results, ", ") + ")"
	}
	return text
}

func spellAll(tuple *types.Tuple) (spelled []string) {
	for v := range tuple.Variables() {
		spelled = append(spelled, spell(v.Type()))
	}
	return spelled
}

func typeParameters(list *types.TypeParamList) (text string) {
	for p := range list.TypeParams() {
		text += "[" + p.String() + " " + spell(p.Constraint()) + "]"
	}
	return text
}
