package stagent

import (
	"bytes"
	"io"
	"math"
	"net/netip"
	"path"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/shape"
	"github.com/st2-net/st2/route"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/tun"
)

const etherHeaderLen = 14

var carriers = map[string]engine.Carrier{"native": engine.Native, "ip": engine.IP}

// link is an interface that speaks ST, or the path to a peer.
type link struct {
	engine.Link
	// iface has Index 0 for a peer, and for an interface that has gone.
	iface    route.Interface
	peer     netip.Addr
	wantsTUN bool
	steered  bool
	// groups is nil unless the link is an Ethernet that exists.
	groups         *encap.Groups
	wantsMulticast bool
	// capacity is the whole of the link, and unguarded why streams are not safe
	// from other traffic there, if they should be.
	capacity  flowspec.Rate
	unguarded error
	// fastPath is nil unless the kernel's program is attached.
	fastPath io.Closer
	// offloads put back the settings of a veth.
	offloads []func()

	// Each kind has its own port, so that a link that is full of one still
	// carries the others.
	data, control, hello *encap.Port
	readers              []*encap.Reader
	sendFailures         atomic.Uint64
}

func (h *host) addLink(state engine.Link, maxPrecedence *uint8, quality Quality) *link {
	state.Delay, state.Jitter, state.Loss = quality.Delay, quality.Jitter, quality.Loss
	if state.ID, state.MaxPrecedence = engine.LinkID(len(h.links)), math.MaxUint8; maxPrecedence != nil {
		state.MaxPrecedence = *maxPrecedence
	}
	h.links = append(h.links, &link{Link: state})
	return h.links[state.ID]
}

func (h *host) addPeer(peer Peer) error {
	l := h.addLink(engine.Link{Name: peer.Address.String(), Rate: peer.Rate, Framing: etherHeaderLen, Carrier: engine.IP, Peer: true}, peer.MaxPrecedence, peer.Quality)
	l.peer, l.capacity, h.peers[peer.Address] = peer.Address, peer.Rate, l
	return l.openPorts()
}

func (l *link) openPorts() (err error) {
	for _, port := range []**encap.Port{&l.data, &l.control, &l.hello} {
		if *port, err = encap.OpenPort(l.iface.Index, l.iface.HardwareAddr); err != nil {
			*port = nil
			return err
		}
	}
	// Whoever may not set a priority may not add a qdisc either, and hears of that.
	_, _ = l.hello.SetPriority(shape.HelloPriority), l.control.SetPriority(shape.ControlPriority)
	if !l.Peer {
		// A peer's data was not admitted on whichever link it leaves by.
		_ = l.data.SetPriority(shape.DataPriority)
	}
	return nil
}

// configFor finds an interface's settings. Its own name beats any pattern, and
// an earlier pattern a later one. No pattern matches loopback or our own TUN.
func (h *host) configFor(i route.Interface) (Link, bool) {
	at := slices.IndexFunc(h.config.Links, func(l Link) bool { return l.Name == i.Name })
	if at < 0 && !i.Loopback && (h.device == nil || i.Name != h.device.Name()) {
		at = slices.IndexFunc(h.config.Links, func(l Link) bool { return l.matches(i.Name) })
	}
	if at < 0 {
		return Link{}, false
	}
	return h.config.Links[at], true
}

func (l Link) matches(name string) bool {
	matched, _ := path.Match(l.Name, name)
	return matched
}

// refresh brings links, peers and neighbors up to date with the kernel.
func (h *host) refresh(setLink func(engine.Link)) {
	present := map[string]route.Interface{}
	for _, i := range h.routes.Interfaces() {
		config, ok := h.configFor(i)
		if !ok {
			continue
		}
		present[i.Name] = i
		if !slices.ContainsFunc(h.links, func(l *link) bool { return !l.Peer && l.Name == i.Name }) {
			l := h.addLink(engine.Link{Name: i.Name, Rate: shape.Reservable(config.Rate), Carrier: carriers[config.Encap]}, config.MaxPrecedence, config.Quality)
			l.capacity, l.wantsMulticast = config.Rate, config.Multicast != "off"
			if l.wantsTUN = config.Ingress != "socket"; l.Rate == 0 {
				h.log.Info("link has no rate: it admits everything and guarantees nothing", "link", l.Name)
			}
		}
	}
	// An interface that was renamed must be given up before it is taken again.
	for _, l := range h.links {
		if l.iface.Index != 0 && l.iface.Index != present[l.Name].Index {
			h.setUp(l, false, setLink)
			h.detach(l)
			l.leaveGroups()
			l.iface = route.Interface{}
		}
	}
	for _, l := range h.links {
		if l.Peer {
			h.setUp(l, h.refreshPeer(l), setLink)
		} else {
			h.setUp(l, h.refreshLink(l, present[l.Name]), setLink)
		}
	}
	h.refreshNeighbors()
}

func (h *host) setUp(l *link, up bool, setLink func(engine.Link)) {
	if up != l.Up {
		h.log.Info(map[bool]string{true: "link up", false: "link down"}[up], "link", l.Name)
	}
	l.Up = up
	setLink(l.Link)
}

func (h *host) refreshPeer(l *link) (up bool) {
	ways := h.routes.NextHops(l.peer)
	if len(ways) > 0 {
		l.MTU = ways[0].MTU
	}
	return len(ways) > 0
}

func (h *host) refreshLink(l *link, now route.Interface) (up bool) {
	was := l.iface
	if l.iface = now; was.Index != now.Index || !bytes.Equal(was.HardwareAddr, now.HardwareAddr) {
		h.detach(l)
		h.attach(l)
	} else {
		if l.steered && !slices.Equal(was.Addrs, now.Addrs) {
			h.steer(l)
		}
		if l.control != nil && now.MTU > was.MTU {
			// The qdiscs would drop a packet larger than they were made for.
			h.guard(l)
		}
	}
	l.MTU, l.Framing = now.MTU, 0
	if now.HardwareAddr != nil {
		l.Framing = etherHeaderLen
	}
	if l.Multicast = l.wantsMulticast && now.HardwareAddr != nil; l.Multicast && l.groups == nil {
		l.groups = encap.NewGroups(now.Index)
	}
	return now.Up && l.control != nil
}

func (l *link) leaveGroups() {
	if l.groups != nil {
		l.groups.Close()
		l.groups = nil
	}
}

func (h *host) attach(l *link) {
	h.noteUse(l.iface.Index)
	if l.wantsTUN && h.device != nil && l.iface.HardwareAddr != nil {
		h.steer(l)
	} else if err := tun.Unsteer(l.iface.Index); err != nil {
		h.log.Warn("cannot remove the tc filters of an earlier agent", "link", l.Name, "cause", err)
	}
	data := encap.BulkData
	if l.steered {
		// The socket is still needed, for whatever the filters leave.
		data = encap.Data
	}
	err := l.openPorts()
	if err == nil {
		l.readers, err = h.listen(data, func(traffic encap.Traffic, lane encap.Lane) (*encap.Reader, error) {
			return encap.ListenNative(l.iface.Index, l.iface.HardwareAddr, traffic, lane)
		})
	}
	if err == nil {
		err = h.attachFastPath(l)
	}
	if err != nil {
		h.log.Error("cannot use the link", "link", l.Name, "cause", err)
		h.detach(l)
		return
	}
	l.keepOrder()
	h.guard(l)
	h.byIndex[l.iface.Index], h.pathsChanged = l, true
}

func (h *host) steer(l *link) {
	var addrs []netip.Addr
	for _, prefix := range l.iface.Addrs {
		addrs = append(addrs, prefix.Addr())
	}
	err := h.device.Steer(l.iface.Index, encap.MAC(l.iface.HardwareAddr), addrs)
	if l.steered = err == nil; !l.steered {
		h.log.Warn("reading the link's data from sockets, not the TUN device", "link", l.Name, "cause", err)
	}
}

// detach undoes attach. The interface may be gone already, and its filters with it.
func (h *host) detach(l *link) {
	if l.steered {
		_ = tun.Unsteer(l.iface.Index)
	}
	if !l.Peer && l.capacity != 0 && l.control != nil {
		_ = shape.Remove(l.iface.Index)
	}
	for _, restore := range l.offloads {
		restore()
	}
	l.offloads = nil
	// The kernel makes each of these wait for every core, and the engine waits with it.
	var closing sync.WaitGroup
	release := func(c io.Closer) { closing.Go(func() { _ = c.Close() }) }
	for _, r := range l.readers {
		release(r)
	}
	for _, port := range []*encap.Port{l.data, l.control, l.hello} {
		if port != nil {
			release(port)
		}
	}
	if l.fastPath != nil {
		release(l.fastPath)
	}
	closing.Wait()
	if h.byIndex[l.iface.Index] == l {
		delete(h.byIndex, l.iface.Index)
	}
	l.steered, l.fastPath, l.readers, l.data, l.control, l.hello, h.pathsChanged = false, nil, nil, nil, nil, nil, true
}
