package forward

import (
	"github.com/st2-net/st2/stagent/internal/fastpath"
)

// UseKernel has the kernel forward the streams that it can. Call it before Set,
// and before any Worker runs.
func (t *Table) UseKernel(p *fastpath.Program) { t.kernel, t.start = p, p.Start }

// kernelRule restates e for the kernel, which can only copy a stream at its one
// rate from an Ethernet to others.
func (t *Table) kernelRule(e *entry) (rule fastpath.Rule, suits bool) {
	if t.kernel == nil || !e.From.To.IsValid() || len(e.Sinks) > 0 || len(e.copies) == 0 || len(e.copies) > fastpath.MaxBranches {
		return rule, false
	}
	for _, b := range e.copies {
		if b.Path == nil || b.allowed != nil || b.shared != nil {
			return rule, false
		}
		index, header := b.Path.Frame()
		if index == 0 || !t.allot(&b.cell) {
			return rule, false
		}
		rule.Branches = append(rule.Branches, fastpath.Branch{Cell: b.cell, Index: index, Header: header, HID: b.HID, MaxPacket: b.MaxPacket})
	}
	suits = t.allot(&e.stream.cell)
	rule.Cell, rule.Overhead, rule.Allowed = e.stream.cell, e.Overhead, &e.allowed
	rule.Index, rule.From, rule.To, rule.FromMAC, rule.Group = e.From.Index, e.From.Addr, e.From.To, e.From.MAC, e.From.Group
	return rule, suits
}

func (t *Table) allot(cell **fastpath.Cell) bool {
	if *cell == nil {
		*cell = t.kernel.NewCell()
	}
	return *cell != nil
}

// offload gives the kernel the rule for all of hids, or leaves it none of them.
func (t *Table) offload(hids []uint16, rule fastpath.Rule, suits bool) bool {
	taken := 0
	for suits && taken < len(hids) && t.kernel.Set(hids[taken], rule) {
		taken++
	}
	if taken == len(hids) {
		return taken > 0
	}
	for i, id := range hids {
		if old := t.byHID.Get(id); i < taken || old != nil && old.inKernel {
			t.kernel.Remove(id)
		}
	}
	return false
}

func (t *Table) freeCells(s *Stream) {
	if t.kernel == nil {
		return
	}
	t.kernel.Free(s.cell)
	for _, b := range s.branches {
		t.kernel.Free(b.cell)
	}
	s.cell, s.branches = nil, nil
}
