package stagent

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/keyfile"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/tunnel"
)

// ethernetMTU bounds the search for a path's MTU where the routes do not tell.
const ethernetMTU = 1500

// dialing is what a UDP peer's session depends on.
type dialing struct {
	carrier  *tunnel.Carrier
	endpoint string
	key      keyfile.Key
}

// carrierFor returns the present carrier if it will do, and nil if c needs none.
func (h *host) carrierFor(c *Config) (*tunnel.Carrier, error) {
	if err := checkDescriptors(len(c.Peers)); err != nil {
		return nil, err
	}
	switch {
	case !c.ListenUDP.IsValid() && !slices.ContainsFunc(c.Peers, Peer.usesUDP):
		return nil, nil
	case h.udp != nil && h.udpAt == c.ListenUDP:
		return h.udp, nil
	}
	carrier, err := tunnel.Open(c.ListenUDP, h.log)
	if err != nil && h.udp != nil && h.udpAt.Port() == c.ListenUDP.Port() {
		err = fmt.Errorf("listen-udp cannot move to another address with the same port while the agent runs: restart it (%w)", err)
	}
	return carrier, err
}

// checkDescriptors keeps peers from taking so many that programs cannot connect.
func checkDescriptors(peers int) error {
	const perPeer, spare = 4, 200
	var limit unix.Rlimit
	if needed := uint64(perPeer*peers + spare); peers > 0 && unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil && limit.Cur < needed {
		return fmt.Errorf("%d peers need a limit of %d open files, but it is %d: raise it with ulimit -n, or LimitNOFILE in systemd", peers, needed, limit.Cur)
	}
	return nil
}

// useCarrier leaves the peers to follow in setPeers.
func (h *host) useCarrier(carrier *tunnel.Carrier, at netip.AddrPort) {
	if carrier == h.udp {
		return
	}
	if h.udp != nil {
		_ = h.udp.Close()
	}
	if h.udp, h.udpAt = carrier, at; carrier != nil {
		h.log.Info("using UDP", "at", carrier.Addr())
		h.readCarrier(carrier)
	}
}

func (h *host) readCarrier(carrier *tunnel.Carrier) {
	for _, r := range carrier.Readers() {
		h.read(r)
	}
}

// udpChanged has a value when a peer has moved, or come or gone.
func (h *host) udpChanged() <-chan struct{} {
	if h.udp == nil {
		return nil
	}
	return h.udp.Changed()
}

// setPeers leaves a peer's streams alone, unless it is removed or changes carrier.
func (h *host) setPeers(setLink func(engine.Link)) {
	configured, byIP := map[netip.Addr]Peer{}, map[netip.Addr]bool{}
	for _, peer := range h.config.Peers {
		configured[peer.Address], byIP[peer.Address] = peer, !peer.usesUDP()
	}
	h.ipPeers.Store(&byIP)
	for _, l := range h.links {
		if peer, kept := configured[l.peer]; h.peers[l.peer] == l && (!kept || peer.usesUDP() != (l.Carrier == engine.UDP)) {
			h.setUp(l, false, setLink)
			h.detach(l)
			delete(h.peers, l.peer)
		}
	}
	for _, peer := range h.config.Peers {
		l := h.peers[peer.Address]
		if l == nil {
			l = h.peerLink(peer)
			h.peers[peer.Address] = l
		}
		l.Rate, l.capacity = peer.Rate, peer.Rate
		l.setTerms(peer.MaxPrecedence, peer.Quality)
		if err := h.connect(l, peer); err != nil {
			h.log.Error("cannot use the peer", "peer", l.Name, "cause", err)
			h.detach(l)
		}
	}
}

// peerLink gives a peer that comes back the link that it had, for links are never freed.
func (h *host) peerLink(peer Peer) *link {
	carrier := engine.IP
	if peer.usesUDP() {
		carrier = engine.UDP
	}
	for _, l := range h.links {
		if l.peer == peer.Address && l.Carrier == carrier {
			l.ownName, l.misnamed, l.UDPWrapping = netip.Addr{}, "", 0
			return l
		}
	}
	l := h.addLink(engine.Link{Name: peer.Address.String(), Framing: etherHeaderLen, Carrier: carrier, Peer: true})
	l.peer = peer.Address
	return l
}

func (h *host) connect(l *link, peer Peer) error {
	want := dialing{h.udp, peer.Endpoint, h.keys[peer.Address]}
	switch {
	case !peer.usesUDP() && l.control == nil:
		return l.openPorts()
	case !peer.usesUDP(), l.tunnel != nil && l.dialing == want:
		return nil
	}
	config := tunnel.Config{Address: peer.Address, Endpoint: peer.Endpoint}
	if peer.KeyFile != "" {
		config.Key = &want.key
	}
	fresh, err := h.udp.Add(config, h.ownName(netip.Addr{}, netip.AddrPort{}))
	if err != nil {
		return err
	}
	if l.tunnel != nil {
		l.tunnel.Close()
	}
	l.tunnel, l.dialing, h.pathsChanged = fresh, want, true
	return nil
}

// refreshPeer takes a UDP peer to be up even while it does not answer. Each
// stream then decides by its own recovery time, and a refusal names the peer.
func (h *host) refreshPeer(l *link) (up bool) {
	if l.tunnel == nil {
		ways := h.routes.NextHops(l.peer)
		if len(ways) > 0 {
			l.MTU = ways[0].MTU
		}
		return len(ways) > 0 && l.control != nil
	}
	now := l.tunnel.Status()
	if l.MTU, l.UDPWrapping = ethernetMTU, now.Overhead; now.Remote.Addr().Is4() {
		if ways := h.routes.NextHops(now.Remote.Addr()); len(ways) > 0 {
			l.MTU = ways[0].MTU
		}
	}
	l.ownName = h.ownName(now.CalledAs, now.Remote)
	l.tunnel.SetOwn(l.ownName)
	if wrong := h.misnamed(l.peer, now.CalledAs); wrong != l.misnamed {
		if l.misnamed = wrong; wrong != "" {
			h.log.Warn(wrong, "peer", l.Name)
		}
	}
	return true
}

// ownName is our ST address for a UDP peer, whose packets have no IP header to tell it.
func (h *host) ownName(called netip.Addr, remote netip.AddrPort) netip.Addr {
	if called.IsValid() && h.IsLocal(called) {
		return called
	}
	var toward netip.Addr
	if remote.Addr().Is4() {
		if ways := h.routes.NextHops(remote.Addr()); len(ways) > 0 {
			toward = ways[0].Source
		}
	}
	return cmp.Or(h.config.Address, toward, h.anyAddress())
}

func (h *host) misnamed(peer, called netip.Addr) string {
	if h.IsLocal(peer) {
		return fmt.Sprintf("%v is an address of this host too, so no stream goes to the peer: give that another --address, and name it by that", peer)
	}
	if !called.IsValid() || h.IsLocal(called) {
		return ""
	}
	return fmt.Sprintf("it knows this agent as %v, which is not an address here: add --address %v, or correct its --peer", called, called)
}

// tunnelClass tells the carrier how to treat a control packet.
func tunnelClass(p engine.Packet, isHello bool) tunnel.Class {
	switch {
	case p.PadTo != 0:
		return tunnel.Probe
	case isHello:
		return tunnel.Hello
	}
	return tunnel.Control
}
