// Package endpoint reads the INPUT and OUTPUT arguments: a file, "-" or
// udp://ADDR:PORT.
package endpoint

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/st2-net/st2/cmd/internal/command"
)

// Endpoint has at most one field set. With neither, it is standard input or output.
type Endpoint struct {
	Path string
	UDP  *net.UDPAddr
}

// Parse reads the command's one optional argument, which is called role.
func Parse(c *cli.Context, role string) (Endpoint, error) {
	if c.NArg() > 1 {
		return Endpoint{}, command.Usagef("unexpected argument %q: there is only one %s", c.Args().Get(1), role)
	}
	arg := c.Args().First()
	scheme, address, isURL := strings.Cut(arg, "://")
	switch {
	case arg == "-":
		return Endpoint{}, nil
	case !isURL:
		return Endpoint{Path: arg}, nil
	case !strings.EqualFold(scheme, "udp"):
		return Endpoint{}, command.Usagef("%s cannot be %s://: give a file, - or udp://ADDR:PORT", role, scheme)
	case strings.Contains(address, "?"):
		return Endpoint{}, command.Usagef("%s takes no options: leave out the ? and what follows it", arg)
	}
	// Media players write udp://@ADDR for an address to listen on.
	udp, err := net.ResolveUDPAddr("udp", strings.TrimSuffix(strings.TrimPrefix(address, "@"), "/"))
	if err != nil || udp.Port == 0 {
		return Endpoint{}, command.Usagef("%s names no address and port: write it as in udp://127.0.0.1:5000", arg)
	}
	return Endpoint{UDP: udp}, nil
}

// Bytes writes a count for people, in powers of 1000.
func Bytes(n uint64) string {
	switch {
	case n >= 1e9:
		return fmt.Sprintf("%.2f GB", float64(n)/1e9)
	case n >= 1e6:
		return fmt.Sprintf("%.1f MB", float64(n)/1e6)
	case n >= 1e3:
		return fmt.Sprintf("%.1f kB", float64(n)/1e3)
	}
	return fmt.Sprintf("%d B", n)
}

// Open opens the file. A named pipe makes that wait for its other end, which is
// said on messages, and which a signal interrupts.
func (e Endpoint) Open(ctx context.Context, flags int, messages io.Writer) (*os.File, error) {
	if info, err := os.Stat(e.Path); err == nil && info.Mode()&os.ModeNamedPipe != 0 {
		defer time.AfterFunc(time.Second, func() {
			_, _ = fmt.Fprintf(messages, "waiting for another program to open the pipe %s\n", e.Path)
		}).Stop()
	}
	opened := make(chan *os.File, 1)
	err := command.Abandonable(ctx, 0, func() error {
		file, err := os.OpenFile(e.Path, flags, 0o666)
		if opened <- file; err != nil {
			verb := map[bool]string{true: "read", false: "write"}[flags == os.O_RDONLY]
			return fmt.Errorf("cannot %s %s: %w (give another file, - or udp://ADDR:PORT)", verb, e.Path, errors.Unwrap(err))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return <-opened, nil
}
