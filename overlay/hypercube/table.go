package hypercube

import (
	"iter"
	"net/netip"
	"time"
)

// entry is a neighbor. With no endpoint it is an empty slot, which still knows when
// its last holder was heard.
type entry struct {
	index    index
	endpoint netip.AddrPort
	heard    time.Duration
	// mutual is set once the neighbor has pinged us, which shows that we are in its
	// table too. Until then it may refuse our data.
	mutual bool
}

// table has one slot for each dimension, which bounds it and fixes its order.
type table struct {
	// me is the index whose neighbors these are, or noIndex.
	me    index
	slots [dimensions]entry
	// changed is called whenever me, or who is in a slot, may have changed.
	changed func()
}

func (e *entry) used() bool { return e.endpoint.IsValid() }

// restart empties the table, to hold the neighbors of me.
func (t *table) restart(me index) {
	t.me, t.slots = me, [dimensions]entry{}
	t.changed()
}

func (t *table) entries() iter.Seq[*entry] {
	return func(yield func(*entry) bool) {
		for d := range t.slots {
			if e := &t.slots[d]; e.used() && !yield(e) {
				return
			}
		}
	}
}

// find returns nil if there is no entry for i.
func (t *table) find(i index) *entry {
	if d, ok := t.me.dimensionTo(i); ok && t.slots[d].used() {
		return &t.slots[d]
	}
	return nil
}

// put stores or refreshes an entry, and returns nil if i is not next to me. An
// endpoint has one index at a time, so any other entry of it is out of date.
func (t *table) put(now time.Duration, i index, endpoint netip.AddrPort) *entry {
	d, ok := t.me.dimensionTo(i)
	if !ok {
		return nil
	}
	e := &t.slots[d]
	if e.endpoint != endpoint {
		t.removeIf(func(old *entry) bool { return old.endpoint == endpoint })
		*e = entry{index: i, endpoint: endpoint}
		t.changed()
	}
	e.heard = now
	return e
}

func (t *table) remove(e *entry) {
	*e = entry{heard: e.heard}
	t.changed()
}

func (t *table) removeIf(gone func(*entry) bool) {
	for e := range t.entries() {
		if gone(e) {
			t.remove(e)
		}
	}
}

// highest gives the highest index among the entries, or false if there are none.
func (t *table) highest() (top index, ok bool) {
	for e := range t.entries() {
		top, ok = max(top, e.index), true
	}
	return top, ok
}

// lowest gives the lowest neighbor index below limit whose slot, empty or not, matches.
func (t *table) lowest(limit index, matches func(*entry) bool) (lowest index, ok bool) {
	lowest = limit
	for d := range t.slots {
		if i := t.me.across(d); i < lowest && matches(&t.slots[d]) {
			lowest = i
		}
	}
	return lowest, lowest < limit
}
