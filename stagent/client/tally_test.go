package client

import (
	"errors"
	"strings"
	"testing"
)

func count(payloads string) (t tally) {
	for payload := range strings.FieldsSeq(payloads) {
		t.add([]byte(payload))
	}
	return t
}

func TestATallyTellsWholeFromNot(t *testing.T) {
	for _, c := range []struct {
		before, after, got string
		goesOn, whole      bool
	}{
		{"", "", "", false, true},
		{"", "a b", "a b", false, true},
		{"", "a b", "a", false, false},
		{"", "a b", "b a", false, false},
		{"", "a b", "a x", false, false},
		{"", "a b", "a b b", false, false},
		{"", "a b", "a b c", true, true},
		{"", "a b", "a c", true, false},
		{"a b", "c", "b c", false, true},
		{"a b", "c d", "d", false, false},
	} {
		sent := count(c.before + " " + c.after)
		sent.goesOn = c.goesOn
		told, ok := decodeTally(sent.since(count(c.before)).encode())
		if err := count(c.got).verify(told); !ok || errors.Is(err, ErrIncomplete) == c.whole {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
