// Package stagent is an ST-II agent (RFC 1190) that a Go program can embed.
// It is all of st-agent but the command line. Programs open and receive
// streams through its control socket, with package client.
package stagent

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/st2-net/st2/route"
	"github.com/st2-net/st2/stagent/internal/control"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/stagent/internal/gateway"
	"github.com/st2-net/st2/stagent/internal/metrics"
	"github.com/st2-net/st2/stagent/internal/wire"
)

const (
	defaultHoldDown = 10 * time.Second
	// farewellTime bounds the wait for neighbors to acknowledge a stop.
	farewellTime = time.Second
)

// Agent is a running agent.
type Agent struct {
	log      *slog.Logger
	socket   *control.Socket
	server   *control.Server
	metrics  *metrics.Server
	host     *host
	loop     *loop
	holdDown time.Duration

	// changing is held through Reload and Close.
	changing sync.Mutex
	closed   bool
}

// Start starts an agent in the process's network namespace. When it returns,
// the control socket takes connections and the links that exist are in use;
// the others are taken up when they appear. Links and protocol 5 need
// CAP_NET_RAW, the TUN device CAP_NET_ADMIN, and UDP peers and overlays nothing.
func Start(config Config) (*Agent, error) {
	k, err := config.checkedKeys()
	if err != nil {
		return nil, err
	}
	a := &Agent{log: cmp.Or(config.Log, slog.New(slog.DiscardHandler))}
	path := cmp.Or(config.Socket, wire.DefaultSocket)
	if a.socket, err = control.Claim(path, config.SocketGroup); err != nil {
		return nil, err
	}
	if a.metrics, err = metrics.Listen(config.Metrics); err == nil {
		err = a.start(config, k)
	}
	if err != nil {
		a.metrics.Close()
		a.socket.Release(!a.socket.Unclean)
		return nil, err
	}
	if a.holdDown > 0 {
		a.log.Warn("the last agent here did not stop cleanly: taking no streams until neighbors have noticed", "timeout", a.holdDown)
	}
	a.log.Info("ready", "socket", path)
	return a, nil
}

func (a *Agent) start(config Config, k keys) error {
	routes, err := route.Open()
	if err != nil {
		return err
	}
	if a.socket.Unclean && len(config.Links)+len(config.Peers)+len(config.Overlays) > 0 {
		a.holdDown = max(0, cmp.Or(config.HoldDown, defaultHoldDown))
	}
	table := forward.NewTable()
	a.host = newHost(config, routes, table, a.log)
	a.host.noteUse = a.socket.NoteInterface
	reclaim(a.socket.Interfaces)
	a.loop = newLoop(a.host, engine.New(engine.Config{
		Network:  a.host,
		Rand:     rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())),
		Epoch:    uint32(time.Now().Unix()),
		HoldDown: a.holdDown,
	}))
	a.server = control.NewServer(a.socket, a.loop, table, a.log)
	a.loop.server = a.server
	a.loop.gateway = gateway.New(gateway.Setup{
		Engine: a.loop.engine, Table: table, Forwarding: a.loop.Forwarding, Routes: routes, Log: a.log,
		NoteUse: a.socket.NoteInterface,
		IsLink:  func(index int) bool { return a.host.byIndex[index] != nil },
	})
	a.host.gateway = a.loop.gateway
	if err = a.host.loadFastPath(); err == nil {
		err = a.loop.configure(config, k)
	}
	if err == nil {
		err = a.host.awaitOverlays()
	}
	if err == nil {
		a.loop.followHost()
		err = a.socket.MarkRunning()
	}
	if err != nil {
		a.host.close()
		return err
	}
	a.host.mentionLeftover()
	go a.loop.run()
	a.server.Start()
	a.metrics.Start(a.loop.snapshot, a.log)
	return nil
}

// Close hands back the streams that pass through the agent, ends those of its
// programs, and removes all that it put in the kernel but what [Cleanup] is for.
// It waits up to a second for neighbors to acknowledge that, or until ctx is done.
func (a *Agent) Close(ctx context.Context) {
	a.changing.Lock()
	defer a.changing.Unlock()
	if a.closed {
		return
	}
	a.closed = true
	ctx, cancel := context.WithTimeout(ctx, farewellTime)
	defer cancel()
	a.loop.Do(func(e *engine.Engine, now time.Duration) {
		a.loop.gateway.Stop()
		e.Stop(now)
	})
	a.server.Close()
	a.metrics.Close()
	// Stopping during a hold-down leaves it for the next agent to finish.
	clean := a.loop.now() >= a.holdDown
	a.loop.stopWhenQuiet(ctx)
	a.host.close()
	a.socket.Release(clean)
	a.log.Info("stopped")
}
