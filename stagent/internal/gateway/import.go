package gateway

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// Import has the fields of stagent.Import.
type Import struct {
	Prefix netip.Prefix
	From   netip.Addr
}

// longestAsk keeps requests within two seconds of each other.
const longestAsk = 2*time.Second - 2*grain

// linkLocal groups belong to the protocols of one network.
var linkLocal = netip.MustParsePrefix("224.0.0.0/24")

// covers leaves link-local groups to an import that is for those alone.
func (i Import) covers(group netip.Addr) bool {
	return i.Prefix.Contains(group) && (!linkLocal.Contains(group) || i.Prefix.Bits() >= linkLocal.Bits())
}

// admission is an import in force.
type admission struct {
	Import
	// notExported counts what programs here have sent to its groups.
	notExported *atomic.Uint64
}

// admit finds the most specific of a sorted list of imports that covers a group.
func admit(imports []*admission, group netip.Addr) *admission {
	for _, a := range imports {
		if a.covers(group) {
			return a
		}
	}
	return nil
}

// channel is an imported group that a program has joined, or that a stream brings.
type channel struct {
	group netip.Addr
	membership
	inflows []*inflow

	// from is set while there is an exporter to ask. wanted is its stream, once it has said.
	from    netip.Addr
	wanted  scmp.Name
	ask     backoff
	setback string

	inlet
	// filtered says that the kernel discards the packets, and how to cure that.
	filtered string
}

func (c *channel) served() bool {
	return slices.ContainsFunc(c.inflows, func(in *inflow) bool { return in.name == c.wanted && in.live })
}

// inflow is a stream that brings a group.
type inflow struct {
	channel *channel
	handle  engine.Handle
	name    scmp.Name
	// asked streams are left when the last program does.
	asked bool
	// live is unset during a repair, and for the second after the end.
	live bool
	size int
}

func (g *Gateway) setImports(configs []Import) {
	counters := map[netip.Prefix]*atomic.Uint64{}
	for _, a := range g.imports {
		counters[a.Prefix] = a.notExported
	}
	// Readers still hold the old list.
	g.imports = nil
	for _, config := range configs {
		g.imports = append(g.imports, &admission{config, cmp.Or(counters[config.Prefix], new(atomic.Uint64))})
	}
	slices.SortStableFunc(g.imports, func(a, b *admission) int { return cmp.Compare(b.Prefix.Bits(), a.Prefix.Bits()) })
}

func (g *Gateway) channel(group netip.Addr) *channel {
	if g.channels[group] == nil {
		g.channels[group] = &channel{group: group, inlet: inlet{to: group.As4(), device: &g.device}}
	}
	return g.channels[group]
}

// review brings a channel into line with its members and the configuration.
func (g *Gateway) review(c *channel) {
	var from netip.Addr
	a := admit(g.imports, c.group)
	if a == nil {
		c.membership = membership{}
		g.leaveWhere(c, func(*inflow) bool { return true })
	} else if c.joined && a.From.IsValid() && !g.Engine.Network.IsLocal(a.From) {
		from = a.From
	}
	if from != c.from {
		g.leaveWhere(c, func(in *inflow) bool { return in.asked })
		c.from, c.wanted, c.ask, c.setback = from, scmp.Name{}, backoff{}, ""
	}
	if g.askIfDue(c); !c.joined && len(c.elsewhere)+len(c.inflows) == 0 {
		delete(g.channels, c.group)
	}
}

func (g *Gateway) leaveWhere(c *channel, leaves func(*inflow) bool) {
	for _, in := range slices.Clone(c.inflows) {
		if leaves(in) {
			g.Engine.Leave(g.now, in.handle, scmp.ApplDisconnect, nil)
			g.forget(in)
		}
	}
}

func (g *Gateway) forget(in *inflow) {
	delete(g.inflows, in.handle)
	in.channel.inflows = slices.DeleteFunc(in.channel.inflows, func(other *inflow) bool { return other == in })
}

// askIfDue does not wait for earlier requests, nor end them: one that meets a
// silent agent takes longest, and says which it was.
func (g *Gateway) askIfDue(c *channel) {
	if g.stopped || !c.from.IsValid() || c.served() || !g.isDue(c.ask.at) {
		return
	}
	g.postpone(&c.ask, longestAsk)
	id, _, err := g.Engine.Open(g.now, engine.Opening{
		Request: flowspec.Request{Rate: 1, Size: 1}, Empty: true,
		NextPcol: protocolIP, SAP: sapAsked, Toward: c.from, Params: groupParams(c.group),
	})
	if err == nil {
		if err = g.Engine.Add(g.now, id, []scmp.Target{{Addr: c.from, SAP: sapJoin}}); err != nil {
			g.Engine.Close(g.now, id, scmp.ApplAbort)
		}
	}
	if err != nil {
		g.noteUnserved(c, err.Error())
		return
	}
	g.asks[id] = c
}

func (g *Gateway) askNews(c *channel, event engine.Event) {
	if event.Kind == engine.TargetRefused || event.Kind == engine.TargetAccepted {
		g.Engine.Close(g.now, event.Stream, scmp.ApplAbort)
		delete(g.asks, event.Stream)
	}
	switch said, answered := answerIn(event); {
	case event.Target.Addr != c.from:
	case answered:
		if c.wanted = said.stream; said.setback != "" {
			g.noteUnserved(c, "the exporter cannot send it here: "+said.setback)
		}
	case event.Kind == engine.TargetRefused, event.Reason == scmp.RetransTimeout:
		g.noteUnserved(c, cause(event))
	}
}

func (g *Gateway) noteUnserved(c *channel, why string) {
	if !c.served() && c.setback != why {
		c.setback = why
		g.Log.Warn("cannot get a group", "group", c.group, "from", c.from, "cause", why)
	}
}

// considerOffer takes a stream if it brings a group that is imported.
func (g *Gateway) considerOffer(event engine.Event) {
	refuse := func(reason scmp.Reason, format string, args ...any) {
		g.Engine.Leave(g.now, event.Handle, reason, fmt.Appendf(nil, format, args...))
	}
	group, named := groupIn(event)
	asked, c := event.Target.SAP == sapAsked, g.channels[group]
	// An exporter that knows this host by two addresses offers the stream twice.
	// The pushed one is kept, since the exporter would only offer that again.
	outranks := func(in *inflow) bool { return in.name == event.Name && in.live && (asked || !in.asked) }
	switch {
	case !named:
		refuse(scmp.AccessDenied, "the stream names no group")
	case g.byStream[event.Stream] != nil:
		refuse(scmp.ApplDisconnect, "it is the exporter itself")
	case admit(g.imports, group) == nil:
		refuse(scmp.AccessDenied, "it does not import %v: add --import %v there", group, group)
	case asked && (c == nil || !c.from.IsValid()):
		refuse(scmp.ApplDisconnect, "no program there has joined %v", group)
	case c != nil && slices.ContainsFunc(c.inflows, outranks):
		refuse(scmp.ApplDisconnect, "it already gets %v under another of its addresses", group)
	case g.Engine.Accept(g.now, event.Handle, engine.Answer{}) == nil:
		c = g.channel(group)
		// An exporter that has restarted will not resume its old stream.
		g.leaveWhere(c, func(in *inflow) bool { return in.name == event.Name || !in.live && in.name.Addr == event.Name.Addr })
		in := &inflow{channel: c, handle: event.Handle, name: event.Name, asked: asked}
		c.inflows, g.inflows[in.handle] = append(c.inflows, in), in
		g.inflowNews(in, event)
	}
}

func (g *Gateway) inflowNews(in *inflow, event engine.Event) {
	c := in.channel
	switch event.Kind {
	case engine.Offered, engine.Resumed:
		g.Log.Info("receiving a group", "group", c.group, "from", in.name.Addr)
		in.live, in.size, c.setback = true, event.Spec.Size(), ""
	case engine.Changed:
		in.size = event.Spec.Size()
	case engine.Suspended, engine.Disconnected:
		if in.live {
			in.live, c.ask = false, backoff{}
			c.setback = cause(event)
			g.Log.Warn("a group has stopped coming", "group", c.group, "from", in.name.Addr, "cause", c.setback)
			g.postpone(&c.ask, longestAsk)
		}
	case engine.Released:
		g.forget(in)
		g.review(c)
	}
}
