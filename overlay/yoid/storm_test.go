package yoid

import (
	"encoding/binary"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/sim"
)

// addAny starts a member of a random kind. With lans, it may share one with others.
func (w *world) addAny(lans int) {
	c := Config{Fanout: 2 + w.Rand.IntN(3)}
	if w.Rand.IntN(8) == 0 {
		c = Config{Stub: true}
	}
	if lans > 0 && w.Rand.IntN(2) == 0 {
		w.addOn(1+w.Rand.IntN(lans), c)
	} else {
		w.add(c)
	}
}

// spreadOut gives each pair its own delay, of up to 100 ms, so that members find better parents.
func (w *world) spreadOut() {
	w.Delay = func(from, to *sim.Host) time.Duration {
		if from.LAN == to.LAN {
			return time.Millisecond
		}
		return time.Duration(1+(from.Number*37%100-to.Number*37%100)*(from.Number*37%100-to.Number*37%100)/100) * time.Millisecond
	}
}

func (w *world) storm(lans int) {
	for range 40 {
		switch h := w.anyone(); w.Rand.IntN(8) {
		case 0:
			w.crash(h)
			w.addAny(lans)
		case 1:
			w.kill(h)
			w.addAny(lans)
		case 2:
			w.leave(h)
			w.addAny(lans)
		case 3:
			for _, h := range w.members {
				h.Side = w.Rand.IntN(2)
			}
		case 4, 5:
			w.heal()
		default:
			// Traffic pays for probes, and so for changes of parent.
			for range 100 {
				_ = w.send(h, Frame{Payload: make([]byte, 1000)})
			}
		}
		w.Run(time.Duration(w.Rand.Int64N(int64(8 * time.Second))))
	}
	w.heal()
}

func (w *world) heal() {
	for _, h := range w.members {
		h.Side = 0
	}
}

func TestStormsEndInOneSoundTree(t *testing.T) {
	for _, lans := range []int{0, 3} {
		for _, loss := range []float64{0, 0.05} {
			t.Run(fmt.Sprintf("%d LANs, loss %v", lans, loss), func(t *testing.T) {
				eachSeed(t, func(w *world) {
					w.spreadOut()
					w.Loss, w.Forgetful = loss, true
					for w.add(Config{}); len(w.members) < 30; {
						w.addAny(lans)
					}
					w.settle(5 * time.Minute)
					w.storm(lans)
					w.settle(15 * time.Minute)
					w.Loss, w.Forgetful = 0, false
					w.settle(5 * time.Minute)
					w.carries()
				})
			})
		}
	}
}

// feed sends numbered stream frames, and waits when it is pushed back.
type feed struct {
	*world
	source  *sim.Host
	sent    uint32
	stopped bool
}

func (w *world) startFeed(source *sim.Host, size int, every time.Duration) *feed {
	f := &feed{world: w, source: source}
	var tick func()
	tick = func() {
		if f.stopped {
			return
		}
		payload := binary.BigEndian.AppendUint32(make([]byte, 0, size), f.sent)[:size]
		if err := w.send(source, Frame{Stream: true, Payload: payload}); !errors.Is(err, overlay.ErrBusy) {
			w.must(err)
			f.sent++
		}
		w.After(every, tick)
	}
	tick()
	return f
}

// reached checks that h has had every frame from first to the last, in order and once.
// A negative first is wherever h came in.
func (f *feed) reached(h *sim.Host, first int) error {
	from, next := f.source.Node().Status().Address, first
	for _, d := range h.Delivered {
		if d.From != from {
			continue
		}
		if number := int(binary.BigEndian.Uint32(d.Payload)); next >= 0 && number != next || d.Lost != 0 {
			return fmt.Errorf("%v got frame %d at %v in place of %d, after losing %d bytes", h.Endpoint, number, d.At, next, d.Lost)
		} else {
			next = number + 1
		}
	}
	if next != int(f.sent) && h != f.source {
		return fmt.Errorf("%v got up to frame %d of %d: %s", h.Endpoint, next, f.sent, h.Node().Status().Detail)
	}
	return nil
}

func TestStreamsLoseNothingAsMembersLeaveAndMove(t *testing.T) {
	for _, lans := range []int{0, 3} {
		t.Run(fmt.Sprint(lans, " LANs"), func(t *testing.T) {
			eachSeed(t, func(w *world) {
				w.spreadOut()
				for w.add(Config{}); len(w.members) < 24; {
					w.addAny(lans)
				}
				w.settle(5 * time.Minute)
				w.Loss = 0.02
				original := map[*sim.Host]bool{}
				for _, h := range w.members {
					original[h] = true
				}
				feeds := []*feed{w.startFeed(w.members[3], 1500, 200*time.Millisecond), w.startFeed(w.members[9], 100, 300*time.Millisecond)}
				for range 15 {
					if h := w.anyone(); h != feeds[0].source && h != feeds[1].source {
						w.leave(h)
						w.addAny(lans)
					}
					w.Run(time.Duration(w.Rand.Int64N(int64(20 * time.Second))))
				}
				w.settle(10 * time.Minute)
				feeds[0].stopped, feeds[1].stopped = true, true
				w.Run(30 * time.Second)
				for _, h := range w.members {
					for _, f := range feeds {
						w.must(f.reached(h, map[bool]int{true: 0, false: -1}[original[h]]))
					}
				}
			})
		})
	}
}
