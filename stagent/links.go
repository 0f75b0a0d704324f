package stagent

import (
	"bytes"
	"cmp"
	"io"
	"math"
	"net/netip"
	"path"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/internal/kernel"
	"github.com/st2-net/st2/internal/shape"
	"github.com/st2-net/st2/route"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/tunnel"
	"github.com/st2-net/st2/tun"
)

const etherHeaderLen = 14

var carriers = map[string]engine.Carrier{"native": engine.Native, "ip": engine.IP}

// link is an interface that speaks ST, the path to a peer, or an overlay.
type link struct {
	engine.Link
	// iface has Index 0 for a peer, and for an interface that has gone.
	iface route.Interface
	// settings are those in force on an interface.
	settings Link
	steered  bool
	// groups is nil unless the link is an Ethernet that exists.
	groups *encap.Groups
	// capacity is the whole of the link, and unguarded why streams are not safe
	// from other traffic there, if they should be.
	capacity  flowspec.Rate
	unguarded error
	// fastPath is nil unless the kernel's program is attached.
	fastPath io.Closer
	// unusable, unsteered and unaccelerated are what failed when it was last attached.
	unusable, unsteered, unaccelerated error
	// offloads put back the settings of a veth.
	offloads []func()

	peer netip.Addr
	// tunnel is set for a UDP peer, which then has no ports.
	tunnel  *tunnel.Peer
	dialing dialing
	// ownName is our address to that peer, or on an overlay. misnamed says that either has a wrong one.
	ownName  netip.Addr
	misnamed string

	overlayState
	// unheard counts the overlay's notices that found no room.
	unheard atomic.Uint64

	// Each kind has its own port, so that a link that is full of one still
	// carries the others.
	data, control, hello *encap.Port
	readers              []*encap.Reader
	sendFailures         atomic.Uint64
}

func (l *link) isInterface() bool { return !l.Peer && l.Carrier != engine.Overlay }

func (h *host) addLink(state engine.Link) *link {
	state.ID = engine.LinkID(len(h.links))
	h.links = append(h.links, &link{Link: state})
	return h.links[state.ID]
}

func (l *link) setTerms(maxPrecedence *uint8, quality Quality) {
	l.Delay, l.Jitter, l.Loss = quality.Delay, quality.Jitter, quality.Loss
	if l.MaxPrecedence = math.MaxUint8; maxPrecedence != nil {
		l.MaxPrecedence = *maxPrecedence
	}
}

func (l *link) wantsTUN() bool { return l.settings.Ingress != "socket" }

// settle gives an interface its settings, and disturbs its streams no more than
// a change to them must.
func (h *host) settle(l *link, now Link, setLink func(engine.Link)) {
	was, couldSteer := l.settings, l.wantsTUN()
	l.settings = now
	l.setTerms(now.MaxPrecedence, now.Quality)
	if l.Up && (carriers[was.Encap] != carriers[now.Encap] || (was.Multicast == "off") != (now.Multicast == "off")) {
		// Each hop on the link was agreed on the old terms.
		h.setUp(l, false, setLink)
	}
	if l.control != nil && couldSteer != l.wantsTUN() {
		h.detach(l)
		l.iface.HardwareAddr, l.iface.Index = nil, 0
	}
	l.Carrier, l.capacity, l.Rate = carriers[now.Encap], now.Rate, shape.Reservable(now.Rate)
	if now.Rate == 0 && (was.Rate != 0 || was.Name == "") {
		h.log.Info("link has no rate: it admits everything and guarantees nothing", "link", l.Name)
	}
	if l.control != nil && now.Rate != was.Rate {
		if was.Rate == 0 {
			l.offloads = append(l.offloads, kernel.SendInOrder(l.iface.Index))
		}
		h.guard(l)
	}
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
func (h *host) configFor(links []Link, i route.Interface) (Link, bool) {
	at := slices.IndexFunc(links, func(l Link) bool { return l.Name == i.Name })
	if at < 0 && !i.Loopback && !h.isDevice(i.Index) && i.Name != cmp.Or(h.config.TUN, defaultDevice) {
		at = slices.IndexFunc(links, func(l Link) bool { return l.matches(i.Name) })
	}
	if at < 0 {
		return Link{}, false
	}
	return links[at], true
}

func (l Link) matches(name string) bool {
	matched, _ := path.Match(l.Name, name)
	return matched
}

// refresh brings links, peers and neighbors up to date with the kernel.
func (h *host) refresh(setLink func(engine.Link)) {
	present := map[string]route.Interface{}
	for _, i := range h.routes.Interfaces() {
		config, ok := h.configFor(h.config.Links, i)
		if !ok {
			continue
		}
		present[i.Name] = i
		if at := slices.IndexFunc(h.links, func(l *link) bool { return l.isInterface() && l.Name == i.Name }); at >= 0 {
			h.settle(h.links[at], config, setLink)
		} else {
			h.settle(h.addLink(engine.Link{Name: i.Name}), config, setLink)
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
		switch {
		case l.Peer:
			h.setUp(l, h.refreshPeer(l), setLink)
		case l.Carrier == engine.Overlay:
			h.setUp(l, h.refreshOverlay(l, setLink), setLink)
		default:
			h.setUp(l, h.refreshLink(l, present[l.Name]), setLink)
		}
	}
	h.refreshNeighbors()
}

func (h *host) setUp(l *link, up bool, setLink func(engine.Link)) {
	if up && !l.Up {
		h.log.Info("link up", "link", l.Name)
	} else if !up && l.Up {
		h.log.Warn("link down", "link", l.Name)
	}
	l.Up = up
	setLink(l.Link)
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
	if l.Multicast = l.settings.Multicast != "off" && now.HardwareAddr != nil; l.Multicast && l.groups == nil {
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
	l.unusable, l.unsteered, l.unaccelerated = nil, nil, nil
	if l.wantsTUN() && h.device != nil && l.iface.HardwareAddr != nil {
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
		l.unusable = err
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
	if l.steered, l.unsteered = err == nil, err; !l.steered {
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
	if l.tunnel != nil {
		l.tunnel.Close()
		l.tunnel = nil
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
