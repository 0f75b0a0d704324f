// Package forward is the data path: one array lookup by HID, then police, swap
// the HID, copy and send (RFC 1190 section 3.2).
//
// One goroutine changes the Table while any number of Workers read it. They
// share no lock, and a Worker allocates nothing.
package forward

import (
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/hid"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/fastpath"
	"github.com/st2-net/st2/stagent/internal/token"
	"github.com/st2-net/st2/stagent/internal/tunnel"
)

// Table holds the entries of all streams.
type Table struct {
	byHID hid.Table[entry]
	start time.Time
	pools map[uint64]*pool
	// kernel is nil if there is no fast path.
	kernel *fastpath.Program
}

// NewTable returns an empty table.
func NewTable() *Table { return &Table{start: time.Now(), pools: map[uint64]*pool{}} }

// Sink is a local program. Deliver must not wait or keep the packet, and
// reports false if there is no room for it.
type Sink interface{ Deliver(packet scmp.Packet) bool }

// Source is the previous hop, as far as each carrier can tell it.
type Source struct {
	Addr netip.Addr
	// Index is 0 for a peer, whose packets may come in anywhere, and negative for
	// the UDP carrier and each overlay.
	Index int
	// MAC is unset until it is known.
	MAC encap.MAC
	// Group, if set, is where it may multicast the stream.
	Group encap.Group
	// To is the address by which it knows us. It is set only if the kernel's
	// fast path sees its packets.
	To netip.Addr
}

// Rules say what to do with one stream's packets.
type Rules struct {
	HIDs []uint16
	From Source
	// Origin is set if a local program sends the packets, and Paced if it can wait.
	Origin, Paced bool
	// Repairing says that a stream with nowhere to go may soon have somewhere.
	Repairing bool
	// Each packet is charged its payload plus Overhead, against Rate.
	// A Burst of 0 asks for the default.
	Rate     flowspec.Rate
	Overhead int
	Burst    int
	Branches []Branch
	Sinks    []Sink
}

// Branch is one copy of each packet.
type Branch struct {
	// To names the branch for its counters.
	To netip.Addr
	// One of Path and Peer is set, unless the neighbor cannot be reached.
	Path      *encap.Path
	Peer      *tunnel.Peer
	HID       uint16
	MaxPacket int
	Rate      flowspec.Rate
	// Pool, if not 0, names a reservation of PoolRate that other streams use too.
	Pool     uint64
	PoolRate flowspec.Rate
}

// Stream is what outlasts changes to a stream's Rules: its bucket and counters.
// The zero Stream has no rules.
type Stream struct {
	current atomic.Pointer[entry]
	meter

	packets, bytes                             atomic.Uint64
	overRate, noPath, wrongSender, slowProgram atomic.Uint64
	// branches keeps those that have gone, so that their losses stay counted.
	branches []*branchState
	// reverses come back from its targets.
	reverses map[*Stream]bool
	// cell is set once the kernel has had a rule for the stream.
	cell *fastpath.Cell
}

type branchState struct {
	to netip.Addr
	meter
	packets, tooBig, overRate, sendFailed atomic.Uint64
	cell                                  *fastpath.Cell
}

// entry never changes once it is in the table.
type entry struct {
	Rules
	stream *Stream
	bucket *token.Bucket
	// allowed is indexed by priority.
	allowed  [priorities]token.Allowance
	copies   []branch
	inKernel bool
}

type branch struct {
	Branch
	*branchState
	// allowed is set only on a branch that reserved less than the stream sends.
	allowed *[priorities]token.Allowance
	shared  *share
}

// Set puts rules in force for s.
func (t *Table) Set(s *Stream, rules Rules) {
	e := &entry{Rules: rules, stream: s, allowed: rules.allowances(rules.Rate, rules.burst())}
	now := time.Since(t.start)
	find := s.branchFinder()
	for _, b := range rules.Branches {
		next := branch{Branch: b, branchState: find(b.To)}
		if next.branchState == nil {
			next.branchState = &branchState{to: b.To}
			s.branches = append(s.branches, next.branchState)
		}
		if b.Rate < rules.Rate {
			next.allowed = new(rules.allowances(b.Rate, rules.smoothedBurst(b.Rate)))
			next.adjust(&next.bucket, next.allowed[0], now)
		}
		if b.Pool != 0 {
			next.shared = t.share(b, rules, now)
		}
		e.copies = append(e.copies, next)
	}
	// The copies hold them now.
	e.Branches = nil
	rule, suits := t.kernelRule(e)
	// Both paths police with one bucket, so a stream cannot have its rate twice.
	if e.bucket = &s.bucket; s.cell != nil {
		e.bucket = &s.cell.Bucket
	}
	s.adjust(e.bucket, e.allowed[0], now)
	e.inKernel = t.offload(rules.HIDs, rule, suits)
	for _, id := range rules.HIDs {
		t.byHID.Set(id, e)
	}
	t.withdraw(s.current.Swap(e))
}

// branchFinder makes an index only where it pays: a map is large beside a stream
// with one branch.
func (s *Stream) branchFinder() func(to netip.Addr) *branchState {
	const few = 8
	var index map[netip.Addr]*branchState
	if len(s.branches) > few {
		index = make(map[netip.Addr]*branchState, len(s.branches))
		for _, b := range s.branches {
			index[b.to] = b
		}
	}
	return func(to netip.Addr) *branchState {
		for _, b := range s.branches[len(index):] {
			if b.to == to {
				return b
			}
		}
		return index[to]
	}
}

// Remove stops forwarding for s.
func (t *Table) Remove(s *Stream) {
	t.withdraw(s.current.Swap(nil))
	t.freeCells(s)
}

func (t *Table) withdraw(old *entry) {
	if old == nil {
		return
	}
	for _, b := range old.copies {
		if b.shared != nil {
			t.unshare(b.Pool)
		}
	}
	for _, id := range old.HIDs {
		if t.byHID.Get(id) == old {
			if t.byHID.Set(id, nil); old.inKernel {
				t.kernel.Remove(id)
			}
		}
	}
}
