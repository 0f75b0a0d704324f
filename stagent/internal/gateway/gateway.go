// Package gateway carries the multicast of unmodified programs on ST streams.
// An exporter reads a group's IP packets from the TUN device and sends them on a
// stream, and an importer writes them to its own device.
//
// To the engine it is one more program, and it runs on the engine's goroutine.
// Only a Reader and the Sinks, which handle the packets, run elsewhere.
package gateway

import (
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/route"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/tun"
)

// grain is what the gateway's times are rounded up to, so that it looks at its
// groups only so often, however many are retrying.
const grain = 50 * time.Millisecond

// Setup is what a Gateway works with.
type Setup struct {
	Engine *engine.Engine
	Table  *forward.Table
	// Forwarding returns a stream's place in the data path.
	Forwarding func(engine.StreamID) *forward.Stream
	Routes     *route.Table
	// IsLink reports whether an interface speaks ST.
	IsLink func(index int) bool
	// NoteUse records an interface that has filters, in case of a crash.
	NoteUse func(index int)
	Log     *slog.Logger
}

// Config is what the operator has asked for.
type Config struct {
	Exports []Export
	Imports []Import
	// Address is the agent's own, if it was given one.
	Address netip.Addr
}

// Gateway serves all of an agent's exports and imports.
type Gateway struct {
	Setup
	// Reported has a value when a program may have joined or left a group.
	// The owner then calls MembersMayDiffer.
	Reported chan struct{}

	now, due time.Duration
	stopped  bool

	exports  map[netip.Addr]*export
	byStream map[engine.StreamID]*export
	// roomAt is when what a reload has given up will be free, all along its paths.
	roomAt time.Duration

	imports  []*admission
	channels map[netip.Addr]*channel
	asks     map[engine.StreamID]*channel
	inflows  map[engine.Handle]*inflow
	// membersDue and upkeepDue are when to look at the host again.
	membersDue, upkeepDue time.Duration
	plumbing

	// These are read by the goroutines that handle packets.
	device  atomic.Pointer[tun.Device]
	outward atomic.Pointer[outward]
}

const never = time.Duration(1<<63 - 1)

// New returns a gateway with no groups. Even that answers those who ask for one.
func New(s Setup) *Gateway {
	g := &Gateway{
		Setup: s, Reported: make(chan struct{}, 1), due: never,
		exports: map[netip.Addr]*export{}, byStream: map[engine.StreamID]*export{},
		channels: map[netip.Addr]*channel{}, asks: map[engine.StreamID]*channel{}, inflows: map[engine.Handle]*inflow{},
	}
	g.outward.Store(&outward{})
	for _, sap := range []string{sapPushed, sapAsked, sapJoin} {
		g.Engine.Listen(engine.SAP{NextPcol: protocolIP, SAP: sap})
	}
	return g
}

// Configure touches only the groups whose settings differ. When it returns, the
// host routes them to the device, which is nil if there is none.
func (g *Gateway) Configure(now time.Duration, c Config, device *tun.Device) {
	g.now, g.address = now, c.Address
	g.setExports(c.Exports)
	g.setImports(c.Imports)
	g.publish()
	g.UseDevice(now, device)
	for _, x := range g.exports {
		g.grow(x)
	}
}

// UseDevice moves to a device that has replaced a deleted one.
func (g *Gateway) UseDevice(now time.Duration, device *tun.Device) {
	g.now = now
	if old := g.device.Swap(device); old != device {
		g.adopt()
	}
	g.keepUp(true)
	g.checkMembers(now)
}

// Stop ends all retries. The engine closes the streams.
func (g *Gateway) Stop() { g.stopped, g.due = true, never }

// Close removes the filters. The device's routes are left for programs that run on.
func (g *Gateway) Close() { undivert(g.diverted) }

func (g *Gateway) idle() bool { return len(g.exports)+len(g.imports) == 0 }

// Deadline reports when Advance must next be called.
func (g *Gateway) Deadline() (at time.Duration, ok bool) { return g.due, g.due != never }

// isDue reports whether a time has come, and otherwise has Advance called for it.
func (g *Gateway) isDue(at time.Duration) bool {
	if at > g.now {
		g.wakeAt(at)
	}
	return at <= g.now
}

func (g *Gateway) wakeAt(at time.Duration) {
	if !g.stopped {
		g.due = min(g.due, (at/grain+1)*grain)
	}
}

// Advance does all that is due by now.
func (g *Gateway) Advance(now time.Duration) {
	if now < g.due {
		return
	}
	if g.now, g.due = now, never; g.idle() {
		return
	}
	if g.isDue(g.upkeepDue) {
		g.keepUp(false)
	}
	if len(g.imports) > 0 && g.isDue(g.membersDue) {
		g.checkMembers(now)
		g.checkSources()
	}
	for _, x := range g.exports {
		g.grow(x)
	}
	for _, c := range g.channels {
		g.askIfDue(c)
	}
}

// Handle acts on an event of the engine's, and reports false if it is for another program.
func (g *Gateway) Handle(now time.Duration, event engine.Event) bool {
	g.now = now
	offered := event.Kind == engine.Offered && event.Origin.NextPcol == protocolIP
	switch sap := event.Target.SAP; {
	case offered && sap == sapJoin:
		g.answerJoin(event)
	case offered && (sap == sapPushed || sap == sapAsked):
		g.considerOffer(event)
	case g.inflows[event.Handle] != nil:
		g.inflowNews(g.inflows[event.Handle], event)
	case event.Handle == 0 && g.byStream[event.Stream] != nil:
		g.receiverNews(g.byStream[event.Stream], event)
	case event.Handle == 0 && g.asks[event.Stream] != nil:
		g.askNews(g.asks[event.Stream], event)
	default:
		return false
	}
	return true
}

// backoff spaces attempts out, from firstPause up to a limit.
type backoff struct{ at, pause time.Duration }

const firstPause = 200 * time.Millisecond

func (g *Gateway) postpone(b *backoff, limit time.Duration) {
	b.pause = min(max(firstPause, 2*b.pause), limit)
	b.at = g.now + b.pause
	g.wakeAt(b.at)
}
