package tunnel

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
	"github.com/st2-net/st2/internal/shape"
	"github.com/st2-net/st2/internal/sockbuf"
)

// binding is the address that all of a carrier's sockets share by SO_REUSEPORT.
// The first two to bind receive, and the rest only send.
type binding struct{ netip.AddrPort }

// steering picks a socket by its place in the order of binding: 1 for data and 0
// for all else. It sees the UDP payload, and a load past the end gives 0.
var steering = []unix.SockFilter{
	{Code: unix.BPF_LD | unix.BPF_B | unix.BPF_ABS, K: 0},
	{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: uint32(typeSealedData), Jt: 4},
	{Code: unix.BPF_ALU | unix.BPF_RSH | unix.BPF_K, K: 4},
	{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: stVersion, Jf: 3},
	{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: hidOffset},
	{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: 0, Jt: 1},
	{Code: unix.BPF_RET | unix.BPF_K, K: 1},
	{Code: unix.BPF_RET | unix.BPF_K, K: 0},
}

// deaf keeps broadcasts, which bypass steering, from piling up in a sender.
var deaf = []unix.SockFilter{{Code: unix.BPF_RET | unix.BPF_K, K: 0}}

func attach(fd, option int, program []unix.SockFilter) error {
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, option, &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]})
}

func (b binding) reaches(addr netip.Addr) bool {
	return b.Addr() == netip.IPv6Unspecified() || addr.Is4() == b.Addr().Is4()
}

// open returns a bound socket. prepare runs before it is bound.
func (b binding) open(prepare func(fd int) error) (int, error) {
	family := unix.AF_INET6
	var address unix.Sockaddr = &unix.SockaddrInet6{Port: int(b.Port()), Addr: b.Addr().As16(), ZoneId: scope(b.Addr())}
	if b.Addr().Is4() {
		family, address = unix.AF_INET, &unix.SockaddrInet4{Port: int(b.Port()), Addr: b.Addr().As4()}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	if err = prepare(fd); err == nil && family == unix.AF_INET6 {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY, 0)
	}
	if err == nil {
		err = unix.Bind(fd, address)
	}
	if err != nil {
		_ = unix.Close(fd)
		return 0, err
	}
	return fd, nil
}

func share(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEPORT, 1) }

func (b binding) prepareReceiver(fd int) error {
	level, option := unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO
	if b.Addr().Is4() {
		level, option = unix.IPPROTO_IP, unix.IP_PKTINFO
	}
	return errors.Join(unix.SetsockoptInt(fd, level, option, 1), unix.SetNonblock(fd, true), sockbuf.ForReceiving(fd))
}

// openReceivers binds the sockets for control and data, and fills in the port.
func (b *binding) openReceivers() (control, data int, err error) {
	// The first is shared only once it is bound, so it fails beside another agent.
	if control, err = b.open(b.prepareReceiver); err != nil {
		return 0, 0, err
	}
	bound, err := unix.Getsockname(control)
	switch bound := bound.(type) {
	case *unix.SockaddrInet4:
		b.AddrPort = netip.AddrPortFrom(b.Addr(), uint16(bound.Port))
	case *unix.SockaddrInet6:
		b.AddrPort = netip.AddrPortFrom(b.Addr(), uint16(bound.Port))
	}
	if err = errors.Join(err, share(control)); err == nil {
		data, err = b.open(func(fd int) error { return errors.Join(share(fd), b.prepareReceiver(fd)) })
	}
	if err != nil {
		return 0, 0, errors.Join(err, unix.Close(control))
	}
	if err = attach(control, unix.SO_ATTACH_REUSEPORT_CBPF, steering); err != nil {
		return 0, 0, errors.Join(err, unix.Close(control), unix.Close(data))
	}
	return control, data, nil
}

func (b binding) explain(err error) error {
	what := fmt.Sprint("listen on UDP ", b.AddrPort)
	switch {
	case errors.Is(err, unix.EADDRINUSE):
		return fmt.Errorf("cannot %s: %w (stop the agent or program that has the port, or choose another)", what, err)
	case errors.Is(err, unix.EADDRNOTAVAIL), errors.Is(err, unix.EAFNOSUPPORT):
		return fmt.Errorf("cannot %s: %w (give an address that this host has, or [::] for all of them)", what, err)
	}
	return kernel.Explain(what, err, "CAP_NET_BIND_SERVICE")
}

// sender is a socket that only sends.
type sender struct {
	file *os.File
	conn syscall.RawConn
	ipv4 bool
}

// openSender leaves the socket in blocking mode, which keeps it out of Go's
// poller. Each send asks not to wait.
func (b binding) openSender(class Class) (*sender, error) {
	fd, err := b.open(func(fd int) error { return b.prepareSender(fd, class) })
	if errors.Is(err, unix.EMFILE) {
		return nil, fmt.Errorf("cannot open a UDP socket: %w (each peer needs %d: raise the limit, as with LimitNOFILE)", err, classes)
	} else if err != nil {
		return nil, fmt.Errorf("cannot open a UDP socket on %v: %w", b.AddrPort, err)
	}
	s := &sender{file: os.NewFile(uintptr(fd), "UDP socket"), ipv4: b.Addr().Is4()}
	s.conn, _ = s.file.SyscallConn() // It fails only for a nil file.
	return s, nil
}

var priorities = [classes]int{Control: shape.ControlPriority, Hello: shape.HelloPriority, Probe: shape.ControlPriority}

func (b binding) prepareSender(fd int, class Class) error {
	// This needs CAP_NET_ADMIN, as does making the qdisc that would heed it.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, priorities[class])
	err := errors.Join(share(fd), attach(fd, unix.SO_ATTACH_FILTER, deaf), sockbuf.ForSending(fd))
	set := func(level, option, value int) { err = errors.Join(err, unix.SetsockoptInt(fd, level, option, value)) }
	if !b.Addr().IsUnspecified() {
		// A peer can then be added while the address is away.
		set(unix.IPPROTO_IP, unix.IP_FREEBIND, 1)
	}
	if class != Probe {
		set(unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT)
		return err
	}
	set(unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_PROBE)
	if b.Addr().Is6() {
		set(unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_PROBE)
		set(unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1)
	}
	return err
}

// close makes later sends fail. It may be called twice, and on nil.
func (s *sender) close() {
	if s != nil {
		_ = s.file.Close()
	}
}
