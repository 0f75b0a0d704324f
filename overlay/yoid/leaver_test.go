package yoid

import (
	"testing"
	"time"
)

func TestALeaverWhoseApplicationHasStoppedReadingHoldsUpNobody(t *testing.T) {
	eachSeed(t, func(w *world) {
		for range 3 {
			w.add(Config{Fanout: 1})
			w.settle(time.Minute)
		}
		leaver, last := w.members[1], w.members[2]
		leaver.Unread = 2 * applicationRoom
		f := w.startFeed(w.members[0], 20_000, 10*time.Millisecond)
		w.Run(time.Second)
		stalledAt := f.sent
		w.leave(leaver)
		if w.Run(time.Second); stalledAt > 90 || f.sent < stalledAt+90 {
			t.Fatalf("the source sent %d frames in the second before the leave, and %d in the one after", stalledAt, f.sent-stalledAt)
		}
		// The only room is the leaver's own place.
		if !w.RunUntil(15*time.Second, nodeOf(leaver).Gone) {
			t.Fatal("its child has not moved")
		}
		f.stopped = true
		w.settle(time.Minute)
		w.must(f.reached(last, 0))
	})
}
