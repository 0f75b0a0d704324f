// Package engine is the ST Control Message Protocol of RFC 1190 as a plain
// state machine. Packets, program requests and the time go in; packets,
// forwarding entries and events come out through Flush.
//
// It has no socket, goroutine or clock, takes its randomness from the caller,
// and never lets map order decide its output, so a run replays exactly. Times
// are readings of a monotonic clock that was 0 when the agent started. Section
// numbers are the RFC's, and R1 to R22 are the rulings in docs/protocol.md.
package engine

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/st2-net/st2/hid"
	"github.com/st2-net/st2/internal/timers"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/status"
)

// Via names a neighbor: its address, and the link that leads to it.
type Via struct {
	Link LinkID
	Addr netip.Addr
}

// Network answers questions about the host (section 3.8.1).
type Network interface {
	// IsLocal reports whether addr is one of this agent's.
	IsLocal(addr netip.Addr) bool
	// NextHops lists the ways toward dest, best first.
	NextHops(dest netip.Addr) []Via
	// Source is the address by which a neighbor knows this agent.
	Source(to Via) netip.Addr
	// Address is the one to put in the Name of a stream that goes toward dest.
	Address(dest netip.Addr) netip.Addr
}

// Config is what an Engine starts from.
type Config struct {
	Network Network
	Rand    *rand.Rand
	// Epoch is the wall clock at the start, in seconds. It goes into Names.
	Epoch uint32
	// HoldDown is how long to set the Restarted bit; 0 after a clean stop (R20).
	HoldDown time.Duration
	Limits   Limits
	// PickHID, if set, has the last word on each HID to propose.
	PickHID func(to Via, suggested uint16) uint16
	// Count, if set, adds to a stream the packets and drops that a trace reports.
	Count func(StreamID, *status.Stream)
}

// Engine is one agent's control plane. It is not safe for concurrent use.
type Engine struct {
	Config
	now      time.Duration
	timers   timers.Queue
	stopping bool

	links     ordered[LinkID, *link]
	overlays  []*link
	inquiries map[inquiryKey]*inquiry
	neighbors ordered[Via, *neighbor]
	// aliases lists, for an address, the neighbors that turned out to speak from it.
	aliases map[Via][]*neighbor

	streams ordered[StreamID, *stream]
	// byName holds each stream's instances: more than one where branches
	// rejoin or a source route loops (section 3.5.3).
	byName  map[scmp.Name][]*stream
	vlinks  map[uint16]*vlink
	uplinks map[uplinkKey]*vlink
	byHID   map[uint16]*stream
	// together lists the streams of each PreemptTogether subgroup.
	together map[subgroup]*ordered[StreamID, *stream]

	vlids, nameIDs, groupIDs roundRobin
	reverseHIDs              int
	hids                     hid.Pool
	lastID                   uint64

	requests  map[requestKey]*request
	replies   expiring[replyKey, []byte]
	withdrawn expiring[withdrawnKey, uint16]
	refusedBy expiring[refusedKey, deadEnd]
	chased    expiring[globalKey, struct{}]
	probes    expiring[uint16, probe]
	lastProbe uint16

	listeners  map[SAP]bool
	deliveries map[Handle]*delivery
	suspended  map[globalKey]*delivery

	agenda agenda
	out    Output
}

// memory is how long a Reference is remembered, and compared with others. It
// outlasts any request's retransmissions, and is short enough that a stream's
// References do not wrap within it.
const memory = 20 * time.Second

// New returns an engine with no links.
func New(c Config) *Engine {
	e := &Engine{
		Config:     c,
		inquiries:  map[inquiryKey]*inquiry{},
		aliases:    map[Via][]*neighbor{},
		byName:     map[scmp.Name][]*stream{},
		vlinks:     map[uint16]*vlink{},
		uplinks:    map[uplinkKey]*vlink{},
		byHID:      map[uint16]*stream{},
		together:   map[subgroup]*ordered[StreamID, *stream]{},
		requests:   map[requestKey]*request{},
		listeners:  map[SAP]bool{},
		deliveries: map[Handle]*delivery{},
		suspended:  map[globalKey]*delivery{},
	}
	e.replies.life, e.withdrawn.life, e.chased.life, e.probes.life = memory, memory, memory, memory
	e.refusedBy.life = endToEndTimeout
	// Random starts keep a restarted agent clear of what its neighbors remember.
	e.vlids.last, e.nameIDs.last, e.groupIDs.last, e.lastProbe = e.random16(), e.random16(), e.random16(), e.random16()
	return e
}

// Advance fires every timer that is due by now.
func (e *Engine) Advance(now time.Duration) {
	e.now = now
	for e.timers.FireOne(now) {
		e.settle()
	}
	e.replies.expire(now)
	e.withdrawn.expire(now)
	e.refusedBy.expire(now)
	e.chased.expire(now)
	e.probes.expire(now)
}

// Deadline reports when Advance must next be called.
func (e *Engine) Deadline() (at time.Duration, ok bool) { return e.timers.Next() }

// Stop hands back every stream that passes through, so that it is repaired
// elsewhere, ends those that start or finish here, and takes no more.
func (e *Engine) Stop(now time.Duration) {
	e.now, e.stopping = now, true
	for _, s := range e.streams.values() {
		if s.up == nil {
			e.Close(now, s.id, scmp.ApplAbort)
		} else {
			e.sever(s.targets.values(), refusal{reason: scmp.STAgentFailure})
		}
	}
	e.settle()
}

// Quiet reports whether no request is still being sent.
func (e *Engine) Quiet() bool {
	for _, r := range e.requests {
		if !r.owed {
			return false
		}
	}
	return true
}

func (e *Engine) restarted() bool { return e.now < e.HoldDown }

func (e *Engine) random16() uint16 { return uint16(e.Rand.Uint32()) }

func (e *Engine) newID() uint64 {
	e.lastID++
	return e.lastID
}

// roundRobin hands out identifiers so that a freed one rests as long as it can.
type roundRobin struct {
	hid.Pool
	last uint16
}

func (r *roundRobin) next() (uint16, bool) {
	id, ok := r.TakeFrom(r.last + 1)
	if ok {
		r.last = id
	}
	return id, ok
}
