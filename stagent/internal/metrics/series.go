package metrics

import (
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/status"
)

// Snapshot is an agent's state at one moment.
type Snapshot struct {
	// Streams is by role, and Targets by state.
	Streams, Targets map[string]int
	// Ended counts the streams that have gone. Traffic includes theirs.
	Ended     uint64
	Traffic   forward.Totals
	Links     []status.Link
	Neighbors []status.Neighbor
	Groups    []status.Group
	Overlays  []status.Overlay
}

// Every label is a name from the configuration or a word from a fixed list, so
// nothing that arrives from the network can add series without bound.
var (
	streams       = newFamily("streams", "Streams that start, pass or end here.", "role")
	streamsEnded  = newFamily("streams_ended_total", "Streams that have ended.")
	targets       = newFamily("targets", "Targets at or beyond this agent.", "state")
	streamPackets = newFamily("stream_packets_total", "Data packets that passed the policer, by where they were forwarded.", "path")
	streamBytes   = newFamily("stream_bytes_total", "Payload bytes that passed the policer.")
	streamCopies  = newFamily("stream_copies_total", "Copies of data packets made for next hops.")
	streamDrops   = newFamily("stream_drops_total", "Packets of streams that were lost here.", "reason")

	linkUp         = newFamily("link_up", "Whether a link, peer or overlay can be used.", "link", "kind")
	linkGuaranteed = newFamily("link_guaranteed", "Whether the link is up, with reservations safe from other traffic.", "link")
	linkRate       = newFamily("link_rate_bits_per_second", "The configured rate, or 0 for none.", "link")
	linkReservable = newFamily("link_reservable_bits_per_second", "What streams may reserve, or 0 for no limit.", "link")
	linkReserved   = newFamily("link_reserved_bits_per_second", "What streams have reserved, headers included.", "link")
	linkDrops      = newFamily("link_drops_total", "Dropped packets that belonged to no stream.", "link", "reason")
	tunDrops       = newFamily("tun_drops_total", "Dropped packets that were read from the TUN device, and belonged to no stream.", "reason")
	neighbors      = newFamily("neighbors", "Agents one hop away.", "link", "state")

	groups       = newFamily("gateway_groups", "Exported groups, imported prefixes, and the groups in use in those.", "role", "state")
	groupHosts   = newFamily("gateway_hosts", "Hosts that groups go to or come from.", "role", "state")
	groupPackets = newFamily("gateway_packets_total", "IP packets that the gateway carried.", "role")
	groupBytes   = newFamily("gateway_bytes_total", "Bytes that the gateway carried.", "role")
	groupDrops   = newFamily("gateway_drops_total", "Packets and requests that the gateway dropped.", "role", "reason")

	overlayState     = newFamily("overlay_state", "1 for the state that a member is in, and 0 for the others.", "overlay", "state")
	overlayNeighbors = newFamily("overlay_neighbors", "Members next to this one.", "overlay")
	overlayPackets   = newFamily("overlay_packets_total", "Packets that a member handled.", "overlay", "kind")
	overlayDrops     = newFamily("overlay_drops_total", "Packets that a member dropped.", "overlay", "reason")
	overlayMembers   = newFamily("rendezvous_members", "Members that a rendezvous here knows of.", "overlay")
)

func (c *collector) take(s *Snapshot) {
	c.takeStreams(s)
	c.takeLinks(s.Links)
	for _, n := range s.Neighbors {
		c.add(neighbors.with(n.Link, n.State), 1)
	}
	for _, g := range s.Groups {
		c.takeGroup(g)
	}
	for _, o := range s.Overlays {
		c.takeOverlay(o)
	}
}

func (c *collector) takeStreams(s *Snapshot) {
	for role, count := range s.Streams {
		c.add(streams.with(role), float64(count))
	}
	for state, count := range s.Targets {
		c.add(targets.with(state), float64(count))
	}
	c.add(streamsEnded.with(), float64(s.Ended))
	c.add(streamPackets.with("kernel"), float64(s.Traffic.KernelPackets))
	c.add(streamPackets.with("user"), float64(s.Traffic.Packets-s.Traffic.KernelPackets))
	c.add(streamBytes.with(), float64(s.Traffic.Bytes))
	c.add(streamCopies.with(), float64(s.Traffic.Copies))
	for reason, count := range s.Traffic.Drops() {
		c.add(streamDrops.with(reason), float64(count))
	}
}

func (c *collector) takeLinks(links []status.Link) {
	var ofTUN map[string]uint64
	for _, l := range links {
		c.add(linkUp.with(l.Name, l.Kind), oneIf(l.State == "up"))
		c.add(linkGuaranteed.with(l.Name), oneIf(l.State == "up" && !l.Unreserved))
		c.add(linkRate.with(l.Name), float64(l.Rate))
		c.add(linkReservable.with(l.Name), float64(l.Reservable))
		c.add(linkReserved.with(l.Name), float64(l.Reserved))
		for reason, count := range l.Drops {
			c.follow(linkDrops.with(l.Name, reason), l.Kind, count)
		}
		// Each link that uses the device reports the same counts.
		if l.TUNDrops != nil {
			ofTUN = l.TUNDrops
		}
	}
	for reason, count := range ofTUN {
		c.follow(tunDrops.with(reason), "", count)
	}
}

func (c *collector) takeGroup(g status.Group) {
	c.add(groups.with(g.Role, g.State), 1)
	for _, host := range g.Hosts {
		c.add(groupHosts.with(g.Role, host.State), 1)
	}
	c.follow(groupPackets.with(g.Role), g.Group, g.Packets)
	c.follow(groupBytes.with(g.Role), g.Group, g.Bytes)
	for reason, count := range g.Drops {
		c.follow(groupDrops.with(g.Role, reason), g.Group, count)
	}
}

func (c *collector) takeOverlay(o status.Overlay) {
	if o.Rendezvous != nil {
		c.add(overlayMembers.with(o.Name), float64(o.Rendezvous.Members))
	}
	if o.State == "serving" {
		return
	}
	for _, state := range []string{"joining", "settling", "stable"} {
		c.add(overlayState.with(o.Name, state), oneIf(o.State == state))
	}
	c.add(overlayNeighbors.with(o.Name), float64(len(o.Neighbors)))
	for kind, count := range map[string]uint64{"sent": o.Sent, "copies": o.Copies, "received": o.Received, "relayed": o.Relayed, "control": o.Control} {
		c.follow(overlayPackets.with(o.Name, kind), "", count)
	}
	for reason, count := range o.Drops {
		c.follow(overlayDrops.with(o.Name, reason), "", count)
	}
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}
