package gateway

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

const (
	longestRetry = 3 * time.Second
	// freeingTime allows for a DISCONNECT or a CHANGE to go all the way.
	freeingTime = 500 * time.Millisecond
	// setbackLife keeps the reason why a joiner was not served until it has asked
	// again, and maxSetbacks bounds those that an export keeps.
	setbackLife = 10 * time.Second
	maxSetbacks = 256
)

// export is a group that this host sends.
type export struct {
	Export
	*outlet
	// stream is 0 until there is someone to send to, who decides the address in its name.
	stream engine.StreamID
	name   scmp.Name
	// asked is the stream's request, which trails the configuration until there is room.
	asked     flowspec.Request
	receivers map[netip.Addr]*receiver
	// targets counts the receivers that are in the stream, and sizes those that
	// have accepted each packet size.
	targets int
	sizes   map[int]int
}

// receiver is a host that should get an export.
type receiver struct {
	addr netip.Addr
	// pushed is set if the configuration names it. Others retry for themselves.
	pushed bool
	// sap is empty unless it is in the stream, and size 0 unless it has accepted.
	sap     string
	size    int
	rate    flowspec.Rate
	setback string
	retry   backoff
}

func (r *receiver) target() []scmp.Target { return []scmp.Target{{Addr: r.addr, SAP: r.sap}} }

// setExports does what frees capacity. The rest is left to grow, which waits for
// that: a stream that took it too early would be refused, or preempt a bystander.
func (g *Gateway) setExports(configs []Export) {
	dropped := maps.Clone(g.exports)
	for _, config := range configs {
		x := g.exports[config.Group]
		if delete(dropped, config.Group); x == nil {
			x = &export{outlet: newOutlet(g.Table), receivers: map[netip.Addr]*receiver{}, sizes: map[int]int{}}
			g.exports[config.Group] = x
		}
		x.Export = config
		if g.setReceivers(x); x.stream != 0 && x.Request().Rate < x.asked.Rate {
			g.change(x)
			g.roomAt = g.now + freeingTime
		}
	}
	for group, x := range dropped {
		x.hurry()
		g.closeStream(x)
		delete(g.exports, group)
		g.roomAt = g.now + freeingTime
	}
}

// change lets a path that is short of a higher rate give what it has, so that a
// mistake in a file cuts nobody off. Later targets must have room for all of it.
func (g *Gateway) change(x *export) {
	x.asked = x.Request()
	lenient := x.asked
	lenient.MinRate = lenient.Rate
	for _, r := range x.receivers {
		if r.size != 0 {
			lenient.MinRate = min(lenient.MinRate, r.rate)
		}
	}
	// The configuration was validated, so the requests are good.
	_ = g.Engine.Change(g.now, x.stream, lenient)
	g.Engine.Restate(x.stream, x.asked)
}

// Frees is how much of each link, by name, the exports would give up for these.
func (g *Gateway) Frees(configs []Export) map[string]flowspec.Rate {
	rates, freed := map[netip.Addr]flowspec.Rate{}, map[string]flowspec.Rate{}
	for _, config := range configs {
		rates[config.Group] = config.Request().Rate
	}
	for group, x := range g.exports {
		stream, _ := g.Engine.Stream(x.stream)
		multicast := map[netip.Addr]bool{}
		for _, hop := range stream.NextHops {
			if !multicast[hop.Group] && rates[group] < x.asked.Rate {
				freed[hop.Link] += flowspec.Rate(float64(hop.Reserved) * (1 - float64(rates[group])/float64(x.asked.Rate)))
			}
			multicast[hop.Group] = hop.Group.IsValid()
		}
	}
	return freed
}

// setReceivers leaves out this host, whose programs get the group from the kernel.
func (g *Gateway) setReceivers(x *export) {
	isLocal := g.Engine.Network.IsLocal
	for _, r := range x.receivers {
		asked := r.sap == sapAsked || !r.pushed && r.sap == ""
		if r.pushed = slices.Contains(x.To, r.addr); (r.pushed || asked && x.allows(r.addr)) && !isLocal(r.addr) {
			continue
		}
		if r.sap != "" {
			_ = g.Engine.Drop(g.now, x.stream, r.target(), nil)
			x.lose(r)
			g.roomAt = g.now + freeingTime
		}
		delete(x.receivers, r.addr)
	}
	for _, addr := range x.To {
		if x.receivers[addr] == nil && !isLocal(addr) {
			x.receivers[addr] = &receiver{addr: addr, pushed: true}
			g.wakeAt(g.now)
		}
	}
}

// grow brings the stream up to its settings, and tries the receivers that are due.
func (g *Gateway) grow(x *export) {
	if !g.isDue(g.roomAt) {
		return
	}
	if x.stream != 0 && x.asked != x.Request() {
		g.change(x)
	}
	for _, r := range x.receivers {
		switch {
		case r.sap != "" || !g.isDue(r.retry.at):
		case r.pushed:
			g.addTarget(x, r)
		default:
			delete(x.receivers, r.addr)
		}
	}
}

func (g *Gateway) addTarget(x *export, r *receiver) {
	if r.sap = sapAsked; r.pushed {
		r.sap = sapPushed
	}
	err := g.openStream(x, r.addr)
	if err == nil {
		err = g.Engine.Add(g.now, x.stream, r.target())
	}
	if x.targets++; err != nil {
		g.receiverFailed(x, r, err.Error())
	}
}

// openStream replaces an unused stream that is named for another address, as it
// is if it was opened before the host had one.
func (g *Gateway) openStream(x *export, toward netip.Addr) (err error) {
	if x.stream != 0 && (x.targets > 0 || x.name.Addr == g.Engine.Network.Address(toward)) {
		return nil
	}
	g.closeStream(x)
	x.stream, x.name, err = g.Engine.Open(g.now, engine.Opening{
		Request: x.Request(), NextPcol: protocolIP, SAP: sapJoin, Toward: toward, Params: groupParams(x.Group),
	})
	if err == nil {
		g.byStream[x.stream], x.asked = x, x.Request()
		x.setStream(g.Forwarding(x.stream))
	}
	return err
}

func (g *Gateway) closeStream(x *export) {
	if x.stream != 0 {
		g.Engine.Close(g.now, x.stream, scmp.ApplDisconnect)
		delete(g.byStream, x.stream)
		x.stream = 0
	}
}

func (g *Gateway) receiverNews(x *export, event engine.Event) {
	r := x.receivers[event.Target.Addr]
	switch {
	case r == nil || r.sap != event.Target.SAP:
	case event.Kind == engine.TargetAccepted:
		if r.size == 0 {
			g.Log.Info("sending a group", "group", x.Group, "to", r.addr, "size", event.Spec.Size())
		}
		r.setback, r.retry, r.rate = "", backoff{}, event.Spec.Rate()
		if x.setSize(r, event.Spec.Size()); r.rate < x.asked.Rate {
			g.noteSetback(x, r, fmt.Sprintf("its path has room for only %v, headers included, and loses what is over that: lower the export's rate", r.rate))
		}
	case event.Kind == engine.TargetNotified && event.Spec.Version != 0 && r.size != 0:
		x.setSize(r, event.Spec.Size())
	case event.Kind == engine.TargetNotified && event.Reason == scmp.RetransTimeout:
		g.noteSetback(x, r, cause(event))
	case event.Kind == engine.TargetRefused && event.Reason == scmp.ApplDisconnect && !r.pushed:
		g.Log.Info("a host has left a group", "group", x.Group, "host", r.addr)
		x.lose(r)
		delete(x.receivers, r.addr)
	case event.Kind == engine.TargetRefused:
		g.receiverFailed(x, r, cause(event))
	}
}

func (g *Gateway) receiverFailed(x *export, r *receiver, why string) {
	x.lose(r)
	g.noteSetback(x, r, why)
	switch {
	case r.pushed:
		g.postpone(&r.retry, longestRetry)
	case len(x.receivers)-x.targets > len(x.To)+maxSetbacks:
		delete(x.receivers, r.addr)
	default:
		r.retry.at = g.now + setbackLife
		g.wakeAt(r.retry.at)
	}
}

func (g *Gateway) noteSetback(x *export, r *receiver, why string) {
	if r.setback != why {
		g.Log.Warn("cannot send a group", "group", x.Group, "to", r.addr, "cause", why)
	}
	r.setback = why
}

func (x *export) lose(r *receiver) {
	x.setSize(r, 0)
	r.sap = ""
	x.targets--
}

// setSize has packets cut for the narrowest path. Routers do not look inside
// them, so all targets get the same pieces.
func (x *export) setSize(r *receiver, size int) {
	if r.size != 0 {
		if x.sizes[r.size]--; x.sizes[r.size] == 0 {
			delete(x.sizes, r.size)
		}
	}
	if r.size = size; size != 0 {
		x.sizes[size]++
	}
	smallest := 0
	if len(x.sizes) > 0 {
		smallest = max(smallestPiece, slices.Min(slices.Collect(maps.Keys(x.sizes))))
	}
	x.pieceSize.Store(int32(smallest))
}
