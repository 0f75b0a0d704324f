package stagent

import (
	"cmp"
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/tunnel"
)

// maxNotices bounds the who-has and is-at messages that wait for the loop. Both are
// sent again if they are lost.
const maxNotices = 1024

// overlayState is the part of a link that only an overlay has.
type overlayState struct {
	// membership is the latest, even after a reload has removed the overlay.
	membership *membership
	removed    bool
	// joined is the outcome that the loop has acted on.
	joined *joinOutcome
}

type notice struct {
	encap.Notice
	link *link
	of   *membership
}

// packetIndex is the Index of the link's packets. An overlay's is below the tunnel's.
func (l *link) packetIndex() int {
	if l.Carrier == engine.Overlay {
		return tunnel.Index - 1 - int(l.ID)
	}
	return l.iface.Index
}

// overlayAt is the link whose packets have this index, or nil.
func (h *host) overlayAt(index int) *link {
	if index >= tunnel.Index {
		return nil
	}
	return h.links[tunnel.Index-1-index]
}

// carrier is nil unless the link is an overlay that has been joined.
func (l *link) carrier() *encap.Overlay {
	if l.joined == nil {
		return nil
	}
	return l.joined.carrier
}

// overlayLinks lists the configured overlays.
func (h *host) overlayLinks() (links []*link) {
	for _, o := range h.config.Overlays {
		links = append(links, h.overlays[o.name()])
	}
	return links
}

// setOverlays leaves an overlay and its streams alone, unless its table has changed.
func (h *host) setOverlays(setLink func(engine.Link)) {
	for name, l := range h.overlays {
		kept := slices.ContainsFunc(h.config.Overlays, func(o Overlay) bool { return reflect.DeepEqual(o, l.membership.Overlay) })
		if !l.removed && (!kept || l.membership.address != h.config.Address) {
			h.log.Info("leaving the overlay", "overlay", name)
			h.leaveOverlay(l, setLink)
		}
	}
	for _, o := range h.config.Overlays {
		l := h.overlays[o.name()]
		if l == nil {
			l = h.addLink(engine.Link{Name: o.name(), Framing: etherHeaderLen, Carrier: engine.Overlay, Multicast: true})
			l.setTerms(nil, Quality{})
			l.removed, h.overlays[l.Name] = true, l
		}
		if l.removed {
			l.membership, l.removed = h.join(l, o, l.membership), false
		}
	}
}

func (h *host) leaveOverlay(l *link, setLink func(engine.Link)) {
	h.setUp(l, false, setLink)
	l.membership.cancel()
	l.removed, l.joined, h.pathsChanged = true, nil, true
}

func (h *host) signalOverlays() {
	select {
	case h.overlaysChanged <- struct{}{}:
	default:
	}
}

// refreshOverlay takes an overlay to be up once its sockets are open, settled or not.
func (h *host) refreshOverlay(l *link, setLink func(engine.Link)) (up bool) {
	if l.removed {
		return false
	}
	if c := l.carrier(); c != nil && !h.routes.IsLocal(c.Endpoint().Addr()) {
		h.log.Warn("the host has lost its address on the overlay: joining again", "overlay", l.Name, "address", c.Endpoint().Addr())
		h.leaveOverlay(l, setLink)
		l.membership, l.removed = h.join(l, l.membership.Overlay, l.membership), false
	}
	was, now := l.joined, l.membership.outcome.Load()
	switch l.joined = now; {
	case now == was:
	case now.err == nil:
		h.useOverlay(l)
	case now.err != errLookingUp && (was == nil || was.err.Error() != now.err.Error()):
		h.log.Warn("cannot join the overlay yet", "overlay", l.Name, "cause", now.err)
	}
	return now.err == nil
}

func (h *host) useOverlay(l *link) {
	maxPacket, overhead := l.carrier().Limits()
	l.MTU, l.UDPWrapping = min(cmp.Or(l.membership.MTU, ethernetMTU), maxPacket+overhead), overhead
	l.ownName, h.pathsChanged = l.joined.own, true
	for _, r := range l.carrier().Readers() {
		h.read(r)
	}
}

// queueNotice is called by an overlay's reader.
func (h *host) queueNotice(l *link, m *membership, n encap.Notice) {
	select {
	case h.notices <- notice{n, l, m}:
	default:
		l.unheard.Add(1)
	}
}

// hear answers a who-has, or passes an is-at to the engine.
func (h *host) hear(n notice, e *engine.Engine, now time.Duration) {
	carrier := n.link.carrier()
	if carrier == nil || n.of != n.link.membership {
		return
	}
	reached := h.reached(n.Asked)
	if len(reached)+len(n.Reached) > 0 && carrier.Meet(n.Notice) {
		h.pathsChanged = true
	}
	if len(reached) > 0 {
		// The member counts a failure, and the asker asks again.
		_ = carrier.Answer(n.Notice, reached)
	}
	for _, r := range n.Reached {
		e.IsAt(now, engine.Via{Link: n.link.ID, Addr: n.From}, r.Addr, r.Closeness)
	}
}

// reached picks the addresses that are the agent's own, or that its links or peers lead to.
func (h *host) reached(asked []netip.Addr) (reached []encap.Reach) {
	for _, addr := range asked {
		if closeness := h.closeness(addr); closeness >= 0 && !addr.IsLoopback() {
			reached = append(reached, encap.Reach{Addr: addr, Closeness: uint8(closeness)})
		}
	}
	return reached
}

func (h *host) closeness(dest netip.Addr) int {
	if h.IsLocal(dest) {
		return encap.OwnAddress
	}
	best := -1
	for _, peer := range h.config.Peers {
		best = max(best, peer.covers(dest))
	}
	for _, next := range h.routes.NextHops(dest) {
		if h.byIndex[next.Index] != nil {
			best = max(best, next.Bits)
		}
	}
	return best
}

// ask puts all the questions for one overlay in as few messages as hold them.
func (h *host) ask(questions []engine.Question) {
	if len(questions) == 0 {
		return
	}
	asked := map[engine.LinkID][]netip.Addr{}
	for _, q := range questions {
		asked[q.Link] = append(asked[q.Link], q.Addr)
	}
	for id, addrs := range asked {
		if carrier := h.links[id].carrier(); carrier != nil {
			// A member that has no place yet counts the failure, and the engine asks again.
			_ = carrier.Ask(addrs)
		}
	}
}

func (h *host) sendOverOverlay(l *link, p engine.Packet) {
	if path := l.carrier().Path(p.To.Addr); path != nil {
		h.writer.Add(path, nil, p.Bytes, &l.sendFailures)
	} else {
		l.sendFailures.Add(1)
	}
}

func (h *host) forgetMembers(known func(engine.Via) bool) {
	for _, l := range h.overlays {
		if carrier := l.carrier(); carrier != nil {
			carrier.Forget(func(agent netip.Addr) bool { return known(engine.Via{Link: l.ID, Addr: agent}) })
		}
	}
}
