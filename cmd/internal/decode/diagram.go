package decode

import (
	"cmp"
	"net"
	"net/netip"
	"slices"

	"github.com/st2-net/st2/scmp"
)

// More than this cannot be read, and stalls the programs that show it.
const maxArrows, maxLanes = 1000, 32

const unknownAgent = "unknown"

// Diagram collects the SCMP exchange of a capture. The zero value is ready.
type Diagram struct {
	packets []*Packet
	omitted int
	// senders maps a carrier's address to the ST address that spoke from it.
	senders map[string]netip.Addr
}

// Add takes any packet, and keeps the control messages that are not HELLOs.
func (d *Diagram) Add(p *Packet) {
	m := p.message()
	if m == nil {
		return
	}
	if d.senders == nil {
		d.senders = map[string]netip.Addr{}
	}
	if p.From != "" && len(d.senders) < maxFlows {
		d.senders[p.From] = m.Sender
	}
	switch {
	case p.IsHello():
	case len(d.packets) < maxArrows:
		d.packets = append(d.packets, p)
	default:
		d.omitted++
	}
}

// arrow is a message between two lanes.
type arrow struct {
	*Packet
	from, to int
	repeated bool
}

// layOut gives agents their lanes in order of appearance, which is downstream during setup.
func (d *Diagram) layOut() (lanes []string, arrows []arrow, omitted int) {
	type identity struct {
		from, to, place string
		op              scmp.Op
		link, reference uint16
	}
	seen := map[identity]bool{}
	for i, p := range d.packets {
		m := p.message()
		from, to := m.Sender.String(), d.receiver(i)
		wider := withLane(withLane(lanes, from), to)
		if len(wider) > maxLanes {
			omitted++
			continue
		}
		id := identity{from, to, p.place() + p.From, m.Op, m.SVLId, m.Reference}
		lanes, arrows = wider, append(arrows, arrow{p, slices.Index(wider, from), slices.Index(wider, to), seen[id]})
		seen[id] = true
	}
	return lanes, arrows, omitted + d.omitted
}

func withLane(lanes []string, name string) []string {
	if slices.Contains(lanes, name) {
		return lanes
	}
	return append(lanes, name)
}

// receiver names the agent that a message went to, which SCMP does not say.
func (d *Diagram) receiver(i int) string {
	p := d.packets[i]
	// On loopback every agent has the same link address.
	if addr, ok := d.senders[p.To]; ok && p.To != p.From {
		return addr.String()
	}
	if p.Carrier == carrierNative && !isGroup(p.To) {
		if addr, ok := d.partner(i); ok {
			return addr.String()
		}
	}
	return cmp.Or(p.To, unknownAgent)
}

func isGroup(linkAddress string) bool {
	mac, err := net.ParseMAC(linkAddress)
	return err == nil && mac[0]&1 != 0
}

// partner finds the other end of a message's virtual link, for captures that
// lack destination addresses. Link ids are used again, so the nearest message wins.
func (d *Diagram) partner(i int) (netip.Addr, bool) {
	for distance := 1; distance < len(d.packets); distance++ {
		for _, j := range [...]int{i + distance, i - distance} {
			if j >= 0 && j < len(d.packets) && d.packets[j].Interface == d.packets[i].Interface && opposed(d.packets[i].message(), d.packets[j].message()) {
				return d.packets[j].message().Sender, true
			}
		}
	}
	return netip.Addr{}, false
}

// opposed reports whether two messages go opposite ways on one virtual link.
func opposed(a, b *scmp.Message) bool {
	if a.Sender == b.Sender {
		return false
	}
	if b.RVLId == 0 {
		a, b = b, a
	}
	// A first CONNECT does not know the far end's id, so only its reference ties it to the answer.
	answered := a.RVLId == 0 && (a.Reference == b.Reference || a.Reference == b.LnkReference)
	return a.SVLId == b.RVLId && (answered || a.RVLId != 0 && a.RVLId == b.SVLId)
}
