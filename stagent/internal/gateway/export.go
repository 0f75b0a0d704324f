package gateway

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
)

// Export has the fields of stagent.Export.
type Export struct {
	Group      netip.Addr
	Rate       flowspec.Rate
	To         []netip.Addr
	Allow      []netip.Prefix
	Size       int
	Burst      int
	Recovery   time.Duration
	Precedence uint8
}

const (
	defaultDatagram = 1316
	udpHeaderLen    = 8
	// A stream asks for packets of largestPiece, and settles for smallestPiece.
	largestPiece  = 1500
	smallestPiece = 256
	// narrowPiece is what a path of 1280 bytes leaves inside keyed UDP over IPv6.
	narrowPiece = 1196
	// charged is what policers add to each ST packet.
	charged = 42

	longestRetry = 3 * time.Second
	// setbackLife keeps the reason why a joiner was not served until it has asked
	// again, and maxSetbacks bounds those that an export keeps.
	setbackLife = 10 * time.Second
	maxSetbacks = 256
)

// Request is the reservation that lets a program send Rate of UDP payload in
// datagrams of Size, even if they are cut for a narrow path.
func (x Export) Request() flowspec.Request {
	datagram := cmp.Or(x.Size, defaultDatagram)
	pieces := (datagram+udpHeaderLen-1)/(narrowPiece-ipHeaderLen) + 1
	cost := float64(datagram+udpHeaderLen+pieces*(ipHeaderLen+charged)) / float64(datagram)
	return flowspec.Request{
		Rate: flowspec.Rate(float64(x.Rate)*cost*largestPiece/(largestPiece+charged)) + 1, Burst: int(float64(x.Burst) * cost),
		Size: largestPiece, MinSize: smallestPiece, Recovery: x.Recovery, Precedence: x.Precedence,
	}
}

func (x Export) allows(addr netip.Addr) bool {
	return len(x.Allow) == 0 || slices.Contains(x.To, addr) || slices.ContainsFunc(x.Allow, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// export is a group that this host sends.
type export struct {
	Export
	*outlet
	// stream is 0 until there is someone to send to, who decides the address in its name.
	stream    engine.StreamID
	name      scmp.Name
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
	setback string
	retry   backoff
}

func (r *receiver) target() []scmp.Target { return []scmp.Target{{Addr: r.addr, SAP: r.sap}} }

func (g *Gateway) setExports(configs []Export) {
	dropped := maps.Clone(g.exports)
	for _, config := range configs {
		x := g.exports[config.Group]
		if delete(dropped, config.Group); x == nil {
			x = &export{outlet: newOutlet(g.Table), receivers: map[netip.Addr]*receiver{}, sizes: map[int]int{}}
			g.exports[config.Group] = x
		}
		was := x.Export
		x.Export = config
		g.setReceivers(x)
		if x.stream != 0 && was.Request() != x.Request() {
			// The configuration was validated, so the request is good.
			_ = g.Engine.Change(g.now, x.stream, x.Request())
		}
		g.retryReceivers(x)
	}
	for group, x := range dropped {
		x.hurry()
		g.closeStream(x)
		delete(g.exports, group)
	}
}

func (g *Gateway) setReceivers(x *export) {
	for _, r := range x.receivers {
		wasPushed := r.pushed
		if r.pushed = slices.Contains(x.To, r.addr); r.pushed || !wasPushed && x.allows(r.addr) {
			continue
		}
		if r.sap != "" {
			_ = g.Engine.Drop(g.now, x.stream, r.target(), nil)
			x.lose(r)
		}
		delete(x.receivers, r.addr)
	}
	for _, addr := range x.To {
		// This host's programs get the group from the kernel, so that one file can serve all hosts.
		if x.receivers[addr] == nil && !g.Engine.Network.IsLocal(addr) {
			x.receivers[addr] = &receiver{addr: addr, pushed: true}
		}
	}
}

func (g *Gateway) retryReceivers(x *export) {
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
		g.byStream[x.stream] = x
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
		r.setback, r.retry = "", backoff{}
		x.setSize(r, event.Spec.Size())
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

// answerJoin adds the origin of a CONNECT, and nobody else, as a target. The
// CONNECT itself is always refused, which ends it in one round trip.
func (g *Gateway) answerJoin(event engine.Event) {
	reason, said := g.join(event)
	g.Engine.Leave(g.now, event.Handle, reason, said)
}

func (g *Gateway) join(event engine.Event) (scmp.Reason, []byte) {
	group, named := groupIn(event)
	x, joiner := g.exports[group], event.Origin.Addr
	switch {
	case !named:
		return scmp.AccessDenied, []byte("the request names no group")
	case x == nil || g.stopped:
		return scmp.AccessDenied, fmt.Appendf(nil, "it does not export %v: add --export %v,rate=RATE there", group, group)
	case !x.allows(joiner):
		x.denied++
		return scmp.AccessDenied, fmt.Appendf(nil, "%v may not join: add allow=%v to the export", joiner, joiner)
	}
	r := x.receivers[joiner]
	if r == nil {
		r = &receiver{addr: joiner}
		x.receivers[joiner] = r
	}
	if r.sap == "" {
		g.addTarget(x, r)
	}
	if r.sap == "" {
		return scmp.CantGetResrc, []byte(r.setback)
	}
	return scmp.ApplDisconnect, answer{x.name, r.setback}.encode()
}
