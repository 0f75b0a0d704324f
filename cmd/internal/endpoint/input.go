package endpoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"time"

	"github.com/st2-net/st2/stagent/client"
)

// Input is where the payloads come from.
type Input interface {
	// Pump sends them until the input ends, which gives nil, or ctx is done. A
	// later call starts a file over, and goes on with anything else.
	Pump(ctx context.Context, to *Feed) error
	// CutBacklog marks what a live source has sent so far as too early, to be skipped
	// if it is much. Unless it is called first, Pump begins with it.
	CutBacklog()
	// Length is the total in bytes, or 0 if that is not known.
	Length() uint64
	Live() bool
	Close()
}

// OpenInput says on messages if it has to wait.
func OpenInput(ctx context.Context, from Endpoint, messages io.Writer) (Input, error) {
	if from.UDP != nil {
		return listenUDP(from.UDP)
	}
	file := os.Stdin
	if from.Path != "" {
		var err error
		if file, err = from.open(ctx, os.O_RDONLY, messages); err != nil {
			return nil, err
		}
	}
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return nil, fmt.Errorf("%s is a directory: give a file, or a pipe from tar", file.Name())
	}
	in := &byteInput{file: file, info: info}
	if info.Mode().IsRegular() {
		in.start, err = file.Seek(0, io.SeekCurrent)
	}
	return in, err
}

// byteInput is a file or pipe, cut into packets of the stream's size.
type byteInput struct {
	file *os.File
	info os.FileInfo
	// start is where a regular file stood, which as standard input need not be 0.
	start int64
	// pipe outlasts each Pump, so that the next gets what it has read.
	pipe *reading
}

// reading has its own goroutine, because standard input cannot be interrupted.
type reading struct {
	// Each block is valid until the next is taken.
	blocks chan []byte
	// err is set once blocks is closed.
	err error
}

func readAhead(ctx context.Context, from io.Reader) *reading {
	r := &reading{blocks: make(chan []byte, 1)}
	go func() {
		defer close(r.blocks)
		// One is being filled, one waits, and one is in use.
		blocks := new([3][128 << 10]byte)
		for turn := 0; r.err == nil; turn++ {
			block, n := blocks[turn%len(blocks)][:], 0
			n, r.err = from.Read(block)
			select {
			case r.blocks <- block[:n]:
			case <-ctx.Done():
				return
			}
		}
	}()
	return r
}

func (in *byteInput) read(ctx context.Context) *reading {
	if in.info.Mode().IsRegular() {
		return readAhead(ctx, io.NewSectionReader(in.file, in.start, math.MaxInt64-in.start))
	}
	if in.pipe == nil {
		in.pipe = readAhead(context.WithoutCancel(ctx), in.file)
	}
	return in.pipe
}

// lingerTime is how long less than a packet waits for more from a pipe.
const lingerTime = 50 * time.Millisecond

func (in *byteInput) Close()      { _ = in.file.Close() }
func (in *byteInput) CutBacklog() {}
func (in *byteInput) Live() bool  { return false }

func (in *byteInput) Length() uint64 {
	if in.info.Mode().IsRegular() {
		return uint64(max(0, in.info.Size()-in.start))
	}
	return 0
}

func (in *byteInput) Pump(ctx context.Context, to *Feed) error {
	source := in.read(ctx)
	var held []byte
	var linger <-chan time.Time
	for more := true; more; {
		var block []byte
		flush := true
		select {
		case block, more = <-source.blocks:
			held, flush = append(held, block...), !more
		case <-linger:
		case <-ctx.Done():
			return ctx.Err()
		}
		rest, err := to.sendBytes(ctx, held, flush)
		switch {
		case err != nil:
			return err
		case len(rest) == 0 || in.info.Mode().IsRegular():
			linger = nil
		case linger == nil || len(rest) < len(held):
			linger = time.After(lingerTime)
		}
		held = append(held[:0], rest...)
	}
	if !errors.Is(source.err, io.EOF) {
		return cmp.Or(ctx.Err(), source.err)
	}
	if !in.info.Mode().IsRegular() {
		// Ctrl-C reaches the whole pipeline, and the writer's death can be here
		// before our own signal. That is no end of file.
		time.Sleep(lingerTime)
	}
	return ctx.Err()
}

// sendBytes returns what is too little for a packet, unless told to flush.
func (f *Feed) sendBytes(ctx context.Context, data []byte, flush bool) (rest []byte, err error) {
	for len(data) > 0 {
		size := f.To.Size()
		if len(data) < size && !flush {
			break
		}
		size = min(size, len(data))
		// The size may have just shrunk; the next turn then cuts to fit.
		if err := f.send(ctx, data[:size], f.Priority); err == nil {
			data = data[size:]
		} else if !errors.Is(err, client.ErrTooBig) {
			return nil, err
		}
	}
	return data, nil
}
