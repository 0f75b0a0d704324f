package fastpath

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync/atomic"
	"unsafe"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/internal/shape"
	"github.com/st2-net/st2/stagent/internal/token"
)

// MaxBranches is the most copies that a Rule can make.
const MaxBranches = 16

// Rule is what the kernel does with the packets of one HID.
type Rule struct {
	Cell *Cell
	// They come by the interface Index, from From or FromMAC, to To or Group.
	Index    int
	From, To netip.Addr
	FromMAC  encap.MAC
	Group    encap.Group
	// Each is charged its payload plus Overhead, against the allowance for its Pri.
	// Those must deepen in even steps.
	Overhead int
	Allowed  *[8]token.Allowance
	Branches []Branch
}

// Branch is one copy, which leaves by the interface Index behind Header.
type Branch struct {
	Cell      *Cell
	Index     int
	Header    []byte
	HID       uint16
	MaxPacket int
}

// Set replaces a HID's rule in one step. It reports false, and leaves the HID
// with no rule, if there is no room.
func (p *Program) Set(hid uint16, r Rule) bool {
	head, branches := r.encode()
	if p.holds(p.ruleOf(hid).Load(), head, branches) {
		return true
	}
	// The list is built from its end.
	for _, b := range slices.Backward(branches) {
		b.next = head.firstBranch
		if head.firstBranch = p.lines.take(); head.firstBranch == 0 {
			return p.giveUp(hid, b.next)
		}
		*lineAs[branch](&p.lines, head.firstBranch) = b
	}
	index := p.lines.take()
	if index == 0 {
		return p.giveUp(hid, head.firstBranch)
	}
	*lineAs[rule](&p.lines, index) = head
	p.replace(hid, index)
	return true
}

func (p *Program) giveUp(hid uint16, firstBranch uint32) bool {
	p.freeBranches(firstBranch)
	p.Remove(hid)
	return false
}

// Remove leaves a HID's packets to the agent.
func (p *Program) Remove(hid uint16) { p.replace(hid, 0) }

func (p *Program) replace(hid uint16, index uint32) {
	if old := uint32(p.ruleOf(hid).Swap(uint64(index))); old != 0 {
		p.freeBranches(lineAs[rule](&p.lines, old).firstBranch)
		p.lines.free(old)
	}
}

func (p *Program) freeBranches(index uint32) {
	for ; index != 0; index = lineAs[branch](&p.lines, index).next {
		p.lines.free(index)
	}
}

func (p *Program) ruleOf(hid uint16) *atomic.Uint64 {
	return (*atomic.Uint64)(unsafe.Pointer(&p.hids[8*int(hid)]))
}

// holds spares a rule that has not changed, as most have not when all are set anew.
func (p *Program) holds(index uint64, head rule, branches []branch) bool {
	if index == 0 {
		return false
	}
	present := lineAs[rule](&p.lines, uint32(index))
	next := present.firstBranch
	for _, b := range branches {
		if next == 0 {
			return false
		}
		old := lineAs[branch](&p.lines, next)
		if b.next = old.next; b != *old {
			return false
		}
		next = old.next
	}
	head.firstBranch = present.firstBranch
	return next == 0 && head == *present
}

// encode leaves out the links between lines.
func (r *Rule) encode() (head rule, branches []branch) {
	perByte, depth := r.Allowed[0].Terms()
	_, deeper := r.Allowed[1].Terms()
	head = rule{
		cell: r.Cell.index, index: uint32(r.Index), fromMAC: r.FromMAC, groupMAC: r.Group.MAC,
		overhead: uint32(r.Overhead), perByte: int64(perByte), depth: int64(depth), step: int64(deeper - depth),
	}
	copy(head.from[:], r.From.AsSlice())
	copy(head.to[:], r.To.AsSlice())
	copy(head.group[:], r.Group.IP.AsSlice())
	for _, b := range r.Branches {
		next := branch{cell: b.Cell.index, index: uint32(b.Index), priority: shape.DataPriority, maxPacket: uint16(min(b.MaxPacket, 0xffff))}
		binary.BigEndian.PutUint16(next.hid[:], b.HID)
		if copy(next.header[:], b.Header) == len(next.header) {
			next.inIP = 1
		}
		branches = append(branches, next)
	}
	return head, branches
}
