package encap

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"
)

// Group is a multicast address. IP is unset for one that only the link knows.
type Group struct {
	IP  netip.Addr
	MAC MAC
}

// Groups holds one interface's multicast memberships, so that its Readers get
// what is sent to them. It is not safe for concurrent use.
type Groups struct {
	index   int
	members map[Group]*membership
	byMAC   map[MAC]int
	// holders have room for more. The kernel allows a socket only so many
	// memberships, 20 by default.
	holders map[*holder]bool
}

type membership struct {
	users int
	// holder is nil if the kernel refused.
	holder *holder
}

type holder struct {
	fd, count int
	forIP     bool
}

// NewGroups returns an empty set for the interface with the given index.
func NewGroups(index int) *Groups {
	return &Groups{index: index, members: map[Group]*membership{}, byMAC: map[MAC]int{}, holders: map[*holder]bool{}}
}

// Join adds a user of group. Even one that fails needs its Leave.
func (g *Groups) Join(group Group) (err error) {
	m := g.members[group]
	if m == nil {
		m = &membership{}
		g.members[group] = m
		if m.holder, err = g.hold(group); err == nil {
			m.holder.count++
			g.byMAC[group.MAC]++
		}
	}
	m.users++
	return err
}

// Leave undoes one Join.
func (g *Groups) Leave(group Group) {
	m := g.members[group]
	if m == nil {
		return
	}
	if m.users--; m.users == 0 {
		g.release(group, m.holder)
	}
}

// Hears reports whether a multicast packet is for one of the groups. Switches
// flood others here, and interfaces do not filter them all out.
func (g *Groups) Hears(p *Packet) bool {
	if ip := p.To; ip.IsValid() {
		b := ip.As4()
		return g.byMAC[MAC{0x01, 0x00, 0x5e, b[1] & 0x7f, b[2], b[3]}] > 0
	}
	return g.byMAC[p.Group] > 0
}

// Close leaves every group.
func (g *Groups) Close() {
	for group, m := range g.members {
		g.release(group, m.holder)
	}
}

func (g *Groups) hold(group Group) (*holder, error) {
	forIP := group.IP.IsValid()
	for h := range g.holders {
		if h.forIP != forIP {
			continue
		}
		if g.set(h, group, true) == nil {
			return h, nil
		}
		delete(g.holders, h)
	}
	// Neither kind of socket is bound, so nothing queues on it.
	domain := unix.AF_PACKET
	if forIP {
		domain = unix.AF_INET
	}
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	h := &holder{fd: fd, forIP: forIP}
	if err == nil {
		if err = g.set(h, group, true); err == nil {
			g.holders[h] = true
			return h, nil
		}
		err = errors.Join(err, unix.Close(fd))
	}
	return nil, fmt.Errorf("cannot join a multicast group: %w", err)
}

func (g *Groups) release(group Group, h *holder) {
	if delete(g.members, group); h == nil {
		return
	}
	if g.byMAC[group.MAC]--; g.byMAC[group.MAC] == 0 {
		delete(g.byMAC, group.MAC)
	}
	// This fails only if the interface has gone, and the membership with it.
	_ = g.set(h, group, false)
	g.holders[h] = true
	if h.count--; h.count == 0 {
		delete(g.holders, h)
		_ = unix.Close(h.fd)
	}
}

// set joins by IP where it can, for that also tells switches, by IGMP.
func (g *Groups) set(h *holder, group Group, join bool) error {
	byIP, byLink := unix.IP_DROP_MEMBERSHIP, unix.PACKET_DROP_MEMBERSHIP
	if join {
		byIP, byLink = unix.IP_ADD_MEMBERSHIP, unix.PACKET_ADD_MEMBERSHIP
	}
	if h.forIP {
		return unix.SetsockoptIPMreqn(h.fd, unix.IPPROTO_IP, byIP, &unix.IPMreqn{Multiaddr: group.IP.As4(), Ifindex: int32(g.index)})
	}
	request := unix.PacketMreq{Ifindex: int32(g.index), Type: unix.PACKET_MR_MULTICAST, Alen: uint16(len(group.MAC))}
	copy(request.Address[:], group.MAC[:])
	return unix.SetsockoptPacketMreq(h.fd, unix.SOL_PACKET, byLink, &request)
}
