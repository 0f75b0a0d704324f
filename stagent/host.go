package stagent

import (
	"cmp"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/route"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/fastpath"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/inbox"
	"github.com/st2-net/st2/tun"
)

// host is the engine's connection to the machine: its devices, sockets and
// routes. Its readers use only the table, the inbox and strays; all else
// belongs to the loop.
type host struct {
	config Config
	start  time.Time
	log    *slog.Logger
	routes *route.Table
	table  *forward.Table

	// noteUse records an interface for the next agent, in case this one crashes.
	noteUse func(index int)

	// device is nil if there is no TUN.
	device *tun.Device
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

	adjacent map[engine.Via]*adjacency
	// pathsChanged is set when forwarding entries hold an outdated socket or address.
	pathsChanged bool
	writer       encap.Writer
	// warned holds the strangers that the log has already mentioned.
	warned map[netip.Addr]bool
}

func newHost(config Config, routes *route.Table, table *forward.Table, log *slog.Logger) *host {
	return &host{
		config: config, start: time.Now(), log: log, routes: routes, table: table,
		inbox:   inbox.New(config.controlRate()),
		byIndex: map[int]*link{}, peers: map[netip.Addr]*link{},
		adjacent: map[engine.Via]*adjacency{}, warned: map[netip.Addr]bool{},
	}
}

// open takes up the devices and sockets that the configuration calls for.
func (h *host) open(setLink func(engine.Link)) error {
	networked := len(h.config.Links)+len(h.config.Peers) > 0
	if err := h.loadFastPath(); err != nil {
		return err
	}
	if networked {
		var err error
		if h.ipReaders, err = h.listen(encap.Data, encap.ListenIP); err != nil {
			return err
		}
	}
	if name := h.config.TUN; name != "none" && (networked || name != "") {
		var err error
		switch h.device, err = tun.Open(cmp.Or(name, "st0"), lanes()); {
		case err == nil:
			for _, queue := range h.device.Queues() {
				h.read(queue)
			}
		case name != "":
			return fmt.Errorf("%w, or run with --tun none", err)
		default:
			h.log.Warn("no TUN device: reading all data from sockets", "cause", err)
		}
	}
	for _, peer := range h.config.Peers {
		if err := h.addPeer(peer); err != nil {
			return err
		}
	}
	h.refresh(setLink)
	for _, name := range h.missingLinks() {
		h.log.Warn("no such interface: waiting for it to appear", "link", name)
	}
	return nil
}

func (h *host) close() {
	for _, l := range h.links {
		h.detach(l)
		l.leaveGroups()
	}
	for _, r := range h.ipReaders {
		_ = r.Close()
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
		return ways
	}
	for _, next := range h.routes.NextHops(dest) {
		if l := cmp.Or(h.peers[next.Addr], h.byIndex[next.Index]); l != nil {
			ways = append(ways, engine.Via{Link: l.ID, Addr: next.Addr})
		}
	}
	return ways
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
	for _, i := range h.routes.Interfaces() {
		if len(i.Addrs) > 0 && !i.Loopback {
			return i.Addrs[0].Addr()
		}
	}
	return netip.AddrFrom4([4]byte{127, 0, 0, 1})
}
