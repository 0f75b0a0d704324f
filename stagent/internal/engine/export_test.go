package engine

// Occupy makes a HID busy, as another stream would.
func (e *Engine) Occupy(id uint16) { e.hids.Take(id) }

// Vacate undoes Occupy.
func (e *Engine) Vacate(id uint16) { e.hids.Release(id) }

// NextGroup sets the low half of the next multicast address.
func (e *Engine) NextGroup(id uint16) { e.groupIDs.last = id - 1 }

// HIDsTaken counts resting HIDs too.
func (e *Engine) HIDsTaken() int { return e.hids.Len() }
