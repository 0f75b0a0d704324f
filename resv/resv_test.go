package resv

import (
	"errors"
	"testing"

	"github.com/st2-net/st2/flowspec"
)

func TestLedger(t *testing.T) {
	l := NewLedger[string](10e6)
	for _, step := range []struct {
		holder         string
		rate, reserved flowspec.Rate
		err            error
	}{
		{"a", 7e6, 7e6, nil}, {"a", 7e6, 7e6, nil}, {"b", 3e6 + 1, 7e6, ErrNoCapacity},
		{"b", 3e6, 10e6, nil}, {"a", 8e6, 10e6, ErrNoCapacity}, {"a", 1e6, 4e6, nil},
	} {
		if err := l.Admit(step.holder, step.rate); !errors.Is(err, step.err) || l.Reserved() != step.reserved {
			t.Fatalf("%+v: %v with %v reserved", step, err, l.Reserved())
		}
	}
	l.Release("b")
	l.Release("b")
	if l.Reserved() != 1e6 || l.Available("b") != 9e6 {
		t.Errorf("%v reserved, %v available", l.Reserved(), l.Available("b"))
	}
}

func TestLedgerWithoutARateAdmitsEverything(t *testing.T) {
	if err := NewLedger[int](0).Admit(1, 1e12); err != nil {
		t.Error(err)
	}
}
