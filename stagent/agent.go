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
	host     *host
	loop     *loop
	holdDown time.Duration
	closing  sync.Once
}

// Start starts an agent in the process's network namespace. When it returns,
// the control socket takes connections and the links that exist are in use;
// the others are taken up when they appear. Links and peers need CAP_NET_RAW,
// and the TUN device CAP_NET_ADMIN.
func Start(config Config) (*Agent, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	a := &Agent{log: cmp.Or(config.Log, slog.New(slog.DiscardHandler))}
	path := cmp.Or(config.Socket, wire.DefaultSocket)
	var err error
	if a.socket, err = control.Claim(path, config.SocketGroup); err != nil {
		return nil, err
	}
	if err := a.start(config); err != nil {
		a.socket.Release(!a.socket.Unclean)
		return nil, err
	}
	if a.holdDown > 0 {
		a.log.Warn("the last agent here did not stop cleanly: taking no streams until neighbors have noticed", "hold-down", a.holdDown)
	}
	a.log.Info("ready", "socket", path)
	return a, nil
}

func (a *Agent) start(config Config) error {
	routes, err := route.Open()
	if err != nil {
		return err
	}
	if a.socket.Unclean && len(config.Links)+len(config.Peers) > 0 {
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
		Limits:   config.limits(),
	}))
	a.server = control.NewServer(a.socket, a.loop, table, a.log)
	a.loop.server = a.server
	if err = a.host.open(a.loop.setLink); err == nil {
		err = a.socket.MarkRunning()
	}
	if err != nil {
		a.host.close()
		return err
	}
	go a.loop.run()
	a.server.Start()
	return nil
}

// Close hands back the streams that pass through the agent, ends those of its
// programs, and removes all that it put in the kernel. It waits up to a second
// for neighbors to acknowledge that, or until ctx is done.
func (a *Agent) Close(ctx context.Context) {
	a.closing.Do(func() {
		ctx, cancel := context.WithTimeout(ctx, farewellTime)
		defer cancel()
		a.loop.Do(func(e *engine.Engine, now time.Duration) { e.Stop(now) })
		a.server.Close()
		// Stopping during a hold-down leaves it for the next agent to finish.
		clean := a.loop.now() >= a.holdDown
		a.loop.stopWhenQuiet(ctx)
		a.host.close()
		a.socket.Release(clean)
		a.log.Info("stopped")
	})
}
