package encap

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/sockbuf"
	"github.com/st2-net/st2/overlay"
)

// maxAcquaintances bounds the agents whose endpoints an Overlay remembers.
const maxAcquaintances = 16384

// Overlay carries ST over an overlay network, which to ST is one network where every
// agent is a hop away. What goes to a group leaves once, by the overlay's multicast.
// What goes to one agent takes a UDP socket of the carrier's own, straight there, so
// that ST neighbors stay up while the overlay repairs itself. It needs no privilege.
//
// An Overlay is safe for concurrent use. Each of its two readers needs a goroutine.
type Overlay struct {
	member   overlay.Member
	config   OverlayConfig
	conn     *net.UDPConn
	endpoint netip.AddrPort
	// direct sends on conn, and multicast by the member.
	direct, multicast *socket
	reading           context.Context
	stopReading       context.CancelFunc

	mu    sync.Mutex
	known map[netip.Addr]*acquaintance
	drops map[string]uint64
}

type acquaintance struct {
	endpoint netip.AddrPort
	// recent keeps it through one Forget.
	recent bool
}

// OverlayConfig describes an agent's place on an overlay.
type OverlayConfig struct {
	// Address is the ST address by which the other agents know this one.
	Address netip.Addr
	// Port is that of the direct socket. 0 is any free port.
	Port uint16
	// Index is given to each Packet. It should be negative, unlike any interface's.
	Index int
	// Heard, which must not block, is called with each who-has and is-at.
	Heard func(Notice)
}

// OpenOverlay carries ST over a member that has joined. The member's Receive is
// the carrier's until Close.
func OpenOverlay(member overlay.Member, config OverlayConfig) (*Overlay, error) {
	own := member.Status().Endpoint
	switch {
	case !own.IsValid():
		return nil, overlay.ErrNotJoined
	case !config.Address.Is4():
		return nil, fmt.Errorf("%v is not an ST address", config.Address)
	}
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(netip.AddrPortFrom(own.Addr(), config.Port)))
	if err != nil {
		return nil, fmt.Errorf("cannot open the socket for SCMP: %w", err)
	}
	o := &Overlay{
		member: member, config: config, conn: conn, endpoint: netip.AddrPortFrom(own.Addr(), conn.LocalAddr().(*net.UDPAddr).AddrPort().Port()),
		direct: &socket{}, multicast: &socket{member: member}, known: map[netip.Addr]*acquaintance{}, drops: map[string]uint64{},
	}
	if o.direct.conn, err = conn.SyscallConn(); err == nil {
		err = o.direct.conn.Control(func(fd uintptr) {
			// The socket works without these, if less well.
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
			_, _ = sockbuf.ForReceiving(int(fd)), sockbuf.ForSending(int(fd))
		})
	}
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	o.reading, o.stopReading = context.WithCancel(context.Background())
	return o, nil
}

// Close wakes the readers. The member stays joined.
func (o *Overlay) Close() error {
	o.stopReading()
	return o.conn.Close()
}

// Endpoint is that of the direct socket.
func (o *Overlay) Endpoint() netip.AddrPort { return o.endpoint }

// Limits gives the largest ST packet that the overlay takes, and the most that its
// IP packet is larger by.
func (o *Overlay) Limits() (maxPacket, overhead int) {
	status := o.member.Status()
	return status.MaxPayload - overlayHeaderLen, status.Overhead + overlayHeaderLen
}

// Path is the way to an agent, or to a group in 224.1.0.0/16. It is nil for an agent
// that has not been met, and outdated once Meet says that the agent has moved.
func (o *Overlay) Path(to netip.Addr) *Path {
	if to.IsMulticast() {
		return &Path{socket: o.multicast, ipAt: -1, header: o.header(kindST, be.Uint16(to.AsSlice()[2:]))}
	}
	endpoint, ok := o.endpointOf(to)
	if !ok {
		return nil
	}
	address := &unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: endpoint.Addr().As4()}
	be.PutUint16((*[2]byte)(unsafe.Pointer(&address.Port))[:], endpoint.Port())
	return &Path{socket: o.direct, ipAt: -1, header: o.header(kindST, 0), address: (*byte)(unsafe.Pointer(address)), addressLen: unix.SizeofSockaddrInet4}
}

func (o *Overlay) endpointOf(agent netip.Addr) (netip.AddrPort, bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if a := o.known[agent]; a != nil {
		return a.endpoint, true
	}
	return netip.AddrPort{}, false
}

// Meet lets direct packets go to and come from the sender of a notice, which by
// sending it has shown that it is a member. It reports whether that agent has moved.
func (o *Overlay) Meet(n Notice) (moved bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	was := o.known[n.From]
	if was == nil && len(o.known) >= maxAcquaintances {
		o.drops["too many agents"]++
		return false
	}
	o.known[n.From] = &acquaintance{n.endpoint, true}
	return was != nil && was.endpoint != n.endpoint
}

// Forget drops the agents that are not needed, unless met since the last Forget.
func (o *Overlay) Forget(needed func(agent netip.Addr) bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	maps.DeleteFunc(o.known, func(agent netip.Addr, a *acquaintance) (forgotten bool) {
		forgotten, a.recent = !a.recent && !needed(agent), false
		return forgotten
	})
}

// Drops counts the packets that the carrier refused, by cause.
func (o *Overlay) Drops() map[string]uint64 {
	o.mu.Lock()
	defer o.mu.Unlock()
	return maps.Clone(o.drops)
}

func (o *Overlay) drop(cause string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.drops[cause]++
}

// OverlayReader receives ST packets from an Overlay.
type OverlayReader struct {
	// read adds to batch, though perhaps nothing.
	read  func() error
	batch []Packet
}

// Readers returns the reader of the overlay and that of the direct socket. Call it once.
func (o *Overlay) Readers() [2]*OverlayReader {
	multicast, direct, buffer := &OverlayReader{}, &OverlayReader{}, make([]byte, 1<<16)
	multicast.read = func() error {
		messages, err := o.member.Receive(o.reading)
		for _, m := range messages {
			multicast.batch = o.fromOverlay(multicast.batch, m)
		}
		if err != nil {
			return net.ErrClosed
		}
		return nil
	}
	direct.read = func() error {
		n, from, err := o.conn.ReadFromUDPAddrPort(buffer)
		if err == nil {
			direct.batch = o.fromSocket(direct.batch, from, buffer[:n])
		}
		return err
	}
	return [2]*OverlayReader{multicast, direct}
}

// ReadBatch waits for packets, which are valid until the next call. After the
// Overlay's Close it returns net.ErrClosed.
func (r *OverlayReader) ReadBatch() ([]Packet, error) {
	for r.batch = r.batch[:0]; len(r.batch) == 0; {
		if err := r.read(); err != nil {
			return nil, err
		}
	}
	return r.batch, nil
}

func (o *Overlay) fromOverlay(batch []Packet, m overlay.Message) []Packet {
	switch h, body, ok := parseOverlayHeader(m.Payload); {
	case !ok:
		o.drop("not ST")
	case h.sender == o.config.Address:
		o.drop("own address")
	case h.kind == kindST:
		group := netip.AddrFrom4([4]byte{224, 1, byte(h.group >> 8), byte(h.group)})
		return append(batch, Packet{Data: body, From: h.sender, To: group, Index: o.config.Index})
	default:
		if n, ok := parseNotice(h, body); !ok {
			o.drop("not ST")
		} else if n.member = m.From; o.config.Heard != nil {
			o.config.Heard(n)
		}
	}
	return batch
}

func (o *Overlay) fromSocket(batch []Packet, from netip.AddrPort, datagram []byte) []Packet {
	h, body, ok := parseOverlayHeader(datagram)
	if !ok || h.kind != kindST {
		o.drop("not ST")
		return batch
	}
	if endpoint, _ := o.endpointOf(h.sender); endpoint != from {
		o.drop("not a member")
		return batch
	}
	return append(batch, Packet{Data: body, From: h.sender, To: o.config.Address, Index: o.config.Index})
}
