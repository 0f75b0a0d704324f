package hid

import "sync/atomic"

// Table maps each HID to an entry with one array lookup. Readers take no lock,
// so an entry must not change once it is set: replace it instead.
type Table[Entry any] struct {
	entries [space]atomic.Pointer[Entry]
}

// Get returns the entry for id, or nil.
func (t *Table[Entry]) Get(id uint16) *Entry { return t.entries[id].Load() }

// Set replaces the entry for id; nil removes it.
func (t *Table[Entry]) Set(id uint16, entry *Entry) { t.entries[id].Store(entry) }
