package endpoint

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"golang.org/x/net/ipv4"
)

// Output is where the payloads go.
type Output interface {
	// Begin is called at the start of each stream.
	Begin() error
	// Write may keep payload until a call with flush set.
	Write(payload []byte, flush bool) error
	Live() bool
	Close() error
}

// OpenOutput says on messages if it has to wait.
func OpenOutput(ctx context.Context, to Endpoint, messages io.Writer) (Output, error) {
	if to.UDP != nil {
		return dialUDP(to.UDP)
	}
	out := &byteOutput{file: os.Stdout}
	if to.Path != "" {
		var err error
		if out.file, err = to.open(ctx, os.O_WRONLY|os.O_CREATE, messages); err != nil {
			return nil, err
		}
		info, err := out.file.Stat()
		out.truncate = err == nil && info.Mode().IsRegular()
	}
	out.buffer = bufio.NewWriterSize(out.file, 256<<10)
	return out, nil
}

// byteOutput is a file or pipe. A file keeps its old contents until the first
// stream arrives, and later streams are appended.
type byteOutput struct {
	file     *os.File
	buffer   *bufio.Writer
	truncate bool
}

func (o *byteOutput) Live() bool   { return false }
func (o *byteOutput) Close() error { return o.file.Close() }

func (o *byteOutput) Begin() error {
	if !o.truncate {
		return nil
	}
	o.truncate = false
	return o.file.Truncate(0)
}

func (o *byteOutput) Write(payload []byte, flush bool) error {
	if _, err := o.buffer.Write(payload); err != nil || !flush {
		return err
	}
	return o.buffer.Flush()
}

// udpOutput sends each packet as one datagram. The socket is not connected, so
// a player that starts late or stops causes no error.
type udpOutput struct {
	conn  *ipv4.PacketConn
	to    *net.UDPAddr
	batch []ipv4.Message
}

func dialUDP(to *net.UDPAddr) (Output, error) {
	network := "udp6"
	if to.IP == nil {
		to.IP = net.IPv4(127, 0, 0, 1)
	}
	if to.IP.To4() != nil {
		network = "udp4"
	}
	conn, err := net.ListenUDP(network, nil)
	if err != nil {
		return nil, err
	}
	return &udpOutput{conn: ipv4.NewPacketConn(conn), to: to}, nil
}

func (o *udpOutput) Live() bool   { return true }
func (o *udpOutput) Close() error { return o.conn.Close() }
func (o *udpOutput) Begin() error { return nil }

func (o *udpOutput) Write(payload []byte, flush bool) error {
	if o.batch = append(o.batch, ipv4.Message{Buffers: [][]byte{payload}, Addr: o.to}); !flush {
		return nil
	}
	for rest := o.batch; len(rest) > 0; {
		n, err := o.conn.WriteBatch(rest, 0)
		if err != nil {
			return fmt.Errorf("cannot send to udp://%v: %w", o.to, errors.Unwrap(err))
		}
		rest = rest[n:]
	}
	o.batch = o.batch[:0]
	return nil
}
