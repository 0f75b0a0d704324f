package doctor

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent/client"
	"github.com/st2-net/st2/stagent/status"
)

const (
	// watchTime tells drops that go on from those that are over.
	watchTime = time.Second
	// settleTime is how long an overlay may take over a member that comes or goes.
	settleTime = 3 * time.Second
	pollTime   = 100 * time.Millisecond
)

// watch takes a second snapshot, as late as it must be to judge the first.
func watch(ctx context.Context, agent *client.Client, before snapshot, started time.Time) (snapshot, error) {
	hasDrops := slices.ContainsFunc(before.streams, func(s status.Stream) bool { return len(s.Drops) > 0 }) ||
		slices.ContainsFunc(before.groups, func(g status.Group) bool { return len(g.Drops) > 0 })
	for {
		now, err := observe(ctx, agent)
		waited := time.Since(started)
		if err != nil || (!hasDrops || waited >= watchTime) && (!slices.ContainsFunc(now.overlays, unsettled) || waited >= settleTime) {
			return now, err
		}
		select {
		case <-ctx.Done():
		case <-time.After(pollTime):
		}
	}
}

type advice struct{ what, cure string }

// drop is one counter, and whether it rose while we watched.
type drop struct {
	cause  string
	count  uint64
	rising bool
}

func dropsBetween(before, after map[string]uint64) (drops []drop) {
	for _, cause := range slices.Sorted(maps.Keys(after)) {
		drops = append(drops, drop{cause, after[cause], after[cause] > before[cause]})
	}
	return drops
}

func (d drop) describe(what string) string {
	if d.rising {
		return fmt.Sprintf("this agent is dropping packets %s (%s=%d)", what, d.cause, d.count)
	}
	return fmt.Sprintf("this agent earlier dropped %s %s (%s)", phrase.Count(d.count, "packet"), what, d.cause)
}

func (d drop) level() Level {
	if d.rising {
		return Fault
	}
	return Warning
}

var dropCures = map[string]advice{
	"over_rate":    {"over the reserved rate", "slow the sender down, or raise the stream's rate or burst at its origin"},
	"no_path":      {"while no target could be reached", "see why with stctl trace"},
	"too_big":      {"too big for a next hop", "lower the stream's size at its origin, or raise the link's MTU"},
	"send_failed":  {"that a link would not take", "see whether the link is up, and whether its rate is more than the wire carries"},
	"wrong_sender": {"that did not come from the previous hop", "find the host that sends with this HID"},
	"slow_program": {"that a program here did not read in time", "give that program a faster output, or lower the rate"},
	"join_denied":  {"that asked for the group from outside its allow", "add that host to the export's allow"},
	"not_exported": {"sent to a group that is only imported", "add an --export for it"},
	"not_carried":  {"with a TTL of 0, or of an IP tunnel", "have the sender use plain UDP and a TTL of 1 or more"},
	"not_imported": {"that were not for the stream's group", "check the export at the other end"},
	"not_written":  {"while the TUN device was down", "keep other programs from taking it down"},
}

func adviceOn(cause string) advice {
	forward, isReverse := strings.CutPrefix(cause, "reverse_")
	a := cmp.Or(dropCures[forward], advice{"for a cause that is new to this stctl", "use the stctl of the agent's release"})
	if isReverse {
		a.what += ", on the way back"
	}
	return a
}

func (r *report) streams(before, after []status.Stream) {
	earlier := map[string]map[string]uint64{}
	for _, s := range before {
		earlier[s.Name] = s.Drops
	}
	for _, s := range after {
		for _, d := range dropsBetween(earlier[s.Name], s.Drops) {
			a := adviceOn(d.cause)
			r.add(d.level(), "stream", s.Name, d.describe(a.what+whereDropped(s, d.cause)), a.cure)
		}
		for _, t := range s.Targets {
			if t.State == "repairing" {
				r.add(Fault, "stream", s.Name, fmt.Sprintf("its path to %v:%d has failed, and there is no other yet", t.Address, t.SAP), "see where it stops with stctl trace "+s.Name)
			}
		}
	}
	// The later list may hold our own pings.
	r.allClear("stream", "%s, and no drops", phrase.Count(uint64(len(before)), "stream"))
}

// whereDropped names the hops that have counted a cause, or else the sender.
func whereDropped(s status.Stream, cause string) (text string) {
	for _, h := range s.NextHops {
		if h.Drops[cause] > 0 {
			text += fmt.Sprintf(", toward %v on %s", h.Address, h.Link)
		}
	}
	switch {
	case text != "" || cause != "over_rate":
		return text
	case s.PreviousHop != nil:
		return fmt.Sprintf(" of %v, from %v on %s", s.Rate, s.PreviousHop.Address, s.PreviousHop.Link)
	}
	return fmt.Sprintf(" of %v, from a program on this host", s.Rate)
}

func (r *report) gateway(before, after []status.Group) {
	earlier := map[[2]string]map[string]uint64{}
	for _, g := range before {
		earlier[[2]string{g.Role, g.Group}] = g.Drops
	}
	for _, g := range after {
		for _, warning := range g.Warnings {
			text, cure := splitCure(warning, "see stctl gateway")
			r.add(Fault, "gateway", g.Group, text, cure)
		}
		if g.Cause != "" {
			r.add(Fault, "gateway", g.Group, "it does not come: "+g.Cause, "check the import's from, and run stctl doctor at the exporter")
		}
		for _, h := range g.Hosts {
			if h.Cause != "" {
				r.add(Fault, "gateway", g.Group, fmt.Sprintf("%v is %s: %s", h.Address, h.State, h.Cause), "run stctl doctor at the agent named")
			}
		}
		for _, d := range dropsBetween(earlier[[2]string{g.Role, g.Group}], g.Drops) {
			// A group that nobody has joined is no fault.
			if a := adviceOn(d.cause); d.cause != "no_target" {
				r.add(d.level(), "gateway", g.Group, d.describe(a.what), a.cure)
			}
		}
	}
	if len(after) > 0 {
		r.allClear("gateway", "%s, and no warnings", phrase.Count(uint64(len(after)), "group"))
	}
}

// splitCure parts one of the agent's warnings, which end in their cure.
func splitCure(warning, otherwise string) (text, cure string) {
	at := max(strings.LastIndex(warning, ": "), strings.LastIndex(warning, "; "))
	if at < 0 {
		return warning, otherwise
	}
	return warning[:at], warning[at+2:]
}

func unsettled(o status.Overlay) bool { return o.State != "stable" && o.State != "serving" }

func (r *report) overlays(all []status.Overlay) {
	for _, o := range all {
		switch {
		case o.Warning != "":
			text, cure := splitCure(o.Warning, "see stctl overlays")
			r.add(Fault, "overlay", o.Name, text, cure)
		case unsettled(o):
			r.add(Fault, "overlay", o.Name, fmt.Sprintf("it is still %s after %v: %s", o.State, settleTime, o.Detail),
				"check that every member has the URL "+o.URL+", that its rendezvous runs if it needs one, and that the members can reach each other's ports")
		case o.Endpoint.IsValid() && len(o.Neighbors) == 0:
			r.add(Warning, "overlay", o.Name, "this agent is its only member", "if there should be others, check that they have the URL "+o.URL)
		default:
			r.ok("overlay", o.Name, "%s, with %s", o.State, phrase.Count(uint64(len(o.Neighbors)), "neighbor"))
		}
	}
}
