package stagent

import (
	"cmp"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/route"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/fastpath"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/gateway"
	"github.com/st2-net/st2/stagent/internal/inbox"
	"github.com/st2-net/st2/stagent/internal/tunnel"
	"github.com/st2-net/st2/tun"
)

// host is the engine's connection to the machine: its devices, sockets and
// routes. Its readers use only the table, the inbox, strays, ipPeers and notices;
// all else belongs to the loop.
type host struct {
	config Config
	keys   keys
	start  time.Time
	log    *slog.Logger
	routes *route.Table
	table  *forward.Table

	// noteUse records an interface for the next agent, in case this one crashes.
	noteUse func(index int)

	// noDevice and noKernel say why the agent does without the TUN device or the fast path.
	noDevice, noKernel error

	// device is nil if there is no TUN.
	device  *tun.Device
	gateway *gateway.Gateway
	// udp is nil until a peer or listen-udp calls for it. udpAt is where it listens.
	udp   *tunnel.Carrier
	udpAt netip.AddrPort
	// kernel is nil if there is no fast path.
	kernel    *fastpath.Program
	ipReaders []*encap.Reader
	readers   sync.WaitGroup
	inbox     *inbox.Inbox
	strays    strays

	// links are indexed by engine.LinkID. A name keeps its id for good.
	links   []*link
	byIndex map[int]*link
	peers   map[netip.Addr]*link
	// ipPeers are those of protocol 5.
	ipPeers atomic.Pointer[map[netip.Addr]bool]

	// overlays are by name, and rendezvous by port.
	overlays    map[string]*link
	rendezvous  map[uint16]*rendezvous
	memberships sync.WaitGroup
	// overlaysChanged has a value after an attempt to join.
	overlaysChanged chan struct{}
	notices         chan notice

	adjacent map[engine.Via]*adjacency
	// pathsChanged is set when forwarding entries hold an outdated socket or address.
	pathsChanged bool
	writer       encap.Writer
	tunnels      tunnel.Writer
	// warned holds the strangers that the log has already mentioned.
	warned map[netip.Addr]bool
}

func newHost(config Config, routes *route.Table, table *forward.Table, log *slog.Logger) *host {
	h := &host{
		config: config, start: time.Now(), log: log, routes: routes, table: table,
		inbox:   inbox.New(config.controlRate()),
		byIndex: map[int]*link{}, peers: map[netip.Addr]*link{},
		overlays: map[string]*link{}, rendezvous: map[uint16]*rendezvous{},
		overlaysChanged: make(chan struct{}, 1), notices: make(chan notice, maxNotices),
		adjacent: map[engine.Via]*adjacency{}, warned: map[netip.Addr]bool{},
	}
	h.ipPeers.Store(new(map[netip.Addr]bool))
	return h
}

// prepare takes up the devices and sockets that c calls for, and that the host
// does not have yet. It is the part of a reload that can fail, and then it has
// changed nothing.
func (h *host) prepare(c *Config) error {
	undo, err := h.prepareRendezvous(c)
	if err != nil {
		return err
	}
	if err = h.prepareCarriers(c); err != nil {
		undo()
	}
	return err
}

func (h *host) prepareCarriers(c *Config) error {
	carrier, err := h.carrierFor(c)
	if err != nil {
		return err
	}
	raw := len(c.Links) > 0 || slices.ContainsFunc(c.Peers, func(p Peer) bool { return !p.usesUDP() })
	opening := raw && h.ipReaders == nil
	if opening {
		h.ipReaders, err = h.listen(encap.Data, encap.ListenIP)
	}
	if err == nil {
		err = h.prepareDevice(c, raw)
	}
	if err == nil {
		h.useCarrier(carrier, c.ListenUDP)
		return nil
	}
	if opening {
		h.closeIPReaders()
	}
	if carrier != nil && carrier != h.udp {
		// Its readers free their memory when they find it closed.
		_ = carrier.Close()
		h.readCarrier(carrier)
	}
	return err
}

// apply puts c in force, after prepare.
func (h *host) apply(c Config, k keys, setLink func(engine.Link)) {
	wasMissing := h.missingLinks()
	if h.links == nil {
		wasMissing = nil
	}
	h.config, h.keys = c, k
	h.inbox.SetRate(c.controlRate())
	h.setPeers(setLink)
	h.setRendezvous()
	h.setOverlays(setLink)
	for _, l := range h.links {
		if l.isInterface() && l.control == nil {
			// Whatever kept it from use may have been cured.
			l.iface.Index = 0
		}
	}
	h.refresh(setLink)
	for _, name := range h.missingLinks() {
		if !slices.Contains(wasMissing, name) {
			h.log.Warn("no such interface: waiting for it to appear", "link", name)
		}
	}
}

func (h *host) closeIPReaders() {
	for _, r := range h.ipReaders {
		_ = r.Close()
	}
	h.ipReaders = nil
}

func (h *host) close() {
	h.gateway.Close()
	for _, l := range h.overlays {
		l.membership.cancel()
	}
	h.memberships.Wait()
	h.stopRendezvous(func(uint16) bool { return true })
	for _, l := range h.links {
		h.detach(l)
		l.leaveGroups()
	}
	if h.closeIPReaders(); h.udp != nil {
		_ = h.udp.Close()
	}
	if h.device != nil {
		_ = h.device.Close()
	}
	if h.readers.Wait(); h.kernel != nil {
		h.kernel.Close()
	}
	_ = h.routes.Close()
}

// IsLocal, NextHops, Source and Address make the host an engine.Network.

func (h *host) IsLocal(addr netip.Addr) bool {
	return addr == h.config.Address || h.routes.IsLocal(addr)
}

// NextHops gives the peers that cover dest, most specific first, or else the
// kernel's routes through configured links.
func (h *host) NextHops(dest netip.Addr) []engine.Via {
	var ways []engine.Via
	bits := map[engine.Via]int{}
	for _, peer := range h.config.Peers {
		if best := peer.covers(dest); best >= 0 {
			via := engine.Via{Link: h.peers[peer.Address].ID, Addr: peer.Address}
			ways, bits[via] = append(ways, via), best
		}
	}
	if len(ways) > 0 {
		slices.SortStableFunc(ways, func(a, b engine.Via) int { return cmp.Compare(bits[b], bits[a]) })
		return h.neverToPlainText(ways)
	}
	for _, next := range h.routes.NextHops(dest) {
		if l := cmp.Or(h.peers[next.Addr], h.byIndex[next.Index]); l != nil {
			ways = append(ways, engine.Via{Link: l.ID, Addr: next.Addr})
		}
	}
	return ways
}

// neverToPlainText removes the peers without a key that come after one that has.
// Whoever could silence that one would otherwise get to read its streams.
func (h *host) neverToPlainText(ways []engine.Via) (kept []engine.Via) {
	afterKey := false
	for _, via := range ways {
		if _, keyed := h.keys[via.Addr]; keyed || !afterKey {
			kept, afterKey = append(kept, via), keyed
		}
	}
	return kept
}

// covers returns the length of the longest of p's prefixes that holds dest, or -1.
func (p Peer) covers(dest netip.Addr) int {
	if dest == p.Address {
		return dest.BitLen()
	}
	best := -1
	for _, prefix := range p.Routes {
		if prefix.Contains(dest) {
			best = max(best, prefix.Bits())
		}
	}
	return best
}

func (h *host) Source(to engine.Via) netip.Addr { return h.adjacency(to).source }

func (h *host) Address(dest netip.Addr) netip.Addr {
	switch ways := h.NextHops(dest); {
	case h.config.Address.IsValid():
		return h.config.Address
	case h.routes.IsLocal(dest):
		return dest
	case len(ways) > 0:
		return h.Source(ways[0])
	}
	for _, l := range h.overlayLinks() {
		if l.Up {
			return l.ownName
		}
	}
	return h.anyAddress()
}

func (h *host) anyAddress() netip.Addr {
	for _, i := range h.routes.Interfaces() {
		if len(i.Addrs) > 0 && !i.Loopback && !h.isDevice(i.Index) {
			return i.Addrs[0].Addr()
		}
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}
