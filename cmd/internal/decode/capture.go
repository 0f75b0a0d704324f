package decode

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

// maxRecord bounds what a length in the file can make us allocate. It is
// Wireshark's limit on a block, far above any frame.
const maxRecord = 16 << 20

var (
	be = binary.BigEndian

	errNotCapture = errors.New("not a pcap or pcapng file: make one with tcpdump -w, or convert it with editcap -F pcapng")
)

// frame is one record of a capture. Its data lasts until the next is read.
type frame struct {
	at       time.Time
	linkType uint16
	// port tells the file's interfaces apart, and device is that one's name, if any.
	port   int
	device string
	data   []byte
	// length is the size on the wire, of which data may be only the start.
	length int
}

// A format's next returns io.EOF between records, and io.ErrUnexpectedEOF inside one.
type format interface{ next() (frame, error) }

func openCapture(r io.Reader) (format, error) {
	in := bufio.NewReaderSize(r, 64<<10)
	if magic, _ := in.Peek(2); bytes.Equal(magic, []byte{0x1f, 0x8b}) {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, fmt.Errorf("damaged gzip file: %w", err)
		}
		in = bufio.NewReader(unzipped)
	}
	magic, err := in.Peek(4)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case len(magic) == 0:
		return nil, errors.New("it is empty: tcpdump holds its output back until it stops, unless it is given -U")
	case len(magic) < 4:
		return nil, errNotCapture
	case be.Uint32(magic) == sectionBlock:
		return &pcapng{source: source{in: in}}, nil
	}
	return openPcap(source{in: in})
}

// source reads pieces of a file into one buffer.
type source struct {
	in     *bufio.Reader
	buffer []byte
}

func (s *source) read(n int) ([]byte, error) {
	if cap(s.buffer) < n {
		s.buffer = make([]byte, n)
	}
	_, err := io.ReadFull(s.in, s.buffer[:n])
	return s.buffer[:n:n], err
}

// readRest is read for bytes that an earlier field has promised.
func (s *source) readRest(n int) ([]byte, error) {
	b, err := s.read(n)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return b, err
}

func damaged(what string, args ...any) error {
	return fmt.Errorf("the file is damaged (%s): copy or capture it again, and keep other output out of tcpdump's", fmt.Sprintf(what, args...))
}
