// Package endpoint is where the commands' payloads come from and go to: a file,
// "-" or udp://ADDR:PORT.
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
	return parse(c.Args().First(), role)
}

// ParseFlag reads the value of a flag.
func ParseFlag(c *cli.Context, name string) (Endpoint, error) {
	if c.String(name) == "" {
		return Endpoint{}, command.Usagef("--%s is empty: give a file, - or udp://ADDR:PORT", name)
	}
	return parse(c.String(name), "--"+name)
}

func parse(arg, role string) (Endpoint, error) {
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

// open opens the file. A named pipe makes that wait for its other end, which is
// said on messages, and which a signal interrupts.
func (e Endpoint) open(ctx context.Context, flags int, messages io.Writer) (*os.File, error) {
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
