package tunnel

import (
	"net/netip"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/kernel"
)

// envelope is a path as the kernel takes and gives it: a socket address, and a
// PKTINFO control message. The fields are IPv6's, and IPv4's smaller structures
// are laid over them. On an IPv6 socket, IPv4 addresses are in mapped form.
type envelope struct {
	name    unix.RawSockaddrInet6
	control struct {
		unix.Cmsghdr
		info unix.Inet6Pktinfo
	}
}

func (e *envelope) name4() *unix.RawSockaddrInet4 {
	return (*unix.RawSockaddrInet4)(unsafe.Pointer(&e.name))
}

func (e *envelope) info4() *unix.Inet4Pktinfo {
	return (*unix.Inet4Pktinfo)(unsafe.Pointer(&e.control.info))
}

// port is in the same place in both families.
func (e *envelope) port() []byte { return (*[2]byte)(unsafe.Pointer(&e.name.Port))[:] }

// attach has m received into e, or sent as e says.
func (e *envelope) attach(m *kernel.Message, controlLen int) {
	m.Name, m.Namelen = (*byte)(unsafe.Pointer(&e.name)), unix.SizeofSockaddrInet6
	m.Control = (*byte)(unsafe.Pointer(&e.control))
	m.SetControllen(controlLen)
}

func (e *envelope) path() path {
	if e.name.Family == unix.AF_INET {
		remote := netip.AddrFrom4(e.name4().Addr)
		return path{netip.AddrPortFrom(remote, be.Uint16(e.port())), netip.AddrFrom4(e.info4().Spec_dst)}
	}
	remote := netip.AddrFrom16(e.name.Addr).Unmap()
	if e.name.Scope_id != 0 {
		remote = remote.WithZone(strconv.Itoa(int(e.name.Scope_id)))
	}
	return path{netip.AddrPortFrom(remote, be.Uint16(e.port())), netip.AddrFrom16(e.control.info.Addr).Unmap()}
}

// set returns the length of the control message, which is 0 without a local address.
func (e *envelope) set(to path, ipv4Socket bool) (controlLen int) {
	*e = envelope{}
	be.PutUint16(e.port(), to.remote.Port())
	if remote := to.remote.Addr(); ipv4Socket {
		e.name.Family, e.name4().Addr = unix.AF_INET, remote.As4()
	} else {
		e.name.Family, e.name.Addr, e.name.Scope_id = unix.AF_INET6, remote.As16(), scope(remote)
	}
	switch {
	case !to.local.IsValid():
		return 0
	case ipv4Socket:
		e.control.Level, e.control.Type, e.info4().Spec_dst = unix.IPPROTO_IP, unix.IP_PKTINFO, to.local.As4()
		controlLen = unix.CmsgLen(unix.SizeofInet4Pktinfo)
	default:
		e.control.Level, e.control.Type, e.control.info.Addr = unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, to.local.As16()
		controlLen = unix.CmsgLen(unix.SizeofInet6Pktinfo)
	}
	e.control.SetLen(controlLen)
	return controlLen
}

// scope needs the zone, if there is one, to be a number.
func scope(addr netip.Addr) uint32 {
	if addr.Zone() == "" {
		return 0
	}
	index, _ := strconv.ParseUint(addr.Zone(), 10, 32)
	return uint32(index)
}
