package engine

import (
	"iter"
	"time"
)

// ordered is a map that remembers the order of insertion. Its zero value is empty.
type ordered[K comparable, V any] struct {
	index       map[K]*orderedEntry[V]
	first, last *orderedEntry[V]
}

type orderedEntry[V any] struct {
	value      V
	prev, next *orderedEntry[V]
}

func (o *ordered[K, V]) len() int { return len(o.index) }

// get returns the zero value for a missing key.
func (o *ordered[K, V]) get(key K) (value V) {
	if entry := o.index[key]; entry != nil {
		return entry.value
	}
	return value
}

// put leaves a key that is already present in its place.
func (o *ordered[K, V]) put(key K, value V) {
	if entry := o.index[key]; entry != nil {
		entry.value = value
		return
	}
	entry := &orderedEntry[V]{value: value, prev: o.last}
	if o.index == nil {
		o.index = map[K]*orderedEntry[V]{}
	}
	if o.last == nil {
		o.first = entry
	} else {
		o.last.next = entry
	}
	o.index[key], o.last = entry, entry
}

func (o *ordered[K, V]) remove(key K) {
	entry := o.index[key]
	if entry == nil {
		return
	}
	delete(o.index, key)
	if entry.prev == nil {
		o.first = entry.next
	} else {
		entry.prev.next = entry.next
	}
	if entry.next == nil {
		o.last = entry.prev
	} else {
		entry.next.prev = entry.prev
	}
}

// all visits the values, oldest first. The map must not change meanwhile.
func (o *ordered[K, V]) all() iter.Seq[V] {
	return func(yield func(V) bool) {
		for entry := o.first; entry != nil && yield(entry.value); {
			entry = entry.next
		}
	}
}

// values is a copy, for loops that change the map.
func (o *ordered[K, V]) values() []V {
	values := make([]V, 0, o.len())
	for value := range o.all() {
		values = append(values, value)
	}
	return values
}

// take empties the map and returns what it held.
func (o *ordered[K, V]) take() []V {
	if o.len() == 0 {
		return nil
	}
	values := o.values()
	*o = ordered[K, V]{}
	return values
}

// expiring is a map whose entries last for a fixed time. When it is full the
// oldest goes early, so that no neighbor can make it grow without bound.
type expiring[K comparable, V any] struct {
	life    time.Duration
	entries ordered[K, expiringEntry[K, V]]
}

const maxExpiring = 1 << 17

type expiringEntry[K comparable, V any] struct {
	key   K
	value V
	until time.Duration
}

func (x *expiring[K, V]) put(now time.Duration, key K, value V) {
	x.entries.remove(key)
	x.entries.put(key, expiringEntry[K, V]{key, value, now + x.life})
	x.expire(now)
}

func (x *expiring[K, V]) get(now time.Duration, key K) (value V, ok bool) {
	if entry := x.entries.get(key); now < entry.until {
		return entry.value, true
	}
	return value, false
}

func (x *expiring[K, V]) expire(now time.Duration) {
	for x.entries.first != nil && (x.entries.first.value.until <= now || x.entries.len() > maxExpiring) {
		x.entries.remove(x.entries.first.value.key)
	}
}
