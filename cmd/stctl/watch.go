package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/flowspec"
	"github.com/st2-net/st2/stagent/client"
	"github.com/st2-net/st2/stagent/status"
)

const (
	watchInterval = time.Second
	clearScreen   = "\x1b[H\x1b[2J"
)

// watched is a stream, and what it did in the last interval.
type watched struct {
	status.Stream
	Carried    flowspec.Rate     `json:"carried_bps"`
	PacketRate float64           `json:"packets_per_second"`
	NewDrops   map[string]uint64 `json:"new_drops"`
}

func streamsCommand() *cli.Command {
	streams := listing("streams", "show each stream's hops, targets and losses", (*client.Client).Streams, printStreams)
	streams.Flags = append(streams.Flags, &cli.BoolFlag{Name: "watch", Aliases: []string{"w"}, Usage: "show rates and drops each second, until interrupted"})
	once := streams.Action
	streams.Action = func(c *cli.Context) error {
		if c.Bool("watch") && !c.Args().Present() {
			return watch(c)
		}
		return once(c)
	}
	return streams
}

func watch(c *cli.Context) error {
	agent := client.New(command.Socket(c))
	earlier, err := agent.Streams(c.Context)
	for then := time.Now(); err == nil && pause(c, watchInterval); {
		var later []status.Stream
		if later, err = agent.Streams(c.Context); err == nil {
			now := time.Now()
			err = printWatched(c, now, since(earlier, later, now.Sub(then)))
			earlier, then = later, now
		}
	}
	if c.Err() != nil {
		return nil
	}
	return err
}

// passage tells apart the times that one stream passes through an agent.
func passage(s status.Stream) string {
	if s.PreviousHop == nil {
		return s.Name
	}
	return fmt.Sprint(s.Name, s.PreviousHop.Address, s.PreviousHop.VLId)
}

// since leaves out draining streams, which carry nothing more.
func since(earlier, later []status.Stream, elapsed time.Duration) []watched {
	before := map[string]status.Stream{}
	for _, s := range earlier {
		before[passage(s)] = s
	}
	streams := []watched{}
	for _, s := range later {
		if s.State == "draining" {
			continue
		}
		old, w := before[passage(s)], watched{Stream: s, NewDrops: map[string]uint64{}}
		w.Carried = flowspec.Rate(8 * float64(s.Bytes-min(s.Bytes, old.Bytes)) / elapsed.Seconds())
		w.PacketRate = float64(s.Packets-min(s.Packets, old.Packets)) / elapsed.Seconds()
		for cause, count := range s.Drops {
			if count > old.Drops[cause] {
				w.NewDrops[cause] = count - old.Drops[cause]
			}
		}
		streams = append(streams, w)
	}
	return streams
}

func printWatched(c *cli.Context, now time.Time, streams []watched) error {
	rows := []string{"TIME\tSTREAM\tROLE\tTARGETS\tASKED\tCARRIED\tPACKETS/S\tNEW DROPS\tALL DROPS"}
	for _, s := range streams {
		rows = append(rows, row(now.Format(time.TimeOnly), s.Name, s.Role, len(s.Targets), s.Rate, s.Carried,
			fmt.Sprintf("%.0f", s.PacketRate), counts(s.NewDrops), counts(s.Drops)))
	}
	if len(streams) == 0 {
		rows = []string{now.Format(time.TimeOnly) + "  no streams"}
	}
	var text strings.Builder
	if err := table(&text, rows); err != nil {
		return err
	}
	if isTerminal(c.App.Writer) && !c.Bool("json") {
		if _, err := io.WriteString(c.App.Writer, clearScreen); err != nil {
			return err
		}
	}
	return printLine(c, streams, text.String())
}

func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	_, err := unix.IoctlGetTermios(int(file.Fd()), unix.TCGETS)
	return err == nil
}
