package engine

// Occupy makes a HID busy, as another stream would.
func (e *Engine) Occupy(id uint16) { e.hids.Take(id) }
