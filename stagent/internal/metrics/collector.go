package metrics

import (
	"strings"
	"sync"

	"github.com/prometheus/client_golang/prometheus"
)

// family is a metric and its one or two labels, if it has any.
type family struct {
	desc   *prometheus.Desc
	kind   prometheus.ValueType
	labels int
}

func newFamily(name, help string, labels ...string) *family {
	f := &family{prometheus.NewDesc("st_"+name, help, labels, nil), prometheus.GaugeValue, len(labels)}
	if strings.HasSuffix(name, "_total") {
		f.kind = prometheus.CounterValue
	}
	return f
}

type series struct {
	*family
	values [2]string
}

func (f *family) with(values ...string) series {
	s := series{family: f}
	for i, value := range values {
		// An interface's name may be any bytes, and a label may not.
		s.values[i] = strings.ToValidUTF8(value, "?")
	}
	return s
}

// part is one thing's share of a series, such as one group's of the gateway's packets.
type part struct {
	series
	of string
}

// collector turns snapshots into series.
type collector struct {
	read func() *Snapshot

	mu sync.Mutex
	// now holds this scrape's values, and totals the counters that follow adds to.
	now, totals map[series]float64
	// before and seen are the parts of the last scrape and of this one.
	before, seen map[part]uint64
}

func newCollector(read func() *Snapshot) *collector {
	return &collector{read: read, totals: map[series]float64{}}
}

// Describe leaves the collector unchecked: its series come and go with links.
func (*collector) Describe(chan<- *prometheus.Desc) {}

func (c *collector) Collect(out chan<- prometheus.Metric) {
	c.mu.Lock()
	defer c.mu.Unlock()
	snapshot := c.read()
	if snapshot == nil {
		return
	}
	c.now, c.before, c.seen = map[series]float64{}, c.seen, map[part]uint64{}
	c.take(snapshot)
	for _, values := range []map[series]float64{c.now, c.totals} {
		for s, value := range values {
			out <- prometheus.MustNewConstMetric(s.desc, s.kind, value, s.values[:s.labels]...)
		}
	}
}

func (c *collector) add(s series, value float64) { c.now[s] += value }

// follow adds to a counter what one of its parts has gained since the last
// scrape. A part starts again with its stream, socket or membership, and may go
// for good, but the counter never falls.
func (c *collector) follow(s series, of string, count uint64) {
	p := part{s, of}
	if c.seen[p] = count; count >= c.before[p] {
		count -= c.before[p]
	}
	c.totals[s] += float64(count)
}
