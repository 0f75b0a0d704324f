package config

import (
	"fmt"
	"regexp"
	"strings"

	"github.com/st2-net/st2/internal/spell"
)

// startsWithKey tells "name=eth0" from a bare value that contains an equals
// sign, as a URL may.
var startsWithKey = regexp.MustCompile(`^[\w-]+\s*=`)

// Set applies the flag --name: a scalar is replaced and a table is added.
// After an error, into is unchanged.
func (s Schema[T]) Set(into *T, name, text string) error {
	key, ok := s.find(name)
	if !ok {
		return fmt.Errorf("unknown setting %q: %s", name, spell.Hint(name, names(s.shapes()), "--"))
	}
	if err := key.set(into, strings.TrimSpace(text)); err != nil {
		if key.members != nil {
			return fmt.Errorf("--%s %q: %w", name, text, err)
		}
		return fmt.Errorf("--%s: %w", name, err)
	}
	return nil
}

// setItems fills one table from text such as "eth0,rate=10M,encap=ip".
func (s Schema[T]) setItems(into *T, table shape, text string) error {
	first := s[0]
	seen := make(map[string]bool)
	for i, item := range strings.Split(text, ",") {
		item = strings.TrimSpace(item)
		if item == "" {
			continue
		}
		if i == 0 && !startsWithKey.MatchString(item) {
			item = first.name + "=" + item
		}
		name, value, paired := strings.Cut(item, "=")
		name, value = strings.TrimSpace(name), strings.TrimSpace(value)
		key, known := s.find(name)
		switch {
		case !known && !paired:
			return fmt.Errorf("%q is not KEY=VALUE: put %s before it, or give each %s its own --%s",
				item, spell.Or(withSuffix(names(table.members[1:]), "=")), table.name, table.name)
		case !known:
			return fmt.Errorf("unknown key %q: %s", name, spell.Hint(name, names(table.members), ""))
		case value == "":
			return fmt.Errorf("%s has no value: write one, such as %s=%s", name, name, key.example)
		case seen[name] && !key.repeated:
			return fmt.Errorf("%s is given twice: remove one", name)
		}
		seen[name] = true
		if err := key.set(into, value); err != nil {
			return err
		}
	}
	if first.id(into) == "" {
		return fmt.Errorf("the %s is missing: put it first, as in --%s %s", first.name, table.name, first.example)
	}
	return nil
}

func withSuffix(words []string, suffix string) []string {
	list := make([]string, len(words))
	for i, word := range words {
		list[i] = word + suffix
	}
	return list
}
