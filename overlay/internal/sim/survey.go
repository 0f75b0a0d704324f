package sim

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// Every overlay is measured on the map of this seed and size, so that their rows compare.
const (
	SurveySeed    = 1
	SurveyMembers = 1000
)

// SurveyHeading starts the Markdown table of which a Survey is a row.
const SurveyHeading = "| Overlay | Time to join | Repair after one crash | Mean control kbit/s | Highest control kbit/s |" +
	" Mean link delay | Mean hops | Stretch, mean of ratios | Stretch, ratio of means |\n" +
	"| --- | --- | --- | --- | --- | --- | --- | --- | --- |"

// Survey is how an overlay does on a Map.
type Survey struct {
	Name         string
	Join, Repair time.Duration
	// The rates are of what a member sends that is not data, in bits per second with all headers.
	MeanRate, MostRate float64
	Reach
}

func (s Survey) String() string {
	return fmt.Sprintf("| %s | %.1f s | %.1f s | %.2f | %.2f | %.1f ms | %.1f | %.1f | %.2f |", s.Name, s.Join.Seconds(), s.Repair.Seconds(),
		s.MeanRate/1000, s.MostRate/1000, s.Link.Seconds()*1000, s.MeanHops, s.Stretch, float64(s.Delay)/float64(s.Direct))
}

// Sample is the mean Reach of multicasts from 20 members, evenly spaced in the list.
func (n *Network) Sample(members []*Host, wait time.Duration) (mean Reach, err error) {
	const sources = 20
	for i := range sources {
		r, err := n.Spread(members[i*len(members)/sources], members, wait)
		if err != nil {
			return mean, err
		}
		mean = Reach{
			MeanHops: mean.MeanHops + r.MeanHops/sources, MaxHops: max(mean.MaxHops, r.MaxHops), Stretch: mean.Stretch + r.Stretch/sources,
			Delay: mean.Delay + r.Delay/sources, Direct: mean.Direct + r.Direct/sources, Link: mean.Link + r.Link/sources,
		}
	}
	return mean, nil
}

// Busiest is the first of the members that have relayed the most.
func Busiest(members []*Host) *Host {
	return slices.MaxFunc(members, func(a, b *Host) int {
		return cmp.Compare(a.Node().Status().Relayed, b.Node().Status().Relayed)
	})
}
