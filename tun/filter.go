package tun

import (
	"cmp"
	"errors"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Our filters are known by their class id, so that a later agent can clear up
// after one that crashed. The id also records whether the qdisc is ours.
const (
	markOwnQdisc    = 0x5354_0001
	markSharedQdisc = 0x5354_0002
)

// hook is one direction of an interface. Each has its own priorities, for the
// kernel lists u32 filters of equal priority under both.
type hook struct {
	parent        uint32
	firstPriority uint16
}

var (
	ingress = hook{netlink.HANDLE_MIN_INGRESS, 0x5354}
	egress  = hook{netlink.HANDLE_MIN_EGRESS, 0x5454}
)

type rule struct {
	keys     []netlink.TcU32Key
	redirect bool
}

// replace adds the new rules before it removes the old.
func (d *Device) replace(index int, at hook, rules []rule) error {
	added := netlink.QdiscAdd(clsact(index))
	if added != nil && !errors.Is(added, unix.EEXIST) {
		return added
	}
	others, err := allFilters(index)
	if err != nil {
		return err
	}
	if at == egress && !hasEgress(index) {
		return errors.New("the interface has an ingress qdisc, which leaves no place for them: use clsact instead")
	}
	mark := uint32(markSharedQdisc)
	if added == nil || slices.ContainsFunc(others, ownsQdisc) {
		mark = markOwnQdisc
	}
	attrs := netlink.FilterAttrs{LinkIndex: index, Parent: at.parent, Protocol: unix.ETH_P_IP, Priority: at.firstPriority}
	for slices.ContainsFunc(others, func(f netlink.Filter) bool { return f.Attrs().Priority == attrs.Priority }) {
		attrs.Priority++
	}
	for _, r := range rules {
		filter := &netlink.U32{FilterAttrs: attrs, ClassId: mark, Sel: &netlink.TcU32Sel{Flags: netlink.TC_U32_TERMINAL, Keys: r.keys}}
		if r.redirect {
			filter.Actions = []netlink.Action{netlink.NewMirredAction(d.Index())}
		}
		if err := netlink.FilterAdd(filter); err != nil {
			return err
		}
	}
	return remove(index, at, attrs.Priority)
}

// remove deletes our filters, but for those of one priority. The qdisc goes too,
// unless it was there before us or has other filters.
func remove(index int, at hook, keep uint16) error {
	if at == egress && !hasEgress(index) {
		return nil
	}
	list, err := filters(index, at)
	if err != nil {
		return err
	}
	done := map[uint16]bool{keep: true}
	for _, f := range list {
		if ours := *f.Attrs(); markOf(f) != 0 && !done[ours.Priority] {
			ours.Handle, done[ours.Priority] = 0, true // all of this priority
			if err := netlink.FilterDel(&netlink.U32{FilterAttrs: ours}); err != nil {
				return err
			}
		}
	}
	if !slices.ContainsFunc(list, ownsQdisc) {
		return nil
	}
	if left, err := allFilters(index); err != nil || len(left) > 0 {
		return err
	}
	return netlink.QdiscDel(clsact(index))
}

func markOf(f netlink.Filter) uint32 {
	if u32, ok := f.(*netlink.U32); ok && (u32.ClassId == markOwnQdisc || u32.ClassId == markSharedQdisc) {
		return u32.ClassId
	}
	return 0
}

func ownsQdisc(f netlink.Filter) bool { return markOf(f) == markOwnQdisc }

func clsact(index int) netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

// hasEgress is false for the older ingress qdisc, which takes any filter for one of its own.
func hasEgress(index int) bool {
	qdiscs, _ := whole(func() ([]netlink.Qdisc, error) { return netlink.QdiscList(linkAt(index)) })
	return slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "clsact" })
}

func allFilters(index int) ([]netlink.Filter, error) {
	in, errIn := filters(index, ingress)
	out, errOut := filters(index, egress)
	return append(in, out...), cmp.Or(errIn, errOut)
}

func filters(index int, at hook) ([]netlink.Filter, error) {
	return whole(func() ([]netlink.Filter, error) { return netlink.FilterList(linkAt(index), at.parent) })
}

// whole repeats a listing that a change has interrupted.
func whole[T any](list func() ([]T, error)) (all []T, err error) {
	const attempts = 5
	for range attempts {
		if all, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return all, err
}

func linkAt(index int) netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
}
