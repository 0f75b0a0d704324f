package stagent

import (
	"cmp"
	"maps"
	"slices"

	"github.com/st2-net/st2/internal/keyfile"
	"github.com/st2-net/st2/internal/shape"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/status"
)

// missingLinks lists the configured names that have matched no interface.
func (h *host) missingLinks() []string {
	var names []string
	for _, config := range h.config.Links {
		if !slices.ContainsFunc(h.links, func(l *link) bool { return l.isInterface() && config.matches(l.Name) }) {
			names = append(names, config.Name)
		}
	}
	return names
}

func (h *host) linkStatus(e *engine.Engine) []status.Link {
	var all []status.Link
	tunDrops := h.strays.of(strayKey{})
	if h.device != nil {
		addDrops(tunDrops, scmp.DropNoResrc, h.device.Overruns())
	}
	for _, l := range h.links {
		if !h.configured(l) {
			continue
		}
		out := e.LinkStatus(l.ID)
		out.Rate, out.Cause, out.FastPath = l.capacity, l.cause(), l.fastPath != nil
		if out.Ingress = "socket"; l.steered {
			out.Ingress, out.TUNDrops = "tun", maps.Clone(tunDrops)
		}
		if l.isInterface() && l.iface.Index == 0 {
			out.State = "missing"
		} else {
			for reason, count := range h.strays.of(strayKey{l.packetIndex(), l.peer}) {
				out.Drops[reason] += count
			}
		}
		for _, r := range l.readers {
			addDrops(out.Drops, scmp.DropNoResrc, r.Overruns())
		}
		addDrops(out.Drops, scmp.DropFailIfc, l.sendFailures.Load())
		if l.iface.Index != 0 {
			h.describeSetbacks(l, &out)
		}
		if l.tunnel != nil {
			l.describeTunnel(&out)
		}
		all = append(all, out)
	}
	if h.udp != nil {
		if drops := h.udp.Drops(); len(drops) > 0 {
			all = append(all, status.Link{Name: "udp", Kind: "socket", State: "up", Unreserved: true, Encap: engine.UDP.String(), Drops: drops})
		}
	}
	missing := h.missingLinks()
	for _, config := range h.config.Links {
		if slices.Contains(missing, config.Name) {
			all = append(all, status.Link{
				Name: config.Name, Kind: "link", State: "missing", Rate: config.Rate, Reservable: shape.Reservable(config.Rate), Unreserved: config.Rate == 0,
				Encap: carriers[config.Encap].String(), Drops: map[string]uint64{},
			})
		}
	}
	return all
}

// configured is false for a link, peer or overlay that a reload has removed.
func (h *host) configured(l *link) bool {
	if l.Carrier == engine.Overlay {
		return !l.removed
	}
	if l.Peer {
		return h.peers[l.peer] == l
	}
	return slices.ContainsFunc(h.config.Links, func(config Link) bool { return config.matches(l.Name) })
}

// describeSetbacks repeats what the log said when the interface was taken up.
func (h *host) describeSetbacks(l *link, out *status.Link) {
	if l.unusable != nil {
		out.Warning = l.unusable.Error()
	}
	if !l.wantsTUN() || l.iface.HardwareAddr == nil {
		return
	}
	if err := cmp.Or(l.unsteered, h.noDevice); err != nil && !l.steered {
		out.IngressCause = err.Error()
	}
	if err := cmp.Or(l.unaccelerated, h.noKernel); err != nil {
		out.FastPathCause = err.Error()
	}
}

func (l *link) describeTunnel(out *status.Link) {
	now := l.tunnel.Status()
	out.Endpoint, out.Keyed, out.Warning = now.Remote, l.dialing.key != keyfile.Key{}, l.misnamed
	if !now.Connected {
		out.State, out.Warning = "waiting", now.Cause
	}
	maps.Copy(out.Drops, now.Drops)
}

func addDrops(drops map[string]uint64, reason scmp.Reason, count uint64) {
	if count > 0 {
		drops[reason.String()] += count
	}
}
