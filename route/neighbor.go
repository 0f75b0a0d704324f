package route

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// HardwareAddr returns the last link address that the kernel knew for a
// neighbor on an interface. The kernel does not see native ST traffic, so it
// expires entries that are in use; the answer outlives them, until the
// interface goes or some thousands of other entries have expired too.
func (t *Table) HardwareAddr(index int, addr netip.Addr) (net.HardwareAddr, bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	mac := t.neighbors.get(neighborKey{index, addr.Unmap()})
	if mac == "" {
		return nil, false
	}
	return net.HardwareAddr(mac), true
}

// Resolve asks the kernel to find or confirm a neighbor's link address, as it
// would for an IP packet, and does not wait for the answer: Changed tells of a
// new one. The kernel asks at once for an unknown neighbor, but only after
// delay_first_probe_time (5 s) for a stale one. Entries kept by an operator or
// a routing daemon are left alone.
func (t *Table) Resolve(index int, addr netip.Addr) error {
	err := t.resolve(index, addr.Unmap())
	if errors.Is(err, unix.EPERM) {
		err = fmt.Errorf("%w (needs CAP_NET_ADMIN)", err)
	}
	if err != nil {
		return fmt.Errorf("resolve %v on interface %d: %w", addr, index, err)
	}
	return nil
}

func (t *Table) resolve(index int, addr netip.Addr) error {
	if !addr.Is4() {
		return errors.New("not an IPv4 address")
	}
	header := &netlink.Ndmsg{Family: unix.AF_INET, Index: uint32(index)}
	dst := nl.NewRtAttr(unix.NDA_DST, addr.AsSlice())

	// NTF_USE strips an entry of its permanence. The kernel is asked, not the
	// mirror, which may not yet know of an entry that has just been made.
	var entry neighbor
	flags := unix.NLM_F_ACK | unix.NLM_F_CREATE
	err := t.resolver.do(unix.RTM_GETNEIGH, 0, func(b []byte) { entry, _ = parseNeighbor(b) }, header, dst)
	switch {
	case errors.Is(err, unix.ENOENT):
		flags |= unix.NLM_F_EXCL
	case err != nil || entry.pinned:
		return err
	}
	header.Flags = unix.NTF_USE
	err = t.resolver.do(unix.RTM_NEWNEIGH, flags, func([]byte) {}, header, dst)
	if errors.Is(err, unix.EEXIST) {
		return nil // someone else has just asked
	}
	return err
}

type neighborKey struct {
	index int
	addr  netip.Addr
}

type neighbor struct {
	neighborKey
	mac    string // empty while unresolved
	pinned bool   // maintained by something other than ARP on demand
}

// parseNeighbor decodes an ndmsg about one IPv4 host.
func parseNeighbor(b []byte) (n neighbor, ok bool) {
	if len(b) < unix.SizeofNdMsg || b[0] != unix.AF_INET {
		return n, false
	}
	n.index = int(native.Uint32(b[4:]))
	state, flags := native.Uint16(b[8:]), b[10]
	n.pinned = state&(unix.NUD_PERMANENT|unix.NUD_NOARP) != 0 || flags&unix.NTF_EXT_LEARNED != 0
	for kind, value := range attributes(b[unix.SizeofNdMsg:]) {
		switch kind {
		case unix.NDA_DST:
			n.addr = ip4Of(value).addr()
		case unix.NDA_LLADDR:
			n.mac = string(value)
		case netlink.NDA_FLAGS_EXT: // managed, or validated externally
			n.pinned = n.pinned || uint32Of(value) != 0
		}
	}
	return n, flags&unix.NTF_PROXY == 0 && n.addr.IsValid() && !n.addr.IsMulticast() && !n.addr.IsUnspecified()
}

// generationSize is how many later expiries an expired entry is sure to survive.
const generationSize = 4096

// neighbors holds link addresses. The kernel bounds the live ones; expired ones
// are bounded by dropping the older of two generations when the newer is full.
type neighbors struct {
	live, expired, older map[neighborKey]string
}

func (s *neighbors) get(k neighborKey) string {
	return cmp.Or(s.live[k], s.expired[k], s.older[k])
}

// set records n, if it is resolved, and reports whether its address is news.
func (s *neighbors) set(n neighbor) bool {
	if n.mac == "" {
		return false
	}
	changed := s.get(n.neighborKey) != n.mac
	if s.live == nil {
		s.live = make(map[neighborKey]string)
	}
	s.live[n.neighborKey] = n.mac
	return changed
}

func (s *neighbors) expire(k neighborKey) {
	mac, ok := s.live[k]
	if !ok {
		return
	}
	delete(s.live, k)
	if s.expired == nil || len(s.expired) >= generationSize {
		s.older, s.expired = s.expired, make(map[neighborKey]string)
	}
	s.expired[k] = mac
}

// replace makes all the only live entries.
func (s *neighbors) replace(all map[neighborKey]neighbor) {
	for k := range s.live {
		if _, ok := all[k]; !ok {
			s.expire(k)
		}
	}
	for _, n := range all {
		s.set(n)
	}
}

// prune forgets the neighbors on interfaces that no longer exist.
func (s *neighbors) prune(existing *links) {
	for _, m := range []map[neighborKey]string{s.live, s.expired, s.older} {
		maps.DeleteFunc(m, func(k neighborKey, _ string) bool { return existing.byIndex[k.index] == nil })
	}
}
