package stagent

import (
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
