package encap

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
	"github.com/st2-net/st2/internal/sockbuf"
	"github.com/st2-net/st2/overlay"
)

// Port sends through one interface, or wherever the kernel routes. A full port
// drops packets rather than wait, so give each link its own.
type Port struct {
	index int
	// own is unset on a link without Ethernet headers.
	own      MAC
	ethernet bool
	// frames sends below IP, and routed through the kernel's routing.
	frames, routed *socket
}

type socket struct {
	file *os.File
	conn syscall.RawConn
	// member, if set, multicasts in place of a socket.
	member overlay.Member
}

// OpenPort opens a port on the interface with the given index and Ethernet
// address, which is nil if it has none. Index 0 opens one for routed paths alone.
func OpenPort(index int, own net.HardwareAddr) (*Port, error) {
	p := &Port{index: index, ethernet: len(own) == len(MAC{})}
	var err error
	p.routed, err = openSender(unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_RAW, func(fd int) error {
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, index)
	})
	if err != nil || index == 0 {
		return p, err
	}
	kind := unix.SOCK_DGRAM
	if p.ethernet {
		kind, p.own = unix.SOCK_RAW, MAC(own)
	}
	p.frames, err = openSender(unix.AF_PACKET, kind, 0, func(fd int) error {
		return unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: index})
	})
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// openSender leaves the socket in blocking mode, which keeps it out of Go's
// poller: that would be woken each time a packet leaves.
func openSender(domain, kind, protocol int, bind func(fd int) error) (*socket, error) {
	fd, err := openSocket(domain, kind, protocol)
	if err != nil {
		return nil, err
	}
	s := &socket{file: os.NewFile(uintptr(fd), "ST socket")}
	s.conn, err = s.file.SyscallConn()
	if err = errors.Join(err, bind(fd), sockbuf.ForSending(fd)); err != nil {
		_ = s.file.Close()
		return nil, fmt.Errorf("cannot set up a socket for ST: %w", err)
	}
	return s, nil
}

// SetPriority gives the port's packets a priority, by which a qdisc classifies them.
func (p *Port) SetPriority(priority uint32) (err error) {
	for _, s := range []*socket{p.routed, p.frames} {
		if s != nil {
			var refused error
			closed := s.conn.Control(func(fd uintptr) {
				refused = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_PRIORITY, int(priority))
			})
			err = cmp.Or(err, closed, refused)
		}
	}
	if err != nil {
		return kernel.Explain("set a socket's priority", err, "CAP_NET_ADMIN")
	}
	return nil
}

// Close makes the port's paths fail. Writers may still be using them.
func (p *Port) Close() error {
	err := p.routed.file.Close()
	if p.frames != nil {
		err = errors.Join(err, p.frames.file.Close())
	}
	return err
}

// Path is the way to one neighbor, with its headers built in advance.
// It never changes, and any number of Writers may share it.
type Path struct {
	socket *socket
	header []byte
	// ipAt is where the IP header starts, or -1; ipSum is its checksum so far.
	ipAt  int
	ipSum uint32
	// address is the sockaddr to send to, if one is needed.
	address    *byte
	addressLen uint32
	// index is set if header is all that an Ethernet frame needs.
	index int
}

// Frame gives the interface and the headers of a path that sends whole Ethernet
// frames, and otherwise index 0. An IP header's length and checksum are 0.
func (p *Path) Frame() (index int, header []byte) { return p.index, slices.Clone(p.header) }

const (
	etherHeaderLen = 14
	// maxHeaderLen allows for Ethernet, IP with options, and ST with a timestamp.
	maxHeaderLen = etherHeaderLen + 60 + 16
)

// Native is the path for native ST to a neighbor on the port's interface.
func (p *Port) Native(to MAC) *Path {
	path := &Path{socket: p.frames, ipAt: -1}
	if p.ethernet {
		path.index = p.index
		path.header = append(append(append(path.header, to[:]...), p.own[:]...), 0x08, 0x00)
	} else {
		path.address = (*byte)(unsafe.Pointer(&unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Protocol: etherTypeIP, Ifindex: int32(p.index)}))
		path.addressLen = unix.SizeofSockaddrLinklayer
	}
	return path
}

// IP is the header of protocol-5 packets.
type IP struct {
	From, To netip.Addr
	// DontFragment suits a probe. Data goes without, to survive a path that narrows.
	DontFragment bool
	// Through lists up to nine IP routers to pass on the way, and Strict allows no
	// others. Only a routed path follows them.
	Through []netip.Addr
	Strict  bool
}

// Direct is the path for protocol 5 to a neighbor or a group on the port's
// interface. It is faster than Routed, but passes by the host's firewall.
func (p *Port) Direct(to MAC, ip IP) *Path {
	// No router lies on the way, and with this flag the ID field may stay 0.
	ip.DontFragment, ip.Through = true, nil
	return p.Native(to).wrap(ip)
}

// Routed is the path for protocol 5 by the kernel's routes.
func (p *Port) Routed(ip IP) *Path {
	path := &Path{socket: p.routed, addressLen: unix.SizeofSockaddrInet4}
	path.address = (*byte)(unsafe.Pointer(&unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: ip.firstStop().As4()}))
	return path.wrap(ip)
}

func (p *Path) wrap(ip IP) *Path {
	header := append(make([]byte, ipHeaderLen), ip.sourceRoute()...)
	header[0], header[8], header[9] = 0x40|byte(len(header)/4), 64, protocolST
	if ip.To.IsMulticast() {
		// The group is for this link alone, and only here is anything reserved.
		header[8] = 1
	}
	if ip.DontFragment {
		header[6] = 0x40
	}
	copy(header[12:], ip.From.AsSlice())
	copy(header[16:], ip.firstStop().AsSlice())
	p.ipAt, p.ipSum = len(p.header), sum(header)
	p.header = append(p.header, header...)
	return p
}

func (ip IP) firstStop() netip.Addr {
	if len(ip.Through) > 0 {
		return ip.Through[0]
	}
	return ip.To
}

// sourceRoute is the IP option that lists every stop after the first (RFC 791).
func (ip IP) sourceRoute() []byte {
	const noOp, loose, strict, firstSlot = 1, 131, 137, 4
	if len(ip.Through) == 0 {
		return nil
	}
	option := []byte{noOp, loose, byte(3 + 4*len(ip.Through)), firstSlot}
	if ip.Strict {
		option[1] = strict
	}
	for _, router := range ip.Through[1:] {
		option = append(option, router.AsSlice()...)
	}
	return append(option, ip.To.AsSlice()...)
}
