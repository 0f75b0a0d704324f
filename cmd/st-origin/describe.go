package main

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/client"
)

// describe gives news of a target, and what can be done about it.
func (t *transfer) describe(e client.Event, hadAccepted bool) string {
	notes := phrase.Route(e.Route) + phrase.Saying(e.UserData)
	switch e.Kind {
	case client.Accepted:
		return "accepted: " + phrase.Spec(e.Spec) + t.terms(e) + notes + phrase.Path(e.Spec)
	case client.ChangeRequested:
		return fmt.Sprintf("asks for %s%s: to agree, run stctl change %s%s here", phrase.Spec(e.Spec), notes, t.stream.Name(), t.flagsFor(e.Spec))
	case client.Refused:
		text := departure(e.Reason, hadAccepted) + strings.TrimPrefix(e.String(), string(client.Refused)) + notes
		if cure := t.advice(e); cure != "" {
			text += ": " + cure
		}
		return text
	}
	if e.Spec.BestEffort() {
		notes += " (unreserved where it crosses plain IP)"
	}
	return e.String() + notes
}

// flagsFor are those with which stctl change would turn the stream into wish.
func (t *transfer) flagsFor(wish flowspec.Spec) string {
	present := t.stream.Request()
	flags := " --rate " + strings.ReplaceAll(strings.TrimSuffix(wish.Rate().String(), "bit/s"), " ", "")
	add := func(differs bool, name string, value any) {
		if differs {
			flags += fmt.Sprintf(" --%s %v", name, value)
		}
	}
	add(wish.Size() == int(wish.LimitOnPDUBytes) && wish.Size() != t.stream.Size(), "size", wish.Size())
	add(wish.Burst() != 0 && wish.Burst() != present.Burst, "burst", wish.Burst())
	add(wish.Recovery() != present.Recovery, "recovery", wish.Recovery())
	add(wish.Precedence != present.Precedence, "precedence", wish.Precedence)
	return flags
}

func departure(reason scmp.Reason, hadAccepted bool) string {
	switch {
	case !hadAccepted:
		return "refused"
	case reason == scmp.ApplDisconnect:
		return "left"
	case reason == scmp.StreamPreempted:
		return "preempted"
	}
	return "lost"
}

// terms gives a target's answer to each option that asked for one.
func (t *transfer) terms(e client.Event) (text string) {
	if e.Reverse.Rate() != 0 {
		text += fmt.Sprintf(", %v back", e.Reverse.Rate())
	}
	switch e.Timestamps {
	case client.TimestampsAlways:
		text += ", requires timestamps"
	case client.TimestampsNever:
		text += ", forbids timestamps"
	}
	if t.options.Request.ReverseCharge {
		text += map[bool]string{true: ", will pay", false: ", will not pay"}[e.Spec.ReverseCharge()]
	}
	return text
}

func (t *transfer) advice(e client.Event) string {
	asked := t.stream.Request()
	switch {
	case e.Reason == scmp.SAPUnknown:
		return fmt.Sprintf("run st-target --sap %d there", e.Target.SAP)
	case (e.Reason == scmp.NoRouteToDest || e.Reason == scmp.RetransTimeout) && bytes.Contains(e.UserData, []byte("no member of")):
		return "see whether stctl overlays says stable there and at the target"
	case e.Reason == scmp.NoRouteToDest && len(e.UserData) > 0:
		return "see stctl links and stctl overlays, or leave out --over"
	case e.Reason == scmp.NoRouteToDest:
		return "give it a route through one of its --link interfaces, or a --peer, or an --overlay"
	case e.Reason == scmp.NoRouteToAgent && len(t.options.Routes[e.Target]) > 0:
		return fmt.Sprintf("it cannot follow the source route to %v; it needs a route there, and IP hops must lead to a --peer", e.NextHop)
	case e.Reason == scmp.RouteInconsist && len(t.options.Routes[e.Target]) > 0:
		return "the source route does not fit the network; a strict hop must be a neighbor of the one before it"
	case e.Reason == scmp.StreamPreempted && e.NextHop.IsValid():
		return fmt.Sprintf("its hop to %v went to a stream above precedence %d; raise --precedence, or wait for room with --retry", e.NextHop, asked.Precedence)
	case e.Reason == scmp.AccessDenied && bytes.Contains(e.UserData, []byte("max-precedence")):
		return "lower --precedence"
	case e.Reason == scmp.RetransTimeout && e.NextHop.IsValid():
		return fmt.Sprintf("its next hop %v is silent: no agent runs there, a firewall drops protocol 5 or UDP, a key is wrong, "+
			"or it is a plain IP router that needs a --peer across it; stctl doctor on %v tells which", e.NextHop, e.Agent)
	case e.Reason == scmp.CantGetResrc && bytes.Contains(e.UserData, []byte("reverse stream")):
		return fmt.Sprintf("on its hop back to %v; lower --duplex, or --reply-size if the path is narrow", e.NextHop)
	case e.Reason == scmp.CantGetResrc && e.Spec.LimitOnDelay != 0 && e.Spec.AccdMeanDelay > uint32(e.Spec.LimitOnDelay):
		return fmt.Sprintf("its hop to %v brings the delay to %d ms, over the limit of %d ms; raise --max-delay", e.NextHop, e.Spec.AccdMeanDelay, e.Spec.LimitOnDelay)
	case e.Reason == scmp.CantGetResrc && e.Spec.Version != 0 && asked.MinSize == 0 && e.Spec.Size() < asked.Size:
		return fmt.Sprintf("its hop to %v carries packets of at most %d bytes; lower --size or leave it out", e.NextHop, e.Spec.Size())
	case e.Reason == scmp.CantGetResrc && e.Spec.Version != 0:
		return fmt.Sprintf("its hop to %v has room for %v; lower --rate, or allow less with --min-rate", e.NextHop, e.Spec.Rate())
	case e.NextHop.IsValid():
		return fmt.Sprintf("at its next hop %v", e.NextHop)
	}
	return ""
}
