package stagent

import (
	"errors"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/route"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/inbox"
	"github.com/st2-net/st2/stagent/internal/tunnel"
)

// maxWarned bounds how many strangers the log mentions.
const maxWarned = 64

type batchReader interface {
	ReadBatch() ([]encap.Packet, error)
}

// lanes is how many goroutines share the data from each source. Half of the
// cores are left for the kernel, which does as much work for each packet.
func lanes() (count int) {
	for count = 1; count < engine.Lanes && 4*count <= runtime.GOMAXPROCS(0); {
		count *= 2
	}
	return count
}

// listen starts a reader for control, and one for each lane of data. It returns
// those that it started even if it fails.
func (h *host) listen(data encap.Traffic, open func(encap.Traffic, encap.Lane) (*encap.Reader, error)) (readers []*encap.Reader, err error) {
	start := func(traffic encap.Traffic, lane encap.Lane) {
		var r *encap.Reader
		if r, err = open(traffic, lane); err == nil {
			readers = append(readers, r)
			h.read(r)
		}
	}
	start(encap.Control, encap.Lane{})
	for lane := (encap.Lane{Of: lanes()}); lane.Number < lane.Of && err == nil; lane.Number++ {
		start(data, lane)
	}
	return readers, err
}

// read forwards the data that r receives, and queues its control packets,
// until r is closed.
func (h *host) read(r batchReader) { h.readAlso(r, func() {}) }

// readAlso calls then after each batch.
func (h *host) readAlso(r batchReader, then func()) {
	worker, stray := h.table.NewWorker(), h.stray
	h.readers.Go(func() {
		for {
			batch, err := r.ReadBatch()
			if err != nil {
				if !errors.Is(err, net.ErrClosed) {
					h.log.Error("no longer reading from a device", "cause", err)
				}
				return
			}
			worker.Forward(batch, stray)
			then()
		}
	})
}

func (h *host) stray(p *encap.Packet, reason scmp.Reason) {
	if reason == scmp.NoError {
		reason = h.inbox.Put(p)
	}
	if reason != scmp.NoError {
		h.countStray(p, reason)
	}
}

func (h *host) countStray(p *encap.Packet, reason scmp.Reason) {
	key := strayKey{index: p.Index}
	if p.Index == tunnel.Index || p.Index >= 0 && (*h.ipPeers.Load())[p.From] {
		key = strayKey{peer: p.From}
	}
	h.strays.add(key, reason)
}

// identify finds which neighbor a control packet is from. Only peers, members of
// overlays and agents on configured links are listened to.
func (h *host) identify(p *encap.Packet, known func(engine.Via) bool) (engine.Via, engine.Carrier, bool) {
	if l := h.overlayAt(p.Index); l != nil {
		return engine.Via{Link: l.ID, Addr: p.From}, engine.Overlay, !p.Multicast()
	}
	// To answer a group's probe is to say that its data would be taken.
	if l := h.byIndex[p.Index]; p.Multicast() && (l == nil || l.groups == nil || !l.groups.Hears(p)) {
		return engine.Via{}, engine.Auto, false
	}
	addr, carrier := p.From, engine.IP
	if !addr.IsValid() {
		addr, carrier = inbox.ClaimedSender(p), engine.Native
	}
	// Nothing but its own carrier may speak for a UDP peer, or a key would be for nothing.
	peer := h.peers[addr]
	if (p.Index == tunnel.Index) != (peer != nil && peer.Carrier == engine.UDP) {
		h.strays.add(strayKey{peer: addr}, scmp.AccessDenied)
		return engine.Via{}, carrier, false
	}
	if peer != nil && carrier == engine.IP {
		via := engine.Via{Link: peer.ID, Addr: addr}
		if !p.Multicast() {
			h.calledAs(via, p.To)
		}
		return via, peer.Carrier, true
	}
	// No IP router passes native ST on, so only protocol 5 can come from afar.
	l := h.byIndex[p.Index]
	if p.Index == 0 || l != nil && carrier == engine.IP && !known(engine.Via{Link: l.ID, Addr: addr}) {
		l = h.linkTo(addr, p.Index)
	}
	if l == nil {
		h.stranger(p, addr)
		return engine.Via{}, carrier, false
	}
	if carrier == engine.Native && p.Sender != (encap.MAC{}) {
		h.seenAt(engine.Via{Link: l.ID, Addr: addr}, p.Data, p.Sender)
	}
	return engine.Via{Link: l.ID, Addr: p.From}, carrier, true
}

// linkTo finds the configured link on which addr is one hop away. It must be
// the interface with this index, unless that is 0.
func (h *host) linkTo(addr netip.Addr, index int) *link {
	ways := h.routes.NextHops(addr)
	at := slices.IndexFunc(ways, func(next route.NextHop) bool {
		return next.Addr == addr && h.byIndex[next.Index] != nil && (index == 0 || next.Index == index)
	})
	if at < 0 {
		return nil
	}
	return h.byIndex[ways[at].Index]
}

func (h *host) stranger(p *encap.Packet, addr netip.Addr) {
	h.countStray(p, scmp.AccessDenied)
	if !h.warned[addr] && len(h.warned) < maxWarned {
		h.warned[addr] = true
		h.log.Warn("ignoring an agent that is on none of our links: to let it in, add --peer "+addr.String(), "from", addr)
	}
}

// strays counts the packets that belong to no stream.
type strays struct {
	mu     sync.Mutex
	counts map[strayKey]map[scmp.Reason]uint64
}

// strayKey is an interface or a peer. The zero key is the TUN.
type strayKey struct {
	index int
	peer  netip.Addr
}

func (s *strays) add(key strayKey, reason scmp.Reason) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.counts == nil {
		s.counts = map[strayKey]map[scmp.Reason]uint64{}
	}
	if s.counts[key] == nil {
		s.counts[key] = map[scmp.Reason]uint64{}
	}
	s.counts[key][reason]++
}

func (s *strays) of(key strayKey) map[string]uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	drops := map[string]uint64{}
	for reason, count := range s.counts[key] {
		addDrops(drops, reason, count)
	}
	return drops
}
