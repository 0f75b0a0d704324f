package gateway

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/status"
)

// Status describes the exports, then each import and its groups that are in use.
func (g *Gateway) Status() (all []status.Group) {
	for _, group := range slices.SortedFunc(maps.Keys(g.exports), netip.Addr.Compare) {
		all = append(all, g.exportStatus(g.exports[group]))
	}
	channels := map[*admission][]*channel{}
	for _, group := range slices.SortedFunc(maps.Keys(g.channels), netip.Addr.Compare) {
		a := admit(g.imports, group)
		channels[a] = append(channels[a], g.channels[group])
	}
	for _, a := range slices.SortedFunc(slices.Values(g.imports), func(a, b *admission) int { return a.Prefix.Compare(b.Prefix) }) {
		whole := status.Group{Group: a.Prefix.String(), Role: "import", State: "idle", From: a.From, Hosts: []status.GroupHost{}, Drops: map[string]uint64{}}
		whole.Warnings = sentences(g.deviceFault, g.membersFault, g.routeFaults[a.Prefix])
		addDrops(whole.Drops, "not_exported", a.notExported.Load())
		if a.Prefix.IsSingleIP() {
			whole.Group = a.Prefix.Addr().String()
		}
		all = append(all, whole)
		for _, c := range channels[a] {
			if !a.Prefix.IsSingleIP() {
				all = append(all, status.Group{Group: c.group.String(), Role: "import", From: a.From, Hosts: []status.GroupHost{}, Drops: map[string]uint64{}})
			}
			g.describeChannel(c, &all[len(all)-1])
		}
	}
	return all
}

func (g *Gateway) exportStatus(x *export) status.Group {
	var stream status.Stream
	if stream.Drops = map[string]uint64{}; x.stream != 0 {
		stream, _ = g.Engine.Stream(x.stream)
		g.Forwarding(x.stream).Count(&stream)
	}
	out := status.Group{
		Group: x.Group.String(), Role: "export", State: "idle", Rate: x.Rate, Burst: stream.Burst, Size: int(x.pieceSize.Load()),
		Hosts: []status.GroupHost{}, Packets: stream.Packets, Bytes: stream.Bytes, Drops: stream.Drops,
		Warnings: sentences(g.deviceFault, g.divertFault, g.routeFaults[single(x.Group)]),
	}
	if out.Size != 0 {
		out.State = "sending"
	}
	addDrops(out.Drops, "no_target", x.noTarget.Load())
	addDrops(out.Drops, "not_carried", x.notCarried.Load())
	addDrops(out.Drops, "join_denied", x.denied)
	states := map[netip.Addr]string{}
	for _, t := range stream.Targets {
		states[t.Address] = t.State
	}
	for _, addr := range slices.SortedFunc(maps.Keys(x.receivers), netip.Addr.Compare) {
		r := x.receivers[addr]
		host := status.GroupHost{Address: addr, State: "refused", Configured: r.pushed, Size: r.size, Cause: r.setback}
		if state, listed := states[addr]; listed {
			host.State, host.Stream = state, stream.Name
		}
		out.Hosts = append(out.Hosts, host)
	}
	return out
}

func (g *Gateway) describeChannel(c *channel, out *status.Group) {
	out.State, out.Joined, out.Packets, out.Bytes = "idle", c.joined, c.packets.Load(), c.bytes.Load()
	addDrops(out.Drops, "not_imported", c.notImported.Load())
	addDrops(out.Drops, "not_written", c.notWritten.Load())
	out.Warnings = append(out.Warnings, sentences(c.filtered)...)
	if len(c.elsewhere) > 0 {
		out.Warnings = append(out.Warnings, g.misjoined(c))
	}
	switch {
	case slices.ContainsFunc(c.inflows, func(in *inflow) bool { return in.live }):
		out.State = "receiving"
	case c.from.IsValid():
		out.State, out.Cause = "asking", c.setback
	case c.joined && !out.From.IsValid():
		out.State, out.Cause = "waiting", "no exporter sends it here: add from=ADDR to the import, or to=ADDR to the export"
	}
	for _, in := range c.inflows {
		host := status.GroupHost{Address: in.name.Addr, State: "repairing", Stream: in.name.String(), Configured: !in.asked, Size: in.size}
		if in.live {
			host.State = "accepted"
		}
		out.Hosts = append(out.Hosts, host)
	}
}

// GroupOf names the group that a stream starts or ends with here, if it does.
func (g *Gateway) GroupOf(id engine.StreamID, locals []engine.Handle) netip.Addr {
	if x := g.byStream[id]; x != nil {
		return x.Group
	}
	for _, handle := range locals {
		if in := g.inflows[handle]; in != nil {
			return in.channel.group
		}
	}
	return netip.Addr{}
}

func sentences(faults ...string) []string {
	return slices.DeleteFunc(faults, func(fault string) bool { return fault == "" })
}

func addDrops(drops map[string]uint64, cause string, count uint64) {
	if count > 0 {
		drops[cause] += count
	}
}
