package engine_test

import (
	"fmt"
	"slices"

	"github.com/st2-net/st2/stagent/internal/engine"
)

// How data packets cross the simulator.

// arrival is one copy of a data packet reaching a program.
type arrival struct {
	node   *node
	handle engine.Handle
}

// visit is one copy of a data packet meeting a forwarding entry.
type visit struct {
	node *node
	id   engine.StreamID
}

// takes finds the entry for a copy sent on branch. Like the TUN, it goes by the
// HID alone, except for multicast.
func (n *node) takes(branch engine.Branch) (visit, bool) {
	net := n.world.networks[branch.To.Link]
	id, ok := n.byHID[branch.HID]
	if ok && branch.To.Addr.IsMulticast() {
		flow := n.flows[id]
		ok = flow.Group.IP == branch.To.Addr && flow.From.Addr == branch.From
	}
	return visit{n, id}, ok && net.Up && !net.silent && (branch.Carrier == engine.IP || !net.noNative)
}

// trace follows one data packet through the forwarding tables as they stand.
func (w *world) trace(origin *node, id engine.StreamID) (arrivals []arrival, err error) {
	w.visited, w.returned = append(w.visited[:0], visit{origin, id}), nil
	for i := 0; i < len(w.visited); i++ {
		at := w.visited[i]
		if slices.Contains(w.visited[:i], at) {
			return nil, fmt.Errorf("a packet passes %s twice under one HID", at.node.name)
		}
		flow := at.node.flows[at.id]
		for _, handle := range flow.Locals {
			arrivals = append(arrivals, arrival{at.node, handle})
		}
		if flow.Return != nil {
			w.returned = append(w.returned, *flow.Return)
		}
		for _, branch := range flow.Branches {
			for _, to := range w.recipients(at.node, branch.To) {
				if next, ok := to.takes(branch); ok {
					w.visited = append(w.visited, next)
				}
			}
		}
	}
	return arrivals, nil
}

// traceBack follows a packet that a target's program sends on its reverse stream.
func (w *world) traceBack(from arrival) []engine.Return {
	for id, flow := range from.node.flows {
		if flow.Feeder == from.handle {
			_, _ = w.trace(from.node, id)
			return w.returned
		}
	}
	return nil
}
