// Package doctor looks for what keeps ST from working on this host and on the
// way to its neighbors. It reads settings and sends a few probes, and changes nothing.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/stagent/client"
	"github.com/st2-net/st2/stagent/status"
)

// Level says how much a Finding matters.
type Level string

// A Fault stops or loses traffic, or breaks a promise of the configuration. A
// Warning costs speed, or matters only to some uses.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Fault   Level = "fault"
)

// Finding is one result of a check. Its texts may hold anything that came from the network.
type Finding struct {
	Level Level  `json:"level"`
	Check string `json:"check"`
	// Place is the link, neighbor, stream, group or overlay, if it is not the whole host.
	Place string `json:"place,omitempty"`
	Text  string `json:"text"`
	Cure  string `json:"cure,omitempty"`
}

// answerTime is how long a live agent may take to describe itself.
const answerTime = 5 * time.Second

type report []Finding

func (r *report) ok(check, place, format string, args ...any) {
	*r = append(*r, Finding{OK, check, place, fmt.Sprintf(format, args...), ""})
}

func (r *report) add(level Level, check, place, text, cure string) {
	*r = append(*r, Finding{level, check, place, text, cure})
}

// allClear gives a check that has found nothing a line of its own.
func (r *report) allClear(check, format string, args ...any) {
	if !slices.ContainsFunc(*r, func(f Finding) bool { return f.Check == check }) {
		r.ok(check, "", format, args...)
	}
}

// snapshot is all that an agent says about itself at one time.
type snapshot struct {
	links     []status.Link
	neighbors []status.Neighbor
	streams   []status.Stream
	groups    []status.Group
	overlays  []status.Overlay
}

func observe(ctx context.Context, agent *client.Client) (s snapshot, err error) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	var errs [5]error
	s.links, errs[0] = agent.Links(ctx)
	s.neighbors, errs[1] = agent.Neighbors(ctx)
	s.streams, errs[2] = agent.Streams(ctx)
	s.groups, errs[3] = agent.Gateway(ctx)
	s.overlays, errs[4] = agent.Overlays(ctx)
	return s, cmp.Or(errs[:]...)
}

// Examine checks the agent at socket, its neighbors, and its next hops toward
// targets. Without an agent it checks whether the host could run one. It fails
// only if ctx ends.
func Examine(ctx context.Context, socket string, targets []netip.Addr) ([]Finding, error) {
	var r report
	agent := client.New(socket)
	before, err := observe(ctx, agent)
	if err != nil {
		r.unreachable(socket, err)
		r.bareHost(errors.Is(err, client.ErrNoAgent))
		return r, ctx.Err()
	}
	started := time.Now()
	sameNetwork := r.process(ctx, socket)
	r.links(before.links)
	if sameNetwork {
		r.reversePath(slices.ContainsFunc(before.groups, func(g status.Group) bool { return g.Role == "import" }))
	}
	r = append(r, prober{agent, before, sameNetwork}.all(ctx, targets)...)
	after, err := watch(ctx, agent, before, started)
	if err != nil {
		r.unreachable(socket, err)
		return r, ctx.Err()
	}
	r.strays(before.links, after.links)
	r.overlays(after.overlays)
	r.streams(before.streams, after.streams)
	r.gateway(before.groups, after.groups)
	return r, nil
}
