package sim

import (
	"testing"
	"time"
)

func TestMapKeepsItsRangesHoweverManyServersThereAre(t *testing.T) {
	const members, servers = 100, 3
	plain, served := New(1), New(2)
	served.added = servers
	plain.Use(NewMap(1, members))
	served.Use(NewMap(1, 2*members))
	inside := 0
	for a := range members {
		for b := range a {
			d := plain.Delay(&Host{Number: a}, &Host{Number: b})
			if back := served.Delay(&Host{Number: b + servers}, &Host{Number: a + servers}); back != d {
				t.Fatalf("members %d and %d are %v apart, but %v with servers", a, b, d, back)
			}
			if d >= time.Millisecond && d <= 3*time.Millisecond {
				inside++
			} else if d < 10*time.Millisecond || d > 100*time.Millisecond {
				t.Fatalf("members %d and %d are %v apart", a, b, d)
			}
		}
	}
	if want := members * (members - 1) / 2 / mapSites; inside < want/2 || inside > 2*want {
		t.Errorf("%d pairs share a site, want about %d", inside, want)
	}
}
