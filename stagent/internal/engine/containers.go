package engine

import (
	"iter"
	"time"
)

// ordered is a map that remembers the order of insertion. Its zero value is empty.
type ordered[K comparable, V any] struct {
	// index is nil until there are more than maxUnindexed entries.
	index       map[K]*orderedEntry[K, V]
	first, last *orderedEntry[K, V]
	count       int
}

// maxUnindexed saves memory: each stream has several of these with one entry,
// and even the smallest Go map has room for eight.
const maxUnindexed = 8

type orderedEntry[K comparable, V any] struct {
	key        K
	value      V
	prev, next *orderedEntry[K, V]
}

func (o *ordered[K, V]) len() int { return o.count }

func (o *ordered[K, V]) find(key K) *orderedEntry[K, V] {
	if o.index != nil {
		return o.index[key]
	}
	entry := o.first
	for entry != nil && entry.key != key {
		entry = entry.next
	}
	return entry
}

// get returns the zero value for a missing key.
func (o *ordered[K, V]) get(key K) (value V) {
	if entry := o.find(key); entry != nil {
		return entry.value
	}
	return value
}

// put leaves a key that is already present in its place.
func (o *ordered[K, V]) put(key K, value V) {
	if entry := o.find(key); entry != nil {
		entry.value = value
		return
	}
	entry := &orderedEntry[K, V]{key: key, value: value, prev: o.last}
	if o.last == nil {
		o.first = entry
	} else {
		o.last.next = entry
	}
	o.last = entry
	if o.count++; o.index != nil {
		o.index[key] = entry
	} else if o.count > maxUnindexed {
		o.index = map[K]*orderedEntry[K, V]{}
		for entry := o.first; entry != nil; entry = entry.next {
			o.index[entry.key] = entry
		}
	}
}

func (o *ordered[K, V]) remove(key K) {
	entry := o.find(key)
	if entry == nil {
		return
	}
	delete(o.index, key)
	o.count--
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
	entries ordered[K, expiringEntry[V]]
}

const maxExpiring = 1 << 17

type expiringEntry[V any] struct {
	value V
	until time.Duration
}

func (x *expiring[K, V]) put(now time.Duration, key K, value V) {
	x.entries.remove(key)
	x.entries.put(key, expiringEntry[V]{value, now + x.life})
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
		x.entries.remove(x.entries.first.key)
	}
}
