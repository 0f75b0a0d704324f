package sim

import (
	"fmt"
	"time"
)

// Settle runs until check has passed at every step for the time hold. It returns how
// long it was until the first of those steps, or check's last error after limit.
func (n *Network) Settle(step, hold, limit time.Duration, check func() error) (time.Duration, error) {
	start, since := n.Now(), n.Now()
	for ; ; n.Run(step) {
		if err := check(); err != nil {
			if since = n.Now() + step; since-start > limit {
				return 0, fmt.Errorf("not settled after %v: %w", limit, err)
			}
		} else if n.Now()-since >= hold {
			return since - start, nil
		}
	}
}

// Reach is how one multicast spread.
type Reach struct {
	MeanHops float64
	MaxHops  int
	// Stretch is the mean, over the receivers, of the delay divided by that of a unicast.
	Stretch float64
	// Delay is the mean over the receivers, and Direct what that would be by unicast.
	Delay, Direct time.Duration
	// Link is the mean delay of the last hop, and so of the tree's links. It needs datagrams.
	Link time.Duration
}

// Spread multicasts from root and waits. It fails unless every other member gets
// the message exactly once, from root's address. It empties their Delivered.
func (n *Network) Spread(root *Host, members []*Host, wait time.Duration) (r Reach, err error) {
	for _, h := range members {
		h.Delivered = nil
	}
	payload, from, sent := fmt.Sprint("from ", root.Endpoint), root.Node().Status().Address, n.Now()
	if root.Do(func(now time.Duration) { err = root.Node().Multicast(now, []byte(payload)) }); err != nil {
		return r, err
	}
	n.Run(wait)
	if len(root.Delivered) > 0 {
		return r, fmt.Errorf("%s got its own multicast", from)
	}
	for _, h := range members {
		if h == root {
			continue
		}
		got := h.Delivered
		if h.Delivered = nil; len(got) != 1 || got[0].From != from || string(got[0].Payload) != payload {
			return r, fmt.Errorf("a multicast from %s reached %s as %v", from, h.Node().Status().Address, got)
		}
		others := float64(len(members) - 1)
		r.MeanHops += float64(got[0].Hops) / others
		r.MaxHops = max(r.MaxHops, got[0].Hops)
		r.Stretch += float64(got[0].At-sent) / float64(n.Delay(root, h)) / others
		r.Delay += (got[0].At - sent) / time.Duration(others)
		r.Direct += n.Delay(root, h) / time.Duration(others)
		if by := got[0].By; by != nil {
			r.Link += n.Delay(by, h) / time.Duration(others)
		}
	}
	return r, nil
}

// Traffic lets d pass, and returns the mean and the highest rate at which the hosts
// sent meanwhile, in bits per second with all headers.
func (n *Network) Traffic(hosts []*Host, d time.Duration) (mean, most float64) {
	before := make([]int, len(hosts))
	for i, h := range hosts {
		before[i] = h.SentBytes
	}
	n.Run(d)
	for i, h := range hosts {
		rate := float64(h.SentBytes-before[i]) * 8 / d.Seconds()
		mean, most = mean+rate/float64(len(hosts)), max(most, rate)
	}
	return mean, most
}
