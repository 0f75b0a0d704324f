package engine

import (
	"time"

	"github.com/st2-net/st2/internal/timers"
)

type timer = timers.Timer

// after sets the timer in slot, stopping any that was there.
func (e *Engine) after(slot **timer, wait time.Duration, fire func()) {
	e.timers.Set(slot, e.now+wait, fire)
}

func (e *Engine) stop(slot **timer) { e.timers.Stop(slot) }
