package wire

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"testing/iotest"

	"github.com/st2-net/st2/scmp"
)

func TestFramesSurviveAnySplitting(t *testing.T) {
	large := append(scmp.Header{HID: 9}.Append(nil, 60_000), bytes.Repeat([]byte{7}, 60_000)...)
	stream, _ := AppendMessage(bytes.Clone(large), &Message{Op: Add, UserData: make([]byte, 5000)})
	stream = scmp.Header{HID: 9}.Append(stream, 0)
	for _, r := range []*Reader{NewReader(bytes.NewReader(stream)), NewReader(iotest.OneByteReader(bytes.NewReader(stream)))} {
		if _, p, err := r.Next(); err != nil || !bytes.Equal(p, large) {
			t.Fatalf("first frame: %d bytes, %v", len(p), err)
		}
		if m, _, err := r.Next(); err != nil || m.Op != Add || len(m.UserData) != 5000 {
			t.Fatalf("second frame: %v", err)
		}
		if _, p, err := r.Next(); err != nil || len(p) != scmp.HeaderLen {
			t.Fatalf("third frame: %d bytes, %v", len(p), err)
		}
		if _, _, err := r.Next(); !errors.Is(err, io.EOF) {
			t.Fatalf("at the end: %v", err)
		}
	}
}

func TestAReturnedPacketNamesItsSender(t *testing.T) {
	from := Target{Address: netip.MustParseAddr("192.0.2.7"), SAP: 5004}
	packet := append(scmp.Header{HID: 9}.Append(nil, 65_527), make([]byte, 65_527)...)
	head := ReturnHead(from, len(packet))
	r := NewReader(bytes.NewReader(slices.Concat(head[:], packet, packet)))
	for _, want := range []Target{from, {}} {
		if _, p, err := r.Next(); err != nil || !bytes.Equal(p, packet) || !reflect.DeepEqual(r.Sender(), want) {
			t.Errorf("%d bytes from %v, and %v", len(p), r.Sender(), err)
		}
	}
}

func TestOtherBytesAreAFramingError(t *testing.T) {
	for _, text := range []string{"GET / HTTP/1.1\r\n", "J\x00\x00\x02", "T\x00\x00\x09abcde", "T\x00\x00\x0aabcdef", "J\x00\x00\x05{", "R\x00\x00\x08\x00\x09\x00\x00"} {
		if _, _, err := NewReader(bytes.NewReader([]byte(text))).Next(); !errors.Is(err, ErrFraming) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestAnOutboxIsBoundedAndFinishesWhatItHolds(t *testing.T) {
	near, far := net.Pipe()
	out, queued := NewOutbox(near), 0
	for ok := true; ok; {
		if ok, _ = out.Offer([]byte("ab"), []byte("cd"), 40); ok {
			queued += 4
		}
	}
	// One batch may be with the writer already, and one more waiting.
	if queued < 40 || queued > 80 {
		t.Errorf("it took %d bytes", queued)
	}
	out.Finish()
	if got, _ := io.ReadAll(far); !bytes.Equal(got, bytes.Repeat([]byte("abcd"), queued/4)) {
		t.Errorf("it wrote %q", got)
	}
	if _, err := out.Offer(nil, nil, 40); !errors.Is(err, net.ErrClosed) {
		t.Errorf("after Finish: %v", err)
	}
}

func FuzzReader(f *testing.F) {
	message, _ := AppendMessage(nil, &Message{Op: Open, Version: Version})
	f.Add(scmp.Header{HID: 4}.Append(message, 0))
	f.Fuzz(func(t *testing.T, b []byte) {
		r := NewReader(bytes.NewReader(b))
		for range len(b)/prefixLen + 1 {
			if m, p, err := r.Next(); err != nil {
				return
			} else if (m == nil) == (p == nil) {
				t.Fatal("a frame must be a message or a packet")
			}
		}
		t.Fatal("more frames than the input can hold")
	})
}
