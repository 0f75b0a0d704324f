package route

import (
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// A linkMirror maintains a Table's interfaces, addresses and neighbors. Every
// change to them is announced, in a message that is harmless to apply twice.
type linkMirror struct{ table *Table }

func (m linkMirror) reload(kernel *requester) error {
	fresh := newLinks()
	err := kernel.dumpLinks(func(b []byte) {
		if info, ok := parseLink(b); ok {
			fresh.set(info)
		}
	})
	if err != nil {
		return err
	}
	err = kernel.dump("addresses", unix.RTM_GETADDR, nl.NewIfAddrmsg(unix.AF_INET), func(b []byte) {
		if index, a, ok := parseAddress(b); ok {
			fresh.addAddress(index, a)
		}
	})
	if err != nil {
		return err
	}
	fresh.chooseSpare()
	arp := make(map[neighborKey]neighbor)
	err = kernel.dump("neighbors", unix.RTM_GETNEIGH, &netlink.Ndmsg{Family: unix.AF_INET}, func(b []byte) {
		if n, ok := parseNeighbor(b); ok {
			arp[n.neighborKey] = n
		}
	})
	if err != nil {
		return err
	}

	t := m.table
	t.mu.Lock()
	defer t.mu.Unlock()
	t.links = fresh
	t.neighbors.replace(arp)
	t.neighbors.prune(fresh)
	t.signal()
	return nil
}

func (m linkMirror) apply(msg syscall.NetlinkMessage, _ bool) (stale bool) {
	t := m.table
	t.mu.Lock()
	defer t.mu.Unlock()
	var changed bool
	switch kind := msg.Header.Type; kind {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		changed = m.applyLink(kind == unix.RTM_NEWLINK, msg.Data)
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		changed = m.applyAddress(kind == unix.RTM_NEWADDR, msg.Data)
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH:
		changed = m.applyNeighbor(kind == unix.RTM_NEWNEIGH, msg.Data)
	}
	if changed {
		t.signal()
	}
	return false
}

func (m linkMirror) applyLink(exists bool, b []byte) (changed bool) {
	t := m.table
	info, ok := parseLink(b)
	if !ok {
		return false
	}
	if exists {
		return t.links.set(info)
	}
	changed = t.links.remove(info.index)
	t.links.chooseSpare()
	t.neighbors.prune(t.links)
	return changed
}

func (m linkMirror) applyAddress(exists bool, b []byte) (changed bool) {
	links := m.table.links
	index, a, ok := parseAddress(b)
	if !ok {
		return false
	}
	defer links.chooseSpare()
	if exists {
		return links.addAddress(index, a)
	}
	return links.removeAddress(index, a)
}

func (m linkMirror) applyNeighbor(exists bool, b []byte) (changed bool) {
	t := m.table
	n, ok := parseNeighbor(b)
	if !ok || t.links.byIndex[n.index] == nil {
		return false
	}
	if exists {
		return t.neighbors.set(n)
	}
	t.neighbors.expire(n.neighborKey)
	return false
}
