package main

import (
	"fmt"
	"log"
	"strings"
	"time"

	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent/client"
)

const timestampLayout = "2006-01-02T15:04:05.000000Z"

// describe gives the terms on which an offer was accepted.
func (t *target) describe(o *client.Offer) string {
	parts := []string{phrase.Spec(o.Spec)}
	add := func(holds bool, text string) {
		if holds {
			parts = append(parts, text)
		}
	}
	add(t.answer.MaxRate != 0 && t.answer.MaxRate < o.Spec.Rate(), "held to "+t.answer.MaxRate.String())
	add(o.Reverse.Rate() != 0, o.Reverse.Rate().String()+" back")
	add(o.PointToPoint, "point-to-point")
	add(o.NoRecovery, "no recovery")
	add(o.Spec.ReverseCharge() && t.answer.AcceptCharges, "charges accepted")
	add(o.Spec.ReverseCharge() && !t.answer.AcceptCharges, "charges declined")
	for _, g := range o.Groups {
		parts = append(parts, describeGroup(g))
	}
	return strings.Join(parts, ", ") + phrase.Route(o.Route) + phrase.Saying(o.UserData) + phrase.Path(o.Spec)
}

func describeGroup(g client.Group) string {
	switch g.Relation {
	case client.ShareBandwidth:
		return "sharing with group " + g.Name
	case client.PreemptTogether:
		return "together with group " + g.Name
	}
	return fmt.Sprintf("in relation %d with group %s", g.Relation, g.Name)
}

func describeEvent(e client.Event) string {
	text := e.String()
	if e.Kind == client.Changed || e.Kind == client.Resumed {
		text = fmt.Sprintf("%s: %s", e.Kind, phrase.Spec(e.Spec))
	}
	return text + phrase.Route(e.Route) + phrase.Saying(e.UserData)
}

// census counts a stream's packets, and what their headers said.
type census struct {
	packets, bytes, stamped uint64
	byPriority              [8]uint64
	// A packet's age is its arrival by this host's clock, less its timestamp.
	youngest, oldest time.Duration
}

func (c *census) add(p client.Packet) {
	c.packets, c.bytes = c.packets+1, c.bytes+uint64(len(p.Payload))
	if c.byPriority[p.Priority]++; p.Timestamp.IsZero() {
		return
	}
	age := time.Since(p.Timestamp)
	if c.stamped++; c.stamped == 1 {
		c.youngest, c.oldest = age, age
	}
	c.youngest, c.oldest = min(c.youngest, age), max(c.oldest, age)
}

// report is silent on what the stream made no use of.
func (c *census) report(to *log.Logger) {
	if c.stamped > 0 {
		to.Printf("timestamps: %s, from %v to %v old by this host's clock", phrase.Count(c.stamped, "packet"),
			c.youngest.Round(time.Microsecond), c.oldest.Round(time.Microsecond))
	}
	if c.byPriority[0] == c.packets {
		return
	}
	var parts []string
	for priority, n := range c.byPriority {
		if n > 0 {
			parts = append(parts, fmt.Sprintf("%s at %d", phrase.Count(n, "packet"), priority))
		}
	}
	to.Printf("priorities: %s", strings.Join(parts, ", "))
}
