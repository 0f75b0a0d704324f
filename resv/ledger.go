// Package resv shares out a link's bandwidth. A Ledger decides which streams
// are admitted.
package resv

import (
	"errors"
	"fmt"

	"github.com/st2-net/st2/flowspec"
)

// ErrNoCapacity reports that a link cannot give what was asked.
var ErrNoCapacity = errors.New("not enough capacity")

// Ledger records what each holder has reserved on one link. All its rates
// include headers. It is not safe for concurrent use.
type Ledger[Holder comparable] struct {
	capacity, reserved flowspec.Rate
	held               map[Holder]flowspec.Rate
}

// NewLedger returns an empty ledger. A capacity of 0 admits everything.
func NewLedger[Holder comparable](capacity flowspec.Rate) *Ledger[Holder] {
	return &Ledger[Holder]{capacity: capacity, held: map[Holder]flowspec.Rate{}}
}

// SetCapacity takes nothing back from holders. While they have more than
// capacity, none can grow.
func (l *Ledger[Holder]) SetCapacity(capacity flowspec.Rate) { l.capacity = capacity }

// Reserved is the sum of all reservations.
func (l *Ledger[Holder]) Reserved() flowspec.Rate { return l.reserved }

// Available is the most that h could hold: what is free, and what it has.
func (l *Ledger[Holder]) Available(h Holder) flowspec.Rate {
	if l.capacity == 0 {
		return flowspec.Unlimited
	}
	return l.capacity - min(l.capacity, l.reserved) + l.held[h]
}

// Admit sets rate aside for h, or changes nothing and returns ErrNoCapacity.
// It replaces any earlier amount, so no holder is ever charged twice.
func (l *Ledger[Holder]) Admit(h Holder, rate flowspec.Rate) error {
	if available := l.Available(h); rate > available {
		return fmt.Errorf("reserve %v: %w (%v of %v free)", rate, ErrNoCapacity, available, l.capacity)
	}
	l.reserved += rate - l.held[h]
	l.held[h] = rate
	return nil
}

// Release gives back whatever h holds.
func (l *Ledger[Holder]) Release(h Holder) {
	l.reserved -= l.held[h]
	delete(l.held, h)
}
