package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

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

func openInput(ctx context.Context, from endpoint.Endpoint, messages io.Writer) (input, error) {
	if from.UDP != nil {
		return listenUDP(from.UDP)
	}
	file := os.Stdin
	if from.Path != "" {
		var err error
		if file, err = from.Open(ctx, os.O_RDONLY, messages); err != nil {
			return nil, err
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
	var linger <-chan time.Time
	for more := true; more; {
		var block []byte
		flush := true
		select {
		case block, more = <-blocks:
			held, flush = append(held, block...), !more
		case <-linger:
		case <-ctx.Done():
			return ctx.Err()
		}
		rest, err := sendPackets(ctx, t, held, flush)
		switch {
		case err != nil:
			return err
		case len(rest) == 0 || in.info.Mode().IsRegular():
			linger = nil
		case linger == nil || len(rest) < len(held):
			linger = time.After(lingerTime)
		}
		held = rest
	}
	if !errors.Is(readErr, io.EOF) {
		return cmp.Or(ctx.Err(), readErr)
	}
	if !in.info.Mode().IsRegular() {
		// Ctrl-C reaches the whole pipeline, and the writer's death can be here
		// before our own signal. That is no end of file.
		time.Sleep(lingerTime)
	}
	return ctx.Err()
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
