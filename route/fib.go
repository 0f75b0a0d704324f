package route

import (
	"encoding/binary"
	"slices"

	"golang.org/x/sys/unix"
)

// A prefix is a masked address and its length, packed to make a cheap map key.
type prefix uint64

func prefixOf(ip ip4, bits int) prefix {
	mask := ^uint32(0) << (32 - bits)
	return prefix(binary.BigEndian.Uint32(ip[:])&mask)<<8 | prefix(bits)
}

// An entry is one route. It is kept small, as there may be a million.
type entry struct {
	// id tells apart routes with the same prefix and metric.
	id      uint64
	hops    []hop
	metric  uint32
	mtu     uint32
	source  ip4
	unicast bool
}

type hop struct {
	index    uint32
	gateway  ip4
	unusable bool
}

// A fib holds each prefix's routes in the kernel's order, which is by metric.
type fib map[prefix][]entry

// tied returns the bounds of the routes to p that have the given metric.
func (f fib) tied(p prefix, metric uint32) (from, to int) {
	routes := f[p]
	for from < len(routes) && routes[from].metric < metric {
		from++
	}
	for to = from; to < len(routes) && routes[to].metric == metric; {
		to++
	}
	return from, to
}

// add does what the kernel did when it announced e with these netlink flags.
func (f fib) add(p prefix, e entry, flags uint16) {
	routes := f[p]
	from, to := f.tied(p, e.metric)
	same := slices.IndexFunc(routes[from:to], e.is)
	switch {
	case flags&unix.NLM_F_EXCL != 0: // it has no equal in metric
		f[p] = slices.Replace(routes, from, to, e)
	case same >= 0:
		routes[from+same] = e
	case flags&unix.NLM_F_REPLACE != 0 && from < to:
		routes[from] = e
	case flags&unix.NLM_F_APPEND != 0:
		f[p] = slices.Insert(routes, to, e)
	default:
		f[p] = slices.Insert(routes, from, e)
	}
}

func (f fib) remove(p prefix, e entry) {
	if routes := slices.DeleteFunc(f[p], e.is); len(routes) > 0 {
		f[p] = routes
	} else {
		delete(f, p)
	}
}

func (e entry) is(other entry) bool { return e.id == other.id && e.metric == other.metric }
