package route

import (
	"cmp"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// An Interface is a network interface at one moment.
type Interface struct {
	Index        int
	Name         string
	MTU          int
	Up           bool // administratively up, with carrier, and not dormant
	Loopback     bool
	HardwareAddr net.HardwareAddr // nil unless Ethernet-framed

	// Addrs holds the host's IPv4 addresses on the interface, each with its
	// prefix length. That is 32 for one whose peer is in another subnet.
	Addrs []netip.Prefix
}

// Interfaces returns every interface, in order of index.
func (t *Table) Interfaces() []Interface {
	t.mu.RLock()
	all := make([]Interface, 0, len(t.links.byIndex))
	for _, l := range t.links.byIndex {
		all = append(all, l.export())
	}
	t.mu.RUnlock()
	slices.SortFunc(all, func(a, b Interface) int { return cmp.Compare(a.Index, b.Index) })
	return all
}

// IsLocal reports whether addr is in 127.0.0.0/8 or on any interface, up or down.
func (t *Table) IsLocal(addr netip.Addr) bool {
	addr = addr.Unmap()
	t.mu.RLock()
	defer t.mu.RUnlock()
	return addr.Is4() && (addr.IsLoopback() || t.links.local[addr] > 0)
}

const upFlags = unix.IFF_UP | unix.IFF_LOWER_UP | unix.IFF_RUNNING

type linkInfo struct {
	index int
	flags uint32 // only upFlags and IFF_LOOPBACK
	name  string
	mtu   int
	mac   string
}

type link struct {
	linkInfo
	addrs []address
}

type address struct {
	local  netip.Addr
	subnet netip.Prefix // the peer's, if there is one
}

func (l *link) up() bool { return l.flags&upFlags == upFlags }

func (l *link) export() Interface {
	i := Interface{Index: l.index, Name: l.name, MTU: l.mtu, Up: l.up(), Loopback: l.flags&unix.IFF_LOOPBACK != 0}
	if l.mac != "" {
		i.HardwareAddr = net.HardwareAddr(l.mac)
	}
	for _, a := range l.addrs {
		bits := 32
		if a.subnet.Contains(a.local) {
			bits = a.subnet.Bits()
		}
		i.Addrs = append(i.Addrs, netip.PrefixFrom(a.local, bits))
	}
	return i
}

// links holds the interfaces and their addresses. Each method that alters it
// reports whether anything changed.
type links struct {
	byIndex map[int]*link
	local   map[netip.Addr]int // how many times each address is assigned
	// spare speaks for interfaces that have no address: it is the first usable
	// one on the interface with the lowest index.
	spare netip.Addr
}

func newLinks() *links {
	return &links{byIndex: make(map[int]*link), local: make(map[netip.Addr]int)}
}

func (s *links) set(info linkInfo) bool {
	l := s.byIndex[info.index]
	if l == nil {
		l = &link{}
		s.byIndex[info.index] = l
	}
	changed := l.linkInfo != info
	l.linkInfo = info
	return changed
}

func (s *links) remove(index int) bool {
	l := s.byIndex[index]
	if l == nil {
		return false
	}
	for len(l.addrs) > 0 {
		s.removeAddress(index, l.addrs[0])
	}
	delete(s.byIndex, index)
	return true
}

func (s *links) addAddress(index int, a address) bool {
	l := s.byIndex[index]
	if l == nil || slices.Contains(l.addrs, a) {
		return false
	}
	l.addrs = append(l.addrs, a)
	s.local[a.local]++
	return true
}

func (s *links) removeAddress(index int, a address) bool {
	l := s.byIndex[index]
	if l == nil || !slices.Contains(l.addrs, a) {
		return false
	}
	l.addrs = slices.DeleteFunc(l.addrs, func(b address) bool { return a == b })
	if s.local[a.local]--; s.local[a.local] == 0 {
		delete(s.local, a.local)
	}
	return true
}

func (s *links) chooseSpare() {
	s.spare = netip.Addr{}
	best := 0
	for index, l := range s.byIndex {
		if addr := l.anyAddress(); addr.IsValid() && (best == 0 || index < best) {
			best, s.spare = index, addr
		}
	}
}

func (l *link) anyAddress() netip.Addr {
	for _, a := range l.addrs {
		if !a.local.IsLoopback() {
			return a.local
		}
	}
	return netip.Addr{}
}

// source picks the address to speak from to neighbor, on a route whose
// preferred source, if valid, is preferred.
func (s *links) source(l *link, neighbor, preferred netip.Addr) netip.Addr {
	var near netip.Addr
	for _, a := range l.addrs {
		if a.subnet.Contains(neighbor) && (!near.IsValid() || a.local == preferred) {
			near = a.local
		}
	}
	return cmp.Or(near, preferred, l.anyAddress(), s.spare)
}

// parseLink decodes an ifinfomsg, unless it only passes for one: bridges use
// the same messages for ports that join and leave, and radios for scan results.
func parseLink(b []byte) (info linkInfo, ok bool) {
	if len(b) < unix.SizeofIfInfomsg || b[0] != unix.AF_UNSPEC {
		return info, false
	}
	ethernet := native.Uint16(b[2:]) == unix.ARPHRD_ETHER
	info.index = int(native.Uint32(b[4:]))
	info.flags = native.Uint32(b[8:]) & (upFlags | unix.IFF_LOOPBACK)
	for kind, value := range attributes(b[unix.SizeofIfInfomsg:]) {
		switch kind {
		case unix.IFLA_IFNAME:
			info.name = unix.ByteSliceToString(value)
		case unix.IFLA_MTU:
			info.mtu, ok = int(uint32Of(value)), true
		case unix.IFLA_ADDRESS:
			if ethernet {
				info.mac = string(value)
			}
		}
	}
	return info, ok
}

// parseAddress decodes an IPv4 ifaddrmsg.
func parseAddress(b []byte) (index int, a address, ok bool) {
	if len(b) < unix.SizeofIfAddrmsg || b[0] != unix.AF_INET {
		return 0, a, false
	}
	var peer ip4
	for kind, value := range attributes(b[unix.SizeofIfAddrmsg:]) {
		switch kind {
		case unix.IFA_LOCAL:
			a.local = ip4Of(value).addr()
		case unix.IFA_ADDRESS:
			peer = ip4Of(value)
		}
	}
	a.subnet = netip.PrefixFrom(peer.addr(), int(b[1])).Masked()
	return int(native.Uint32(b[4:])), a, a.local.IsValid()
}
