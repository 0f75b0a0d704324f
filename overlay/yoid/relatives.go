package yoid

import (
	"slices"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// Relatives (YTMP 8.3): members that keep us told of their root path and room, so
// that an orphan can join one without asking around.

const (
	maxWatchers = 16
	// relativeSearchLimit is how many members one search for a relative asks.
	relativeSearchLimit = 12
)

type relative struct {
	*report
	conn *conn
}

type relativeState struct {
	relatives []relative
	// watchers are the connections of those whose relative we are.
	watchers     []*conn
	relativeRest *timer
	relativeWait time.Duration
}

// suitsAsRelative leaves out those who would lose their own way with our parent.
func (n *node) suitsAsRelative(r *report) bool {
	parent := n.parent()
	return n.couldBeParent(r) && n.hasRoom(r) && (parent == nil || r.ID != parent.ID && (len(n.path) == 1 || !lists(r.path, parent.ID)))
}

func (n *node) tendRelatives() {
	for i := len(n.relatives) - 1; i >= 0; i-- {
		if r := n.relatives[i]; n.root || n.leaving || n.isFoot() || !n.suitsAsRelative(r.report) {
			n.lose(r.conn)
		}
	}
	if len(n.relatives) < n.relativesWanted && n.isSteady() && !n.relativeRest.Running() {
		n.relativeWait = min(max(2*n.relativeWait, n.searchFirst), n.searchLast)
		n.after(&n.relativeRest, n.between(n.relativeWait/4, n.relativeWait), n.seekRelative)
	}
}

// isSteady reports whether the member has a parent, and nothing under way to change that.
func (n *node) isSteady() bool {
	return n.parent() != nil && n.move == nil && n.parting == nil && n.switching == nil && !n.evicted && !n.leaving && !n.isFoot()
}

func (n *node) seekRelative() {
	if !n.isSteady() || n.search != nil {
		return
	}
	s := &search{limit: relativeSearchLimit, exhausted: func(*search) {}}
	s.suits = func(r *report) bool {
		return n.suitsAsRelative(r) && !slices.ContainsFunc(n.relatives, func(known relative) bool { return known.ID == r.ID })
	}
	s.try = func(r *report, next func()) {
		n.askToBeRelative(r, func() {
			if len(n.relatives) >= n.relativesWanted && n.search == s {
				n.search, n.relativeWait = nil, 0
			}
			next()
		})
	}
	n.startSearch(s, n.parent().Member)
}

// askToBeRelative uses a connection of its own, since only closing that ends the relation.
func (n *node) askToBeRelative(r *report, done func()) {
	c := n.dial(r.Member)
	c.private = true
	m := &wire.Message{Type: wire.Information, Relation: wire.MyRelative, Wants: new(wire.WantCapacity | wire.WantRootPath)}
	n.askOn(c, m, n.queryWait, func(in *incoming) {
		if in == nil || c.closed || len(n.relatives) >= n.relativesWanted {
			n.lose(c)
		} else {
			r.update(in)
			n.relatives = append(n.relatives, relative{r, c})
			n.hold(c)
		}
		done()
	})
}

// addWatcher refuses by closing the connection.
func (n *node) addWatcher(c *conn) bool {
	switch {
	case c == nil || slices.Contains(n.watchers, c):
	case len(n.watchers) < maxWatchers && n.takesChildren():
		n.watchers, c.private = append(n.watchers, c), true
		n.hold(c)
	default:
		n.lose(c)
		return false
	}
	return true
}

func (n *node) updateRelative(in *incoming) bool {
	i := slices.IndexFunc(n.relatives, func(r relative) bool { return r.conn == in.conn })
	if i >= 0 {
		n.relatives[i].update(in)
	}
	return i >= 0
}

func (n *node) forgetRelativeOn(c *conn) {
	n.relatives = slices.DeleteFunc(n.relatives, func(r relative) bool { return r.conn == c })
	n.watchers = slices.DeleteFunc(n.watchers, func(other *conn) bool { return other == c })
}
