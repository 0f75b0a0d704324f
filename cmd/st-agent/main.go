// Command st-agent is an ST-II router and host agent.
package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent"
)

// settings are the flags that are also keys of the configuration file.
func settings() []cli.Flag {
	return []cli.Flag{
		&cli.StringSliceFlag{Name: "link", Usage: "speak ST on an interface: `NAME`[,rate=RATE][,encap=auto|native|ip][,ingress=tun|socket][,multicast=auto|off][,max-precedence=N][,delay=TIME][,jitter=TIME][,loss=N%]"},
		&cli.StringSliceFlag{Name: "peer", Usage: "reach an agent across plain IP: `ADDR`[,endpoint=HOST:PORT][,key-file=FILE][,route=PREFIX]...[,rate=RATE][,max-precedence=N][,delay=TIME][,jitter=TIME][,loss=N%]"},
		&cli.StringSliceFlag{Name: "overlay", Usage: "join yoid://RENDEZVOUS:PORT/NAME, delaunay://SERVER:PORT/NAME or hypercube://GROUP:PORT/NAME: `URL`[,heartbeat=400ms][,listen=ADDR:PORT][,mtu=N][,server=HOST:PORT]...[,at=X:Y][,ttl=N][,hash=HEX][,mode=datagram|stream][,role=transit|stub][,fanout=3][,cluster=auto|off|head|one-way-head][,bandwidth=RATE][,tune=NAME:VALUE]..."},
		&cli.StringSliceFlag{Name: "rendezvous", Usage: "introduce the members of an overlay to each other: `URL`[,heartbeat=400ms][,hash=HEX][,server=HOST:PORT]...[,tune=NAME:VALUE]..."},
		&cli.StringSliceFlag{Name: "export", Usage: "carry what programs here send to a multicast group: `GROUP`,rate=RATE[,to=ADDR]...[,allow=PREFIX]...[,size=BYTES][,burst=BYTES][,recovery=TIME][,precedence=N]"},
		&cli.StringSliceFlag{Name: "import", Usage: "bring multicast groups to programs here: `PREFIX`[,from=ADDR]"},
		&cli.StringFlag{Name: "listen-udp", Usage: "let peers reach this agent by UDP at `ADDR:PORT`"},
		&cli.StringFlag{Name: "metrics", Usage: "serve Prometheus metrics at `ADDR:PORT`"},
		&cli.StringFlag{Name: "address", Usage: "answer to `ADDR` too, and prefer it"},
		&cli.StringFlag{Name: "tun", Usage: "the TUN device's `NAME`, or none", DefaultText: "st0"},
		&cli.StringFlag{Name: "fast-path", Usage: "`WHERE` to forward: kernel (eBPF), user, or auto", DefaultText: "auto"},
		&cli.StringFlag{Name: "hold-down", Usage: "after a crash, take no streams for this `TIME`", DefaultText: "10s"},
		&cli.StringFlag{Name: "max-streams", Usage: "hold at most `N` streams", DefaultText: "30000"},
		&cli.StringFlag{Name: "max-targets", Usage: "allow a stream at most `N` targets", DefaultText: "10000"},
		&cli.StringFlag{Name: "max-pending", Usage: "let a neighbor await at most `N` targets at once", DefaultText: "20000"},
		&cli.StringFlag{Name: "control-rate", Usage: "take at most `N` control messages a second from a neighbor", DefaultText: "100000"},
		&cli.StringFlag{Name: "socket-group", Usage: "let members of this `GROUP` use the control socket"},
	}
}

func main() {
	command.Main(&cli.App{
		Name:      "st-agent",
		Usage:     "route ST-II streams, and serve the programs that send and receive them",
		UsageText: "st-agent [--config FILE] [--link NAME,...]... [--peer ADDR,...]... [options]",
		Flags: append(settings(),
			&cli.StringFlag{Name: "config", Usage: "read settings from a TOML `FILE`, and again at SIGHUP"},
			&cli.StringFlag{Name: "log-level", Usage: "log from this `LEVEL` up: debug, info, warn or error", DefaultText: "info"},
			&cli.StringFlag{Name: "log-format", Usage: "write the log in this `FORMAT`: text or json", DefaultText: "text"},
			&cli.BoolFlag{Name: "check", Usage: "check the settings and key files, and exit"},
			command.SocketFlag()),
		Action: run,
	})
}

func run(c *cli.Context) error {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	config, err := configure(c)
	if err != nil {
		return command.Usage(err)
	}
	if config.Log, err = newLog(c); err != nil {
		return err
	}
	if c.Bool("check") {
		_, err := fmt.Fprintf(c.App.ErrWriter, "the configuration is valid: %s, %s, %s, %s and %s\n", count(config.Links, "link"),
			count(config.Peers, "peer"), count(config.Overlays, "overlay"), count(config.Exports, "export"), count(config.Imports, "import"))
		return err
	}
	if os.Getenv("GOGC") == "" {
		// The heap is mostly streams, which last. Forwarding makes no garbage.
		debug.SetGCPercent(50)
	}
	agent, err := stagent.Start(config)
	if err != nil {
		return err
	}
	defer agent.Close(context.Background())
	supervisor := command.Supervisor{Log: config.Log}
	defer supervisor.Stopping()
	supervisor.Ready("running")
	for {
		select {
		case <-c.Done():
			return nil
		case <-hangups:
			supervisor.Reloading()
			supervisor.Ready(reload(c, agent, config.Log))
		}
	}
}

func count[T any](tables []T, noun string) string { return phrase.Count(uint64(len(tables)), noun) }

func reload(c *cli.Context, agent *stagent.Agent, log *slog.Logger) (status string) {
	config, err := configure(c)
	if err == nil {
		err = agent.Reload(config)
	}
	if err != nil {
		log.Error("keeping the old configuration", "cause", err)
		return "running with the old configuration: the log says why"
	}
	log.Info("reloaded")
	return "running"
}

func configure(c *cli.Context) (config stagent.Config, err error) {
	if c.Args().Present() {
		return config, command.Usagef("unexpected argument %q: name an interface with --link, or a file with --config", c.Args().First())
	}
	if c.IsSet("config") {
		if config, err = stagent.LoadConfig(c.String("config")); err != nil {
			return config, err
		}
	}
	if c.IsSet("socket") {
		config.Socket = command.Socket(c)
	}
	for _, flag := range settings() {
		name := flag.Names()[0]
		values := c.StringSlice(name)
		if _, scalar := flag.(*cli.StringFlag); scalar && c.IsSet(name) {
			values = []string{c.String(name)}
		}
		for _, value := range values {
			if err := config.Set(name, value); err != nil {
				return config, err
			}
		}
	}
	return config, config.Validate()
}
