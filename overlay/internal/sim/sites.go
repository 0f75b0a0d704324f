package sim

import (
	"math"
	"math/rand/v2"
	"time"
)

// Map is a clustered delay map: members at random among sites, and sites at random in
// a square. One way takes 1 to 3 ms inside a site, and 10 to 100 ms, by distance, between two.
type Map struct {
	sites   [mapSites][2]float64
	between [mapSites][mapSites]time.Duration
	members []place
}

const mapSites = 20

type place struct {
	site int
	// access is the member's part of each of its delays.
	access time.Duration
}

// NewMap places so many members. A larger map of the same seed only adds to them.
func NewMap(seed uint64, members int) *Map {
	const leastBetween, mostBetween, leastAccess = 9 * time.Millisecond, 97 * time.Millisecond, 500 * time.Microsecond
	m, r, widest := &Map{}, rand.New(rand.NewPCG(seed, 1)), 0.0
	distance := func(a, b int) float64 { return math.Hypot(m.sites[a][0]-m.sites[b][0], m.sites[a][1]-m.sites[b][1]) }
	for a := range m.sites {
		m.sites[a] = [2]float64{r.Float64(), r.Float64()}
		for b := range a {
			widest = max(widest, distance(a, b))
		}
	}
	for a := range m.sites {
		for b := range a {
			delay := leastBetween + time.Duration(distance(a, b)/widest*float64(mostBetween-leastBetween))
			m.between[a][b], m.between[b][a] = delay, delay
		}
	}
	for range members {
		m.members = append(m.members, place{r.IntN(mapSites), leastAccess + time.Duration(r.Int64N(int64(time.Millisecond)))})
	}
	return m
}

// Position is where a member's site is. Each coordinate is from 0 to 1.
func (m *Map) Position(member int) (x, y float64) {
	at := m.sites[m.members[member].site]
	return at[0], at[1]
}

// Use takes the network's delays from a map, whose members are the hosts added from now on,
// in order. Those added before are servers, and are all at the first site.
func (n *Network) Use(m *Map) {
	servers := n.added
	placeOf := func(h *Host) place {
		if h.Number < servers {
			return place{access: time.Millisecond}
		}
		return m.members[h.Number-servers]
	}
	n.Delay = func(from, to *Host) time.Duration {
		a, b := placeOf(from), placeOf(to)
		return a.access + m.between[a.site][b.site] + b.access
	}
}
