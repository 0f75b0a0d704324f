package route

import (
	"syscall"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// largeTable is the number of prefixes from which a removal during a dump is no
// reason to repeat it. The chance of harm falls with the size of the table, and
// on a BGP router no dump would ever be free of removals.
const largeTable = 100_000

// A routeMirror maintains a Table's routes. Announced changes are applied one
// by one. But when a link, an address or a nexthop object comes or goes, the
// kernel removes routes and kills or revives hops without a word, so those
// events call for a dump.
type routeMirror struct {
	table *Table
	// linkFlags is each link's state as of this mirror's place in its own
	// queue, which the Table's links may be ahead of or behind.
	linkFlags map[int]uint32
}

func (m *routeMirror) reload(kernel *requester) error {
	// The kernel announces a link or address change before it acts on the
	// routes, and lists routes without a lock. Listing links takes the lock
	// held across both steps, so the routes have settled by the time it ends.
	linkFlags := make(map[int]uint32)
	err := kernel.dumpLinks(func(b []byte) {
		if info, ok := parseLink(b); ok {
			linkFlags[info.index] = info.flags
		}
	})
	if err != nil {
		return err
	}
	fresh := make(fib)
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET}}
	err = kernel.dump("routes", unix.RTM_GETROUTE, header, func(b []byte) {
		if p, e, ok := parseRoute(b); ok {
			fresh.add(p, e, unix.NLM_F_APPEND)
		}
	})
	if err != nil {
		return err
	}
	m.linkFlags = linkFlags

	t := m.table
	t.mu.Lock()
	defer t.mu.Unlock()
	t.routes = fresh
	t.signal()
	return nil
}

func (m *routeMirror) apply(msg syscall.NetlinkMessage, replay bool) (stale bool) {
	switch msg.Header.Type {
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		return m.applyRoute(msg) && replay
	case unix.RTM_NEWLINK:
		info, ok := parseLink(msg.Data)
		if !ok {
			return false
		}
		was := m.linkFlags[info.index]
		m.linkFlags[info.index] = info.flags
		// The dump may have known of this change, but a route replayed just
		// before it may be one that it removed.
		return was != info.flags || replay
	case unix.RTM_DELLINK, unix.RTM_NEWADDR, unix.RTM_DELADDR, unix.RTM_DELNEXTHOP:
		return true
	}
	return false
}

// applyRoute reports whether the change, had it raced with a dump, could leave
// the mirror wrong. There are two ways. Replayed over a dump that already has
// its effect, a message about one of several routes with the same prefix and
// metric may hit the wrong one. And a dump resumes by position among the routes
// to one address, so removing one just there makes it skip the next.
func (m *routeMirror) applyRoute(msg syscall.NetlinkMessage) (racy bool) {
	p, e, ok := parseRoute(msg.Data)
	if !ok {
		return false
	}
	t := m.table
	t.mu.Lock()
	defer t.mu.Unlock()
	from, before := t.routes.tied(p, e.metric)
	if msg.Header.Type == unix.RTM_NEWROUTE {
		t.routes.add(p, e, msg.Header.Flags)
	} else {
		t.routes.remove(p, e)
		racy = len(t.routes) < largeTable
	}
	_, after := t.routes.tied(p, e.metric)
	t.signal()
	return racy || max(before, after)-from > 1
}
