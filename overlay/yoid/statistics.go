package yoid

import (
	"strconv"
	"time"

	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// The Statistics record (YTMP 5.2.5).

// meter counts events by the minute of a member's age, for the last hour.
type meter struct {
	total   uint64
	minutes [61]uint32
	latest  int
}

type statistics struct{ incoming, outgoing, changes meter }

func (m *meter) advance(age time.Duration) {
	now := int(age / time.Minute)
	for m.latest = max(m.latest, now-len(m.minutes)); m.latest < now; {
		m.latest++
		m.minutes[m.latest%len(m.minutes)] = 0
	}
}

func (m *meter) add(age time.Duration) {
	m.advance(age)
	m.total++
	m.minutes[m.latest%len(m.minutes)]++
}

// rate is the events a second over the present minute and so many before it.
func (m *meter) rate(age time.Duration, minutes int) float64 {
	m.advance(age)
	first, count := max(0, m.latest-minutes), 0.0
	for minute := first; minute <= m.latest; minute++ {
		count += float64(m.minutes[minute%len(m.minutes)])
	}
	return count / max(1, (age-time.Duration(first)*time.Minute).Seconds())
}

func (m *meter) lifetimeRate(age time.Duration) float64 {
	return float64(m.total) / max(1, age.Seconds())
}

func (n *node) countCopy(f *frame) {
	if n.outgoing.add(n.now - n.born); f.source.ID == n.self.ID {
		n.tally.Copies++
	} else {
		n.tally.Relayed++
	}
}

func (n *node) statisticValues() (values []wire.Value) {
	age, hour := n.now-n.born, time.Hour.Seconds()
	add := func(name string, number float64) {
		values = append(values, wire.Value{Name: name, Value: strconv.FormatFloat(float64(int64(number*1000))/1000, 'f', -1, 64)})
	}
	for _, way := range []struct {
		name string
		*meter
	}{{"Outgoing", &n.outgoing}, {"Incoming", &n.incoming}} {
		add(way.name+" Frames per Second, Lifetime Average", way.lifetimeRate(age))
		add(way.name+" Frames per Second, Hour Average", way.rate(age, 60))
		add(way.name+" Frames per Second, Minute Average", way.rate(age, 1))
	}
	add("Neighbor Changes per Hour, Last Hour", n.changes.rate(age, 60)*hour)
	add("Neighbor Changes per Hour, Lifetime Average", n.changes.lifetimeRate(age)*hour)
	add("Member Age, in Seconds", age.Seconds())
	add("Maximum Available Bandwidth (Bytes per Second)", float64(n.config.bandwidth))
	return values
}
