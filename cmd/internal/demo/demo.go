// Package demo shows ST-II at work on the example network of RFC 1190.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"

	"github.com/st2-net/st2/internal/testbed"
)

const picture = `RFC 1190's Figure 2, in network namespaces. Each network is a Linux bridge.

                  +-- 1 --+-- upper, 198.51.100.0/24 --+-- B
   A -- left -----+       |
   192.0.2.0/24   |       3
                  |       |
                  +-- 2 --+-- lower, 203.0.113.0/24 ---+-- C, D, E

Every link has a rate of 100 Mbit/s.
`

var addresses = map[string]string{"B": "198.51.100.20", "C": "203.0.113.30", "D": "203.0.113.40", "E": "203.0.113.50"}

type demo struct {
	*testbed.Bed
	ctx context.Context
	out io.Writer
	// live is the st-origin of the live feed.
	live *testbed.Process
}

func (d *demo) printf(format string, args ...any) { _, _ = fmt.Fprintf(d.out, format, args...) }

// show prints a finished command as a terminal would have.
func (d *demo) show(p *testbed.Process, status int) {
	output := p.Expect(status)
	d.printf("\n%s\n  %s\n", p.Label, strings.ReplaceAll(strings.TrimSpace(output), "\n", "\n  "))
}

func (d *demo) run(options Options) {
	if options.Overlay != (Overlay{}) {
		if t := d.runOverlay(options.Overlay); options.Keep {
			d.keep(t)
		}
		return
	}
	d.printf("%s", picture)
	d.build()
	d.sendFile()
	if d.killRouter(); options.Keep {
		d.reviveRouter()
		targets := []member{{Host: d.Host("B"), address: addresses["B"]}, {Host: d.Host("C"), address: addresses["C"]}}
		d.keep(tour{via: "2", listings: []string{"streams", "links", "neighbors"}, targets: targets})
	}
}

// reviveRouter needs no hold-down, for the router's neighbors have noticed its death.
func (d *demo) reviveRouter() {
	d.Host("1").StartAgent("--hold-down", "0", "--link", "left,rate=100M", "--link", "upper,rate=100M")
	d.printf("\nRouter 1 has been started again.\n")
}

func (d *demo) build() {
	const left, upper, lower = "192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24"
	networks := map[string][]string{}
	for _, lan := range []struct {
		name, prefix string
		members      map[string]byte
	}{
		{"left", left, map[string]byte{"A": 10, "1": 1, "2": 2}},
		{"upper", upper, map[string]byte{"1": 1, "3": 3, "B": 20}},
		{"lower", lower, map[string]byte{"2": 2, "3": 3, "C": 30, "D": 40, "E": 50}},
	} {
		d.LAN(lan.name, lan.prefix, lan.members)
		for member := range lan.members {
			networks[member] = append(networks[member], "--link", lan.name+",rate=100M")
		}
	}
	d.Host("A").Via("192.0.2.1", 10, upper)
	d.Host("A").Via("192.0.2.2", 10, lower)
	d.Host("A").Via("192.0.2.2", 20, upper)
	d.Host("A").Via("192.0.2.1", 20, lower)
	d.Host("1").Via("198.51.100.3", 10, lower)
	d.Host("2").Via("203.0.113.3", 10, upper)
	for _, h := range d.Hosts {
		if flags := networks[h.Name]; flags != nil {
			h.StartAgent(flags...)
		}
	}
}

func (d *demo) sendFile() {
	d.printf("\nA sends a 10 MB file to B, C and D on one stream. While it runs, the tree is:\n")
	d.RandomFile("file", 10_000_000)
	args := []string{"--rate", "30M"}
	var targets []*testbed.Process
	for _, name := range []string{"B", "C", "D"} {
		targets = append(targets, d.Host(name).StartTarget("--sap", "5004", "--once", "copy-"+name))
		args = append(args, "--to", addresses[name]+":5004")
	}
	origin, finish := d.sendAndHold(args)
	d.Eventually("the file is on its way", func() bool {
		streams, err := d.Host("D").Streams(d.ctx)
		return err == nil && len(streams) == 1 && streams[0].Bytes > 1e6 || origin.Exited()
	})
	for _, name := range []string{"A", "1", "2"} {
		d.show(d.Host(name).Run("stctl", "streams"), 0)
	}

	d.printf("\nA second stream asks for more than is left:\n")
	d.Host("E").StartTarget("--sap", "5004", "--once", "copy-E")
	d.show(d.Host("A").Run("st-origin", "--to", addresses["E"]+":5004", "--rate", "80M", "file"), 1)

	d.printf("\nThe first stream was not disturbed:\n")
	finish()
	d.show(origin, 0)
	for _, target := range targets {
		target.Expect(0)
	}
	d.SameFiles("file", "copy-B", "copy-C", "copy-D")
	d.printf("\nAll three copies match the file, byte for byte.\n")
}

// sendAndHold gives st-origin the file through a pipe, which stays open until
// finish, so that the stream lasts however long it takes to show.
func (d *demo) sendAndHold(args []string) (origin *testbed.Process, finish func()) {
	data, err := os.ReadFile(d.Path("file"))
	d.Must(err)
	read, write, err := os.Pipe()
	d.Must(err)
	cmd := d.Host("A").Command("st-origin", args...)
	cmd.Stdin = read
	origin = d.Host("A").Launch(cmd)
	origin.Label += " <file"
	d.Must(read.Close())
	written := make(chan error, 1)
	go func() {
		_, err := write.Write(data)
		written <- err
	}()
	return origin, func() { d.Must(errors.Join(<-written, write.Close())) }
}

func (d *demo) killRouter() {
	d.printf("\nNow A sends a live feed to B and C, a numbered datagram every millisecond:\n")
	a := d.Host("A")
	args := []string{"--rate", "4M", "--recovery", "500ms", "--retry", "udp://127.0.0.1:5000"}
	viewers := map[string]*testbed.Viewer{}
	for _, name := range []string{"B", "C"} {
		viewers[name] = d.Host(name).Viewer(6000)
		d.Host(name).StartTarget("--sap", "5006", "udp://127.0.0.1:6000")
		args = append(args, "--to", addresses[name]+":5006")
	}
	d.live = a.Run("st-origin", args...)
	d.printf("\n%s\n", d.live.Label)
	for name := range viewers {
		d.live.Await(addresses[name] + ":5006 accepted")
	}
	feed := a.Feed(5000)
	viewers["B"].AwaitFlow(feed)
	d.Eventually("the file's stream has drained", func() bool {
		streams, err := a.Streams(d.ctx)
		return err == nil && len(streams) == 1
	})
	d.show(a.Run("stctl", "streams"), 0)

	d.printf("\nRouter 1 is killed without warning. A notices the silence, and reaches B by 2 and 3:\n")
	d.Host("1").Agent.Stop(syscall.SIGKILL, 128+int(syscall.SIGKILL))
	viewers["B"].AwaitFlow(feed)
	for _, name := range []string{"A", "3"} {
		d.show(d.Host(name).Run("stctl", "streams"), 0)
	}
	lostAtB, lostAtC := viewers["B"].Finish(feed), viewers["C"].Finish(feed)
	d.printf("\nB carried on after a gap of %d ms. It lost %d datagrams, and got none twice. C lost %d.\n",
		viewers["B"].Reception().LongestGap.Milliseconds(), lostAtB, lostAtC)
}
