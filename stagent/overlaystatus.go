package stagent

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/stagent/internal/config"
	"github.com/st2-net/st2/stagent/status"
)

// overlayStatus has one entry for each name, whether the agent is a member, its server or both.
func (h *host) overlayStatus() (all []status.Overlay) {
	for _, l := range h.overlayLinks() {
		all = append(all, l.describeOverlay())
	}
	for _, r := range h.served() {
		u := config.SplitURL(r.URL)
		at := slices.IndexFunc(all, func(o status.Overlay) bool { return o.Name == u.Name && o.Kind == u.Scheme && o.Rendezvous == nil })
		if at < 0 {
			at, all = len(all), append(all, newOverlayStatus(r.URL, "serving"))
		}
		server := h.rendezvous[r.port()]
		all[at].Rendezvous = &status.Rendezvous{Endpoint: server.Endpoint(), Members: server.members(u.Name)}
	}
	return all
}

func newOverlayStatus(url, state string) status.Overlay {
	u := config.SplitURL(url)
	return status.Overlay{Name: u.Name, Kind: u.Scheme, URL: url, State: state, Neighbors: []status.OverlayNeighbor{}, Drops: map[string]uint64{}}
}

func (l *link) describeOverlay() status.Overlay {
	out := newOverlayStatus(l.membership.URL, string(overlay.Joining))
	carrier, member := l.carrier(), l.membership.member
	if carrier == nil {
		out.Detail = l.joined.err.Error()
		return out
	}
	now := member.Status()
	out.State, out.Detail, out.Address, out.Endpoint = string(now.State), now.Detail, string(now.Address), now.Endpoint
	out.STAddress, out.SCMPEndpoint = l.ownName, carrier.Endpoint()
	out.Sent, out.Copies, out.Received, out.Relayed, out.Control = now.Sent, now.Copies, now.Delivered, now.Relayed, now.Control
	for _, n := range member.Neighbors() {
		out.Neighbors = append(out.Neighbors, status.OverlayNeighbor{Address: string(n.Address), Endpoint: n.Endpoint, Role: n.Role})
	}
	drops := carrier.Drops()
	if maps.Copy(drops, now.Dropped); l.unheard.Load() > 0 {
		drops["too many questions"] = l.unheard.Load()
	}
	for cause, count := range drops {
		out.Drops[strings.ToLower(strings.ReplaceAll(cause, " ", "_"))] = count
	}
	if out.Drops["own_address"] > 0 {
		out.Warning = fmt.Sprintf("another member has called itself %v too: give each agent its own --address", l.ownName)
	}
	return out
}
