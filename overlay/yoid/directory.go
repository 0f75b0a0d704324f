package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// A rendezvous of one group (YTMP 7). It is no member. It knows a few of them, and the roots.

const (
	maxRoots   = 32
	maxPending = 1024
	// A root that has missed this many announcements is forgotten.
	rootPeriods = 3
)

// listing is a member that the rendezvous knows. conn is set for pairwise knowledge.
type listing struct {
	wire.Member
	conn *conn
	at   time.Duration
}

type directory struct {
	*station
	terms groupTerms
	// members and roots have the latest last.
	members, roots []listing
	// others is our member of the rendezvous group, or nil for a lone rendezvous.
	others *node
	// pendingNewcomers counts the newcomers that wait for news from the others.
	pendingNewcomers int
	probeTimer       *timer
	probeWait        time.Duration
}

func (d *directory) flags() wire.Flags                      { return 0 }
func (d *directory) relationTo(wire.ID) wire.Relation       { return wire.Unrelated }
func (d *directory) receivePacket(wire.Member, wire.Packet) {}
func (d *directory) connFreed(*conn)                        {}

func (d *directory) connLost(c *conn) {
	if slices.ContainsFunc(d.members, func(l listing) bool { return l.conn == c }) {
		d.forget(c.peer.ID)
	}
}

func (d *directory) receiveFrame(frame *arrival) {
	if frame.Protocol != wire.YTMP || frame.Delivery != wire.Unicast {
		d.tally.Drop(notNeighbor)
		return
	}
	switch in := d.parseMessage(frame); {
	case in == nil || !in.direct:
	case in.Reply && in.ID != wire.Unasked:
		d.answered(in)
	case in.Reply && in.Type == wire.Pairwise && in.Subtype == wire.Destroy:
		d.forget(in.source.ID)
	case in.Reply:
	case in.Type == wire.RootAnnouncement:
		d.reply(in, &wire.Message{})
		d.noteRoot(in)
		d.tellOthers(in.source, in.Message)
	case in.Type == wire.Information && in.Wants != nil && *in.Wants&wire.WantTransits != 0:
		d.onNewcomer(in)
	case in.Type == wire.Information:
		d.introduce(in)
	}
}

// onNews takes what another rendezvous has multicast.
func (d *directory) onNews(in *incoming) {
	if in.Type == wire.RootAnnouncement && !in.Reply {
		d.noteRoot(in)
	}
	if in.Type == wire.Information && len(in.Transits) == 1 && in.Transits[0].Known() {
		d.list(listing{Member: in.Transits[0].Member})
	}
}

// tellOthers keeps the initiator's Frame Source, and so sends no number: all rendezvous share that source.
func (d *directory) tellOthers(initiator wire.Member, m *wire.Message) {
	if d.others != nil {
		f := d.carry(initiator, m)
		f.Delivery, f.Stream, f.DestCode = wire.Multicast, true, wire.ToAll
		d.others.spread(f, nil, nil, d.others.self.ID)
	}
}

// onNewcomer waits if it knows nobody, for another rendezvous may have a newcomer too.
func (d *directory) onNewcomer(in *incoming) {
	if len(d.listFor(in.source.ID)) > 0 || d.others == nil || d.pendingNewcomers >= maxPending {
		d.introduce(in)
	} else {
		d.pendingNewcomers++
		d.after(new(*timer), d.emptyListWait, func() {
			d.pendingNewcomers--
			d.introduce(in)
		})
	}
	if in.Flags&wire.Transit != 0 {
		d.list(listing{Member: in.source})
		d.tellOthers(d.self, &wire.Message{Reply: true, Type: wire.Information, ID: wire.Unasked, Transits: []wire.Entry{{Member: in.source, RTT: wire.UnknownRTT}}})
	}
}

func (d *directory) introduce(in *incoming) {
	m := &wire.Message{}
	if in.Wants != nil && *in.Wants&wire.WantTransits != 0 {
		m.Transits = d.listFor(in.source.ID)
	}
	if in.Wants != nil && *in.Wants&wire.WantGroup != 0 {
		m.Group = d.terms.values()
	}
	d.reply(in, m)
}

// listFor puts first those that are surest to be in the tree: the roots, then the pairwise known.
func (d *directory) listFor(asker wire.ID) []wire.Entry {
	d.expire()
	paired := slices.DeleteFunc(slices.Clone(d.members), func(l listing) bool { return l.conn == nil })
	d.env.Rand.Shuffle(len(paired), func(i, j int) { paired[i], paired[j] = paired[j], paired[i] })
	entries := []wire.Entry{}
	for _, l := range slices.Concat(d.roots, paired, d.members) {
		if l.ID != asker && !lists(entries, l.ID) && len(entries) < d.listSize {
			entries = append(entries, wire.Entry{Member: l.Member, RTT: wire.UnknownRTT})
		}
	}
	return entries
}

// expire keeps a newcomer only until a root or a probe would have shown a better contact.
func (d *directory) expire() {
	stale := func(l listing) bool { return l.conn == nil && d.now-l.at > rootPeriods*d.rootPeriod }
	d.roots, d.members = slices.DeleteFunc(d.roots, stale), slices.DeleteFunc(d.members, stale)
}

// list makes room by dropping the oldest newcomer. Only pairwise knowledge displaces its like.
func (d *directory) list(next listing) {
	if i := slices.IndexFunc(d.members, func(l listing) bool { return l.ID == next.ID }); i >= 0 {
		if d.members[i].conn != nil {
			return
		}
		d.members = slices.Delete(d.members, i, i+1)
	}
	next.at = d.now
	if d.members = append(d.members, next); len(d.members) > d.listSize {
		oldest := max(0, slices.IndexFunc(d.members, func(l listing) bool { return l.conn == nil }))
		d.unlist(d.members[oldest].ID)
	}
	d.probeSoon()
}

// unlist closes any connection, which the member would otherwise keep alive.
func (d *directory) unlist(id wire.ID) {
	if i := slices.IndexFunc(d.members, func(l listing) bool { return l.ID == id }); i >= 0 {
		c := d.members[i].conn
		if d.members = slices.Delete(d.members, i, i+1); c != nil {
			d.lose(c)
		}
	}
}

// forget is for a member that has gone.
func (d *directory) forget(id wire.ID) {
	d.unlist(id)
	d.roots = slices.DeleteFunc(d.roots, func(l listing) bool { return l.ID == id })
	d.probeSoon()
}

func (d *directory) noteRoot(in *incoming) {
	d.expire()
	d.roots = slices.DeleteFunc(d.roots, func(l listing) bool { return l.ID == in.source.ID })
	for _, other := range d.roots {
		d.sendFrameTo(other.Member, d.carry(in.source, in.Message))
	}
	if in.Subtype == wire.IsRoot {
		d.roots = append(d.roots[max(0, len(d.roots)+1-maxRoots):], listing{Member: in.source, at: d.now})
		if !d.probeTimer.Running() {
			d.probeSoon()
		}
	}
}

func (d *directory) probeSoon() {
	if d.probeWait != d.meshShort || !d.probeTimer.Running() {
		d.probeWait = d.meshShort
		d.after(&d.probeTimer, d.probeWait, d.probe)
	}
}

// probe seeks pairwise knowledge of a random member, by a mesh anycast through one that we know.
// It slows down while it finds nobody new, as in a small group.
func (d *directory) probe() {
	known := d.listFor(wire.ID{})
	paired := len(slices.DeleteFunc(slices.Clone(d.members), func(l listing) bool { return l.conn == nil }))
	if len(known) == 0 || paired >= d.listSize {
		return
	}
	m := &wire.Message{Type: wire.Pairwise, Subtype: wire.CreateRendezvous, Lifetime: new(d.pairLife)}
	d.expect(m, d.queryWait, func(in *incoming) {
		if in != nil && in.conn != nil && in.Subtype == wire.CreateRendezvous && in.conn.holds == 0 {
			d.unlist(in.source.ID)
			d.hold(in.conn)
			d.list(listing{Member: in.source, conn: in.conn})
		}
	})
	f := d.compose(wire.ID{}, m)
	f.Delivery, f.DestCode = wire.MeshAnycast, uint16(min(d.anycastHops, int(d.hops)-1))<<8|wire.ToTransits
	via := known[d.env.Rand.IntN(len(known))]
	d.sendDatagram(d.endpoint(via.Name, via.UDP), via.IDP, &f.Frame)
	d.probeWait = min(2*d.probeWait, d.meshFull)
	d.after(&d.probeTimer, d.probeWait, d.probe)
}
