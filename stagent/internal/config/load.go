package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/st2-net/st2/internal/spell"
)

const (
	versionKey = "version"
	version    = 1
)

// Load reads a TOML file into a new T, then calls validate. Errors start with
// "path:line:" when a line is to blame, which includes a Fault from validate.
func (s Schema[T]) Load(path string, validate func(*T) error) (T, error) {
	var result, none T
	if path == "" {
		return none, errors.New("the configuration file's name is empty: give the path of a TOML file")
	}
	err := s.load(&result, path, validate)
	if located, ok := errors.AsType[*lineError](err); ok {
		return none, fmt.Errorf("%s:%d: %w", path, located.line, err)
	}
	if err != nil {
		return none, fmt.Errorf("%s: %w", path, err)
	}
	return result, nil
}

func (s Schema[T]) load(into *T, path string, validate func(*T) error) error {
	data, err := readFile(path)
	if err != nil {
		return err
	}
	text, err := decodeText(data)
	if err != nil {
		return err
	}
	top, err := parse(text)
	if err != nil {
		return err
	}
	// The version comes first: a newer file's unknown keys are not typing errors.
	if err := takeVersion(&top); err != nil {
		return err
	}
	file := &binder{top: append(s.shapes(), shape{name: versionKey}), lines: make(map[Place]int)}
	if err := s.bind(into, top, Place{}, file); err != nil {
		return err
	}
	return file.locate(validate(into))
}

func takeVersion(top *record) error {
	isVersion := func(e entry) bool { return e.key == versionKey }
	firstLine := 0
	for _, e := range top.entries {
		if !isVersion(e) {
			continue
		}
		n, err := strconv.ParseInt(e.text, 0, 64)
		switch {
		case firstLine != 0:
			return errorAt(e.line, "version is already given on line %d: remove one", firstLine)
		case err != nil || n < 1:
			return errorAt(e.line, "version must be a whole number from 1 up: write version = %d", version)
		case n > version:
			return errorAt(e.line, "this file is version %d, but this agent reads only version %d: upgrade the agent", n, version)
		}
		firstLine = e.line
	}
	top.entries = slices.DeleteFunc(top.entries, isVersion)
	return nil
}

// binder is what the tables of one file share.
type binder struct {
	top   []shape
	lines map[Place]int // With an empty Key, the line on which a table starts.
}

func (b *binder) locate(err error) error {
	fault, ok := errors.AsType[*Fault](err)
	if !ok {
		return err
	}
	for _, at := range []Place{fault.at, {Table: fault.at.Table, Index: fault.at.Index}} {
		if line := b.lines[at]; line > 0 {
			return &lineError{line, err}
		}
	}
	return err
}

// bind fills into from the record at a place.
func (s Schema[T]) bind(into *T, rec record, at Place, file *binder) error {
	file.lines[at] = rec.line
	seen := make(map[string]entry)
	for _, e := range rec.entries {
		key, ok := s.find(e.key)
		if !ok {
			return file.unknown(e, at.Table, s.shapes())
		}
		if err := key.bind(into, e.value, file); err != nil {
			return err
		}
		if earlier, ok := seen[e.key]; ok && (e.kind != unstable.ArrayTable || earlier.kind != e.kind) {
			return errorAt(e.line, "%s is already given on line %d: %s", e.key, earlier.line, file.cureRepeat(key.shape, at.Table, s[0].name))
		}
		seen[e.key] = e
		file.lines[Place{at.Table, at.Index, e.key}] = e.line
	}
	return nil
}

func (k Key[T]) bind(into *T, v value, file *binder) error {
	items := []value{v}
	if v.kind == unstable.Array && k.repeated {
		items = v.items
	}
	for _, item := range items {
		var err error
		switch {
		case k.members == nil:
			err = k.bindValue(into, item)
		case item.kind == unstable.ArrayTable, item.kind == unstable.InlineTable:
			err = k.add(into, item.record, file)
		case item.kind == unstable.Table:
			err = errorAt(item.line, "[%s] needs double brackets, since there can be several: write [[%s]]", k.name, k.name)
		default:
			err = errorAt(item.line, "%s must be a table, not %s: write [[%s]], and below it %s = %q",
				k.name, describe(item.kind), k.name, k.members[0].name, k.members[0].example)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (k Key[T]) bindValue(into *T, v value) error {
	text := strings.TrimSpace(v.text)
	switch {
	case v.kind == unstable.String:
	case v.kind == unstable.Integer && k.integer:
		// TOML allows 1_000 and 0x10. A number out of range is left for the key to refuse.
		if n, err := strconv.ParseInt(text, 0, 64); err == nil {
			text = strconv.FormatInt(n, 10)
		}
	default:
		return errorAt(v.line, "%s must be a string, not %s: write it like %s = %q", k.name, describe(v.kind), k.name, k.example)
	}
	if err := k.set(into, text); err != nil {
		return &lineError{v.line, err}
	}
	return nil
}

func describe(kind unstable.Kind) string {
	switch kind {
	case unstable.String:
		return "a string"
	case unstable.Integer:
		return "a number"
	case unstable.Float:
		return "a decimal number"
	case unstable.Bool:
		return "true or false"
	case unstable.Array:
		return "an array"
	case unstable.Table, unstable.ArrayTable, unstable.InlineTable:
		return "a table"
	}
	return "a date or time"
}

func (b *binder) isTopLevel(name string) bool {
	return slices.ContainsFunc(b.top, func(key shape) bool { return key.name == name })
}

// unknown looks for the key elsewhere before it suspects the spelling.
func (b *binder) unknown(e entry, table string, known []shape) error {
	var tables, headers, owners []string
	for _, key := range b.top {
		if key.members != nil {
			tables, headers = append(tables, key.name), append(headers, "[["+key.name+"]]")
		}
		if slices.Contains(names(key.members), e.key) {
			owners = append(owners, "[["+key.name+"]]")
		}
	}
	switch {
	case e.kind == unstable.Table, e.kind == unstable.ArrayTable:
		if nearest, likely := spell.Nearest(e.key, tables); likely {
			return errorAt(e.line, "unknown table %q: did you mean [[%s]]?", e.key, nearest)
		}
		return errorAt(e.line, "unknown table %q: use %s, and put other keys at the top of the file under no header", e.key, spell.Or(headers))
	case table != "" && b.isTopLevel(e.key):
		return errorAt(e.line, "%s is a top-level key, but here it falls inside a [[%s]] table: move it above the first table", e.key, table)
	case len(owners) > 0:
		return errorAt(e.line, "%s does not belong here: move it below a %s header", e.key, spell.Or(owners))
	case table != "":
		return errorAt(e.line, "unknown key %q in [[%s]]: %s", e.key, table, spell.Hint(e.key, names(known), ""))
	}
	return errorAt(e.line, "unknown key %q: %s", e.key, spell.Hint(e.key, names(b.top), ""))
}

// cureRepeat says what to do about a key given twice in a table whose first
// key is first.
func (b *binder) cureRepeat(key shape, table, first string) string {
	switch {
	case key.members != nil:
		return fmt.Sprintf("write every one as a [[%s]] table", key.name)
	case key.repeated:
		return fmt.Sprintf("list them in one array, like %s = [%q, ...]", key.name, key.example)
	case table == "" || key.name != first:
		return "remove one"
	case b.isTopLevel(key.name):
		return fmt.Sprintf("start each %s with its own [[%s]] header, and put the top-level %s above the first table", table, table, key.name)
	}
	return fmt.Sprintf("start each %s with its own [[%s]] header", table, table)
}
