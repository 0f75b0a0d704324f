// Package config fills a struct from a TOML file and from command-line flags.
// One Schema describes both, so the two cannot drift apart, and every fault is
// reported as one sentence with its cause, its cure and, in a file, its line.
package config

import (
	"fmt"
	"slices"
)

// A Schema lists the keys of the struct T.
type Schema[T any] []Key[T]

// A Key ties a name to a field of T. Scalar, List and Tables make them.
type Key[T any] struct {
	shape
	set   func(into *T, text string) error // From a flag, or from one value in a file.
	add   func(into *T, rec record, file *binder) error
	check func(of *T) error
	id    func(of *T) string // A scalar's value, or "" if it is unset.
}

// shape is what messages need to know about a key, whatever its Go type.
type shape struct {
	name     string
	example  string
	integer  bool
	repeated bool
	members  []shape // The keys of a table; nil for a plain value.
}

// A Type says how to read and judge one kind of value.
type Type[V comparable] struct {
	Example string // A good value, for messages.
	Integer bool   // A file may give a TOML integer in place of a string.
	Parse   func(text string) (V, error)
	Check   func(V) error // May be nil. A scalar's zero value means unset, and is not checked.
}

func (t Type[V]) check(value V) error {
	if t.Check == nil {
		return nil
	}
	return t.Check(value)
}

func (t Type[V]) checkIfSet(value V) error {
	if value == *new(V) {
		return nil
	}
	return t.check(value)
}

func (t Type[V]) read(text string) (V, error) {
	value, err := t.Parse(text)
	if err != nil {
		return value, err
	}
	return value, t.checkIfSet(value)
}

// Scalar is a key with one value.
func Scalar[T any, V comparable](name string, typ Type[V], field func(*T) *V) Key[T] {
	return Key[T]{
		shape: shape{name: name, example: typ.Example, integer: typ.Integer},
		set: func(into *T, text string) error {
			value, err := typ.read(text)
			if err == nil {
				*field(into) = value
			}
			return err
		},
		check: func(of *T) error { return typ.checkIfSet(*field(of)) },
		id: func(of *T) string {
			if *field(of) == *new(V) {
				return ""
			}
			return fmt.Sprint(*field(of))
		},
	}
}

// List is a key that a flag may repeat, and a file may give as an array.
func List[T any, V comparable](name string, typ Type[V], field func(*T) *[]V) Key[T] {
	return Key[T]{
		shape: shape{name: name, example: typ.Example, integer: typ.Integer, repeated: true},
		set: func(into *T, text string) error {
			value, err := typ.read(text)
			if err == nil {
				*field(into) = append(*field(into), value)
			}
			return err
		},
		check: func(of *T) error {
			for _, value := range *field(of) {
				if err := typ.check(value); err != nil {
					return err
				}
			}
			return nil
		},
	}
}

// Tables is a repeatable flag, and a [[name]] table in a file. The first of its
// keys must be a Scalar. It is required, is the flag's bare value, and may not
// be the same in two tables.
func Tables[T, V any](name string, field func(*T) *[]V, keys ...Key[V]) Key[T] {
	schema := Schema[V](keys)
	table := shape{name: name, repeated: true, members: schema.shapes()}
	grow := func(into *T, fill func(*V) error) error {
		var item V
		err := fill(&item)
		if err == nil {
			*field(into) = append(*field(into), item)
		}
		return err
	}
	return Key[T]{
		shape: table,
		set: func(into *T, text string) error {
			return grow(into, func(item *V) error { return schema.setItems(item, table, text) })
		},
		add: func(into *T, rec record, file *binder) error {
			at := Place{Table: name, Index: len(*field(into))}
			return grow(into, func(item *V) error { return schema.bind(item, rec, at, file) })
		},
		check: func(of *T) error { return schema.checkTables(name, *field(of)) },
	}
}

// A Place names a key in the Index'th table called Table, or at the top level
// if Table is empty.
type Place struct {
	Table string
	Index int
	Key   string
}

// A Fault is an error that Load can trace to a line.
type Fault struct {
	at  Place
	err error
}

// Faultf returns a Fault in the value at a place.
func Faultf(at Place, format string, args ...any) error {
	return &Fault{at, fmt.Errorf(format, args...)}
}

func (f *Fault) Error() string { return f.err.Error() }
func (f *Fault) Unwrap() error { return f.err }

// Check judges every value, however it got there, and returns the first fault.
func (s Schema[T]) Check(of *T) error {
	for _, key := range s {
		if err := key.check(of); err != nil {
			if key.members != nil {
				return err
			}
			return Faultf(Place{Key: key.name}, "%s: %w", key.name, err)
		}
	}
	return nil
}

func (s Schema[T]) checkTables(name string, items []T) error {
	first := s[0]
	seen := make(map[string]bool)
	for i := range items {
		id, at := first.id(&items[i]), Place{name, i, first.name}
		if id == "" {
			return Faultf(at, "%s number %d has no %s: add one, such as %s = %q", name, i+1, first.name, first.name, first.example)
		}
		if err := s.Check(&items[i]); err != nil {
			return Faultf(at, "%s %q: %w", name, id, err)
		}
		if seen[id] {
			return Faultf(at, "%s %q is given twice: put all of its settings in one [[%s]] table or one --%s flag", name, id, name, name)
		}
		seen[id] = true
	}
	return nil
}

func (s Schema[T]) find(name string) (Key[T], bool) {
	i := slices.IndexFunc(s, func(key Key[T]) bool { return key.name == name })
	if i < 0 {
		return Key[T]{}, false
	}
	return s[i], true
}

func (s Schema[T]) shapes() []shape {
	shapes := make([]shape, len(s))
	for i, key := range s {
		shapes[i] = key.shape
	}
	return shapes
}

func names(shapes []shape) []string {
	list := make([]string, len(shapes))
	for i, key := range shapes {
		list[i] = key.name
	}
	return list
}
