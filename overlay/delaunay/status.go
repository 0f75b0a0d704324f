package delaunay

import (
	"strings"

	"github.com/st2-net/st2/overlay"
)

func (n *node) Neighbors() (neighbors []overlay.Neighbor) {
	for _, e := range n.table.neighbors {
		neighbors = append(neighbors, overlay.Neighbor{Address: e.at.address(), Endpoint: e.endpoint})
	}
	return neighbors
}

func (n *node) Status() overlay.Status {
	s := overlay.Status{Endpoint: n.Self, Counters: n.tally.Snapshot()}
	s.State, s.Detail = n.state()
	s.MaxPayload, s.Overhead = n.forwarder.Limits()
	if n.phase == running {
		s.Address = n.table.self.at.address()
	}
	return s
}

func (n *node) state() (overlay.State, string) {
	switch {
	case n.phase == stopped:
		return overlay.Outside, "Stopped"
	case n.phase == leaving:
		return overlay.Outside, "Leaving"
	case len(n.table.neighbors) == 0 && n.servers.alone():
		return overlay.Stable, "Leader without Neighbor"
	case len(n.table.neighbors) == 0:
		return overlay.Joining, "Leader without Neighbor: " + n.servers.awaited()
	}
	name := "Not Leader"
	if n.table.leads() {
		name = "Leader with Neighbor"
	}
	if n.table.stable() {
		return overlay.Stable, name
	}
	if p := n.table.nearestCandidate(); p.present() {
		return overlay.Settling, name + ": waiting for the candidate " + p.endpoint.String()
	}
	return overlay.Settling, name + ": waiting for the neighbors to agree"
}

// awaited tells an operator why a node has not joined.
func (r *rendezvous) awaited() string {
	var reasons []string
	for _, s := range r.servers {
		if s.silent() {
			reasons = append(reasons, "no answer from the server "+s.endpoint.String())
		} else if s.said == saidContact {
			reasons = append(reasons, "no answer from the member named by the server "+s.endpoint.String())
		}
	}
	return strings.Join(reasons, ", ")
}
