package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/st2-net/st2/cmd/internal/endpoint"
	"github.com/st2-net/st2/stagent/client"
)

// input is where the payloads come from.
type input interface {
	// pump sends them until the input ends, which gives nil, or ctx is done.
	pump(ctx context.Context, t *transfer) error
	// length is the total in bytes, or 0 if that is not known.
	length() uint64
	close()
}

func openInput(from endpoint.Endpoint) (input, error) {
	if from.UDP != nil {
		return listenUDP(from.UDP)
	}
	file := os.Stdin
	if from.Path != "" {
		var err error
		if file, err = os.Open(from.Path); err != nil {
			return nil, fmt.Errorf("cannot read %s: %w (give a readable file, - or udp://ADDR:PORT)", from.Path, errors.Unwrap(err))
		}
	}
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return nil, fmt.Errorf("%s is a directory: give a file, or pipe tar into st-origin", file.Name())
	}
	return &byteInput{file, info}, nil
}

// byteInput is a file or pipe, cut into packets of the stream's size.
type byteInput struct {
	file *os.File
	info os.FileInfo
}

// lingerTime is how long less than a packet waits for more from a pipe.
const lingerTime = 50 * time.Millisecond

func (in *byteInput) close() { _ = in.file.Close() }

func (in *byteInput) length() uint64 {
	if in.info.Mode().IsRegular() {
		return uint64(in.info.Size())
	}
	return 0
}

func (in *byteInput) pump(ctx context.Context, t *transfer) error {
	// Reading has its own goroutine because standard input cannot be interrupted.
	blocks := make(chan []byte, 1)
	var readErr error
	go func() {
		defer close(blocks)
		for block := make([]byte, 128<<10); readErr == nil; {
			var n int
			n, readErr = in.file.Read(block)
			select {
			case blocks <- append([]byte(nil), block[:n]...):
			case <-ctx.Done():
				return
			}
		}
	}()
	var held []byte
	for more := true; more; {
		var linger <-chan time.Time
		if len(held) > 0 && !in.info.Mode().IsRegular() {
			linger = time.After(lingerTime)
		}
		var block []byte
		flush := true
		select {
		case block, more = <-blocks:
			held, flush = append(held, block...), !more
		case <-linger:
		case <-ctx.Done():
			return ctx.Err()
		}
		var err error
		if held, err = sendPackets(ctx, t, held, flush); err != nil {
			return err
		}
	}
	if errors.Is(readErr, io.EOF) {
		return nil
	}
	return cmp.Or(ctx.Err(), readErr)
}

// sendPackets returns what is too little for a packet, unless told to flush.
func sendPackets(ctx context.Context, t *transfer, data []byte, flush bool) (rest []byte, err error) {
	for len(data) > 0 {
		size := t.stream.Size()
		if len(data) < size && !flush {
			break
		}
		size = min(size, len(data))
		// The size may have just shrunk; the next turn then cuts to fit.
		if err := t.send(ctx, data[:size]); err == nil {
			data = data[size:]
		} else if !errors.Is(err, client.ErrTooBig) {
			return nil, err
		}
	}
	return data, nil
}

// udpInput sends each datagram as one packet.
type udpInput struct{ conn *net.UDPConn }

func listenUDP(addr *net.UDPAddr) (input, error) {
	listen := func() (*net.UDPConn, error) { return net.ListenUDP("udp", addr) }
	if addr.IP.IsMulticast() {
		listen = func() (*net.UDPConn, error) { return net.ListenMulticastUDP("udp", nil, addr) }
	}
	conn, err := listen()
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fmt.Errorf("cannot listen on udp://%v: another program is (stop it, or choose another port)", addr)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return nil, fmt.Errorf("cannot listen on udp://%v: it is not an address of this host (give the one that the feed is sent to)", addr)
	case err != nil:
		return nil, fmt.Errorf("cannot listen on udp://%v: %w", addr, errors.Unwrap(err))
	}
	_ = conn.SetReadBuffer(4 << 20)
	return &udpInput{conn}, nil
}

func (in *udpInput) close()         { _ = in.conn.Close() }
func (in *udpInput) length() uint64 { return 0 }

func (in *udpInput) pump(ctx context.Context, t *transfer) error {
	defer context.AfterFunc(ctx, func() { _ = in.conn.SetReadDeadline(time.Now()) })()
	batch := make([]ipv4.Message, 32)
	for i := range batch {
		batch[i].Buffers = [][]byte{make([]byte, 1<<16)}
	}
	for conn := ipv4.NewPacketConn(in.conn); ; {
		n, err := conn.ReadBatch(batch, 0)
		if err != nil {
			return cmp.Or(ctx.Err(), err)
		}
		for _, m := range batch[:n] {
			if err := t.send(ctx, m.Buffers[0][:m.N]); errors.Is(err, client.ErrTooBig) {
				t.dropTooBig(m.N)
			} else if err != nil {
				return err
			}
		}
	}
}
