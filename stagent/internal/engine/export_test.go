package engine

// Occupy makes a HID busy, as another stream would.
func (e *Engine) Occupy(id uint16) { e.hids.Take(id) }

// HIDsTaken counts resting HIDs too.
func (e *Engine) HIDsTaken() int { return e.hids.Len() }
