package driver

import (
	"errors"
	"fmt"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
	"github.com/st2-net/st2/internal/sockbuf"
	"github.com/st2-net/st2/overlay/internal/core"
)

const (
	batchSize = 64
)

// socket is a UDP socket with the memory to read it in batches.
type socket struct {
	fd        int
	local     netip.AddrPort
	waiter    *kernel.Waiter
	slots     *kernel.Slots
	messages  [batchSize]kernel.Message
	vectors   [batchSize]unix.Iovec
	senders   [batchSize]unix.RawSockaddrInet4
	datagrams [batchSize]core.Datagram
}

// openUnicast opens the socket from which everything is sent.
func openUnicast(local netip.AddrPort) (*socket, error) {
	s, err := openSocket(local, func(fd int) error {
		// Without DF, a packet that is too large for a path is fragmented rather than lost.
		err := unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
		return errors.Join(err, sockbuf.ForSending(fd))
	})
	if err != nil {
		return nil, explainListen("UDP", local, err)
	}
	return s, nil
}

func explainListen(protocol string, local netip.AddrPort, err error) error {
	switch what := fmt.Sprintf("listen on %s %v", protocol, local); {
	case errors.Is(err, unix.EADDRINUSE):
		return fmt.Errorf("cannot %s: %w (stop the program that has the port, or choose another)", what, err)
	case errors.Is(err, unix.EADDRNOTAVAIL):
		return fmt.Errorf("cannot %s: %w (give an address that this host has, or 0.0.0.0)", what, err)
	default:
		return kernel.Explain(what, err, "CAP_NET_BIND_SERVICE")
	}
}

// discard closes a socket that nobody has begun to read.
func (s *socket) discard() {
	_ = s.waiter.Close()
	s.slots.Free()
}

// openGroup hears a group on the interface of s, and has s send to groups there.
func (s *socket) openGroup(group netip.AddrPort, ttl int) (*socket, error) {
	on := s.local.Addr().As4()
	heard, err := openSocket(group, func(fd int) error {
		return errors.Join(
			unix.SetsockoptInet4Addr(s.fd, unix.IPPROTO_IP, unix.IP_MULTICAST_IF, on),
			unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, unix.IP_MULTICAST_TTL, max(ttl, 1)),
			unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
			// Or it would hear the group on every interface where any socket has joined it.
			unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_MULTICAST_ALL, 0),
			unix.SetsockoptIPMreq(fd, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreq{Multiaddr: group.Addr().As4(), Interface: on}))
	})
	if err != nil {
		return nil, kernel.Explain(fmt.Sprintf("join the group %v from %v", group, s.local.Addr()), err, "CAP_NET_BIND_SERVICE")
	}
	return heard, nil
}

func openSocket(local netip.AddrPort, prepare func(fd int) error) (*socket, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	s := &socket{fd: fd}
	if err = errors.Join(prepare(fd), sockbuf.ForReceiving(fd)); err == nil {
		err = s.bind(local)
	}
	if err == nil {
		s.slots, err = kernel.NewSlots(batchSize)
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	for i := range s.messages {
		s.vectors[i].Base = &s.slots.Each[i][0]
		s.vectors[i].SetLen(len(s.slots.Each[i]))
		s.messages[i].Msghdr = header(&s.senders[i], &s.vectors[i])
	}
	s.waiter, err = kernel.NewWaiter(fd, func(fd uintptr) (int, unix.Errno) {
		return kernel.Transfer(unix.SYS_RECVMMSG, fd, s.messages[:])
	})
	if err != nil {
		s.slots.Free()
		return nil, err
	}
	return s, nil
}

func (s *socket) bind(local netip.AddrPort) error {
	if err := unix.Bind(s.fd, &unix.SockaddrInet4{Addr: local.Addr().As4(), Port: int(local.Port())}); err != nil {
		return err
	}
	bound, err := unix.Getsockname(s.fd)
	if bound, ok := bound.(*unix.SockaddrInet4); ok {
		s.local = netip.AddrPortFrom(local.Addr(), uint16(bound.Port))
	}
	return err
}

func header(peer *unix.RawSockaddrInet4, vector *unix.Iovec) unix.Msghdr {
	return unix.Msghdr{Name: (*byte)(unsafe.Pointer(peer)), Namelen: unix.SizeofSockaddrInet4, Iov: vector, Iovlen: 1}
}

// portBytes views a port in a socket address, where it is big-endian on every machine.
func portBytes(a *unix.RawSockaddrInet4) *[2]byte { return (*[2]byte)(unsafe.Pointer(&a.Port)) }

// read waits for a batch, which is valid until the next call.
func (s *socket) read() ([]core.Datagram, error) {
	n, err := s.waiter.Read()
	for i := range n {
		port := portBytes(&s.senders[i])
		s.datagrams[i] = core.Datagram{
			From:    netip.AddrPortFrom(netip.AddrFrom4(s.senders[i].Addr), uint16(port[0])<<8|uint16(port[1])),
			Grouped: s.local.Addr().IsMulticast(),
			Data:    s.slots.Each[i][:s.messages[i].Len],
		}
	}
	return s.datagrams[:n], err
}

// outbox gathers datagrams, to send them with one system call.
type outbox struct {
	messages  [batchSize]kernel.Message
	vectors   [batchSize]unix.Iovec
	receivers [batchSize]unix.RawSockaddrInet4
	buffers   [batchSize][]byte
	count     int
	failures  uint64
	// mute keeps a host that cannot hear its group from speaking there.
	mute bool
}

func (o *outbox) add(fd int, to netip.AddrPort, packet []byte) {
	if !to.Addr().Is4() || o.mute && to.Addr().IsMulticast() {
		o.failures++
		return
	}
	i := o.count
	o.buffers[i] = append(o.buffers[i][:0], packet...)
	o.vectors[i].Base = unsafe.SliceData(o.buffers[i])
	o.vectors[i].SetLen(len(packet))
	o.receivers[i] = unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.Addr().As4()}
	*portBytes(&o.receivers[i]) = [2]byte{byte(to.Port() >> 8), byte(to.Port())}
	o.messages[i].Msghdr = header(&o.receivers[i], &o.vectors[i])
	if o.count++; o.count == batchSize {
		o.flush(fd)
	}
}

// flush tries every datagram: one unreachable neighbor does not cost the others theirs.
func (o *outbox) flush(fd int) {
	for left := o.messages[:o.count]; len(left) > 0; {
		n, errno := kernel.Transfer(unix.SYS_SENDMMSG, uintptr(fd), left)
		if errno != 0 {
			n = 1
			o.failures++
		}
		left = left[n:]
	}
	o.count = 0
}
