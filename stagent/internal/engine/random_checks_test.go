package engine_test

import (
	"fmt"
	"slices"
	"time"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// violation ends a run.
type violation string

func violate(format string, args ...any) { panic(violation(fmt.Sprintf(format, args...))) }

// checkAlways runs after every change to any forwarding table.
func (r *run) checkAlways(n *node) {
	// This goes by what is sent, not by the ledger. Branch rates count IP headers,
	// which are under a tenth of any of these packets and absent from native ones.
	load := make([]float64, len(r.networks))
	pools := map[uint64]bool{}
	for _, flow := range n.flows {
		for _, b := range flow.Branches {
			if !pools[b.Pool] {
				load[b.To.Link] += float64(max(b.Rate, b.PoolRate)) * map[engine.Carrier]float64{engine.Native: 0.9, engine.IP: 1}[b.Carrier]
			}
			pools[b.Pool] = b.Pool != 0
		}
	}
	for _, net := range n.networks {
		if net.Carrier != engine.Overlay && load[net.ID] > float64(net.Rate) {
			violate("over-reserved: %s may send %.0f bit/s on %s, of %v", n.name, load[net.ID], net.Name, net.Rate)
		}
	}
	for _, p := range r.programs {
		if p.alive() {
			r.arrivals(p)
		}
	}
}

// arrivals follows one of p's packets, and checks where it goes.
func (r *run) arrivals(p *program) []arrival {
	arrivals, err := r.trace(p.node, p.id)
	if err != nil {
		violate("loop or second copy: stream #%d: %v", p.name.ID, err)
	}
	for _, at := range arrivals {
		if name := r.offered[at].Name; name != p.name {
			violate("wrong target: a packet of #%d reaches handle %d at %s, which is for #%d", p.name.ID, at.handle, at.node.name, name.ID)
		}
	}
	return arrivals
}

// calmLimit outlasts a hold-down, a target's wait for a repair, and some retries.
const calmLimit = 60 * time.Second

func (r *run) checkCalm() {
	for end := r.Now() + calmLimit; ; r.Run(time.Second) {
		fault := r.unrest()
		if fault == "" {
			return
		}
		if r.Now() > end {
			violate("%s", fault)
		}
	}
}

// lacksRoom reports whether reason is a fair one for leaving a target unserved.
func (r *run) lacksRoom(reason scmp.Reason) bool {
	return r.tight && (reason == scmp.CantGetResrc || reason == scmp.StreamPreempted)
}

// unrest names a target that should be served and is not, or state that serves nobody.
func (r *run) unrest() string {
	delivered, flows, reversed := map[*node]int{}, map[*node]int{}, map[*node]int{}
	for _, p := range r.programs {
		if !p.alive() {
			continue
		}
		arrivals := r.arrivals(p)
		for _, visited := range r.visited {
			flows[visited.node]++
		}
		for _, t := range p.wanted {
			served := slices.ContainsFunc(arrivals, func(at arrival) bool { return targetID(r.offered[at].Target) == targetID(t) })
			if reason := p.refusals[targetID(t)]; !served && !r.lacksRoom(reason) {
				return fmt.Sprintf("not served: %s of #%d, last refused with %v", targetID(t), p.name.ID, reason)
			}
		}
		for _, at := range arrivals {
			if delivered[at.node]++; p.wants(r.offered[at].Target) < 0 {
				return fmt.Sprintf("orphan: #%d still reaches %s", p.name.ID, targetID(r.offered[at].Target))
			}
			if p.opening.Reverse == nil {
				continue
			}
			if back := r.traceBack(at); len(back) != 1 || back[0].Stream != p.id || targetID(back[0].Target) != targetID(r.offered[at].Target) {
				return fmt.Sprintf("not served: the reverse stream from %s of #%d ends at %v", targetID(r.offered[at].Target), p.name.ID, back)
			}
			for _, visited := range r.visited[1:] {
				reversed[visited.node]++
			}
		}
	}
	for _, n := range r.nodes {
		if held := n.Holdings(); held.Streams != flows[n] || held.Deliveries != delivered[n] || held.HIDs > flows[n]+reversed[n] {
			return fmt.Sprintf("orphan: %s holds %+v, but %d streams pass it and %d end there", n.name, held, flows[n], delivered[n])
		}
	}
	return ""
}

func (r *run) checkClosed() {
	r.Run(1500 * time.Millisecond)
	for _, n := range r.nodes {
		if held := n.Holdings(); held != (engine.Holdings{}) || len(n.flows) > 0 {
			violate("left over: %s holds %+v and %d flows", n.name, held, len(n.flows))
		}
	}
	r.Run(5 * time.Minute)
	for _, n := range r.nodes {
		if _, ok := n.Deadline(); ok || !n.Quiet() || n.HIDsTaken() > 0 {
			violate("left over: %s still has a timer, a request or a resting HID", n.name)
		}
	}
}
