package main

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
	"github.com/st2-net/st2/cmd/internal/decode"
	"github.com/st2-net/st2/cmd/internal/phrase"
)

func decodeCommand() *cli.Command {
	return &cli.Command{
		Name:      "decode",
		Usage:     "print the ST packets in a pcap or pcapng file, or with - in standard input",
		ArgsUsage: "FILE",
		Flags: []cli.Flag{
			&cli.BoolFlag{Name: "json", Usage: "print one JSON object a line, for scripts"},
			&cli.StringFlag{Name: "svg", Usage: "also draw the SCMP exchange as a sequence diagram in `FILE`"},
			&cli.BoolFlag{Name: "no-data", Usage: "leave out data packets"},
			&cli.BoolFlag{Name: "no-hello", Usage: "leave out HELLOs, their ACKs and the UDP carrier's keepalives"},
			&cli.StringSliceFlag{Name: "udp-port", Usage: "take this `PORT` for the UDP carrier's, even if its packets are malformed"},
		},
		Action: runDecode,
	}
}

func runDecode(c *cli.Context) error {
	if c.NArg() != 1 {
		return command.Usagef("decode takes one capture file, or - for standard input")
	}
	ports, err := udpPorts(c.StringSlice("udp-port"))
	if err != nil {
		return err
	}
	name, file := "standard input", os.Stdin
	if c.Args().First() != "-" {
		name = c.Args().First()
		if file, err = os.Open(name); err != nil {
			return err
		}
		defer func() { _ = file.Close() }()
	}
	if err := checkDecodeFiles(c, file); err != nil {
		return err
	}
	var diagram decode.Diagram
	out := bufio.NewWriter(c.App.Writer)
	summary, err := decode.Read(flushFirst{untilDone(c.Context, file), out}, ports, packetPrinter(c, out, &diagram))
	if err = cmp.Or(err, out.Flush()); err != nil {
		err = fmt.Errorf("%s: %w", name, err)
	}
	// A signal is how a live capture ends, but it leaves a file half read.
	if file != os.Stdin && c.Err() != nil {
		return c.Err()
	}
	if err != nil && summary.Frames == 0 {
		return err
	}
	return cmp.Or(err, reportCapture(c.App.ErrWriter, summary), drawDiagram(c, &diagram))
}

func udpPorts(texts []string) (ports []uint16, err error) {
	for _, text := range texts {
		port, err := strconv.ParseUint(text, 10, 16)
		if err != nil || port == 0 {
			return nil, command.Usagef("--udp-port %q: give a number from 1 to 65535", text)
		}
		ports = append(ports, uint16(port))
	}
	return ports, nil
}

func checkDecodeFiles(c *cli.Context, capture *os.File) error {
	in, err := capture.Stat()
	if err != nil {
		return err
	}
	if c.IsSet("svg") && (c.String("svg") == "" || c.String("svg") == "-") {
		return command.Usagef("--svg needs a file's name: standard output has the packets")
	}
	if out, err := os.Stat(c.String("svg")); err == nil && os.SameFile(in, out) {
		return command.Usagef("--svg %s would overwrite the capture: choose another name", c.String("svg"))
	}
	// A live capture cannot be read again, so say this before it starts.
	if _, err := os.Stat(filepath.Dir(c.String("svg"))); err != nil {
		return fmt.Errorf("--svg: %w", err)
	}
	return nil
}

func packetPrinter(c *cli.Context, out io.Writer, diagram *decode.Diagram) func(*decode.Packet) error {
	noData, noHello, write := c.Bool("no-data"), c.Bool("no-hello"), (*decode.Packet).WriteText
	if c.Bool("json") {
		write = (*decode.Packet).WriteJSON
	}
	return func(p *decode.Packet) error {
		diagram.Add(p)
		if noData && p.IsData() || noHello && p.IsHello() {
			return nil
		}
		return write(p, out)
	}
}

// untilDone makes a signal the end of the input, so that a live capture still gets its diagram.
func untilDone(ctx context.Context, in io.Reader) io.Reader {
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { _ = w.Close() })
	go func() {
		_, err := io.Copy(w, in)
		w.CloseWithError(err)
	}()
	return r
}

// flushFirst shows what has been decoded before it waits for more.
type flushFirst struct {
	in  io.Reader
	out *bufio.Writer
}

func (f flushFirst) Read(b []byte) (int, error) {
	if err := f.out.Flush(); err != nil {
		return 0, err
	}
	return f.in.Read(b)
}

func reportCapture(w io.Writer, s decode.Summary) error {
	const readable = "capture on an Ethernet or IP interface, or with -i any"
	if s.Unreadable > 0 && s.Unreadable == s.Frames {
		return fmt.Errorf("link type %d cannot be decoded: %s", s.LinkType, readable)
	}
	text := fmt.Sprintf("%s in %s\n", phrase.Count(uint64(s.Packets), "ST packet"), phrase.Count(uint64(s.Frames), "frame"))
	if s.Packets == 0 {
		text += "check the interface and the filter: 'ip proto 5' misses native ST, which needs 'ip[0] >> 4 == 5'\n"
	}
	if s.Unreadable > 0 {
		text += fmt.Sprintf("skipped %s of link type %d or others unknown: %s\n", phrase.Count(uint64(s.Unreadable), "frame"), s.LinkType, readable)
	}
	if s.Cut > 0 {
		text += fmt.Sprintf("the snap length cut %s short: capture with -s 0 to see all fields\n", phrase.Count(uint64(s.Cut), "control packet"))
	}
	if s.Truncated {
		text += "the last record is incomplete and was left out: the capture is still running, or was cut off\n"
	}
	_, err := io.WriteString(w, text)
	return err
}

func drawDiagram(c *cli.Context, diagram *decode.Diagram) error {
	path := c.String("svg")
	if path == "" {
		return nil
	}
	file, err := os.Create(path)
	if err != nil {
		return fmt.Errorf("--svg: %w", err)
	}
	drawn, omitted, err := diagram.WriteSVG(file)
	if err = cmp.Or(err, file.Close()); err != nil {
		return fmt.Errorf("--svg: %w", err)
	}
	text := fmt.Sprintf("drew %s in %s", phrase.Count(uint64(drawn), "message"), path)
	if omitted > 0 {
		text += fmt.Sprintf("; %d more did not fit: pick a range of frames with editcap -r", omitted)
	}
	_, err = fmt.Fprintln(c.App.ErrWriter, text)
	return err
}
