package endpoint

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/st2-net/st2/cmd/internal/phrase"
	"github.com/st2-net/st2/stagent/client"
)

// Sender is an origin's stream, or a target's way back.
type Sender interface {
	Size() int
	SendPacket(ctx context.Context, p client.Packet) error
}

// Feed carries one run of an Input to a Sender, and counts what becomes of it.
type Feed struct {
	To  Sender
	Say func(format string, args ...any)
	// SizeLimit, if set, adds to the advice on a datagram that is too big.
	SizeLimit func(size int) string
	// Priority is that of every packet, unless PriorityFromTOS gives each
	// datagram its IP precedence.
	Priority        uint8
	PriorityFromTOS bool

	packets, bytes atomic.Uint64
	// unread counts datagrams lost before they were read.
	tooBig, unread uint64
}

// Packets counts those sent so far.
func (f *Feed) Packets() uint64 { return f.packets.Load() }

// Bytes counts their payloads.
func (f *Feed) Bytes() uint64 { return f.bytes.Load() }

func (f *Feed) send(ctx context.Context, payload []byte, priority uint8) error {
	err := f.To.SendPacket(ctx, client.Packet{Payload: payload, Priority: priority})
	if err == nil {
		f.packets.Add(1)
		f.bytes.Add(uint64(len(payload)))
	}
	return err
}

func (f *Feed) dropTooBig(size int) {
	if f.tooBig++; f.tooBig > 1 {
		return
	}
	// MPEG-TS comes in cells of this size, and seven to a packet is the custom.
	const cell = 188
	cure := fmt.Sprintf("have the sender use smaller ones (for ffmpeg, pkt_size=%d)", cell*max(1, min(7, f.To.Size()/cell)))
	if f.SizeLimit != nil {
		cure += ", " + f.SizeLimit(size)
	}
	f.Say("dropped a datagram of %d bytes, too big for the stream's %d: %s", size, f.To.Size(), cure)
}

// ReportLosses says what was never sent, once Pump has returned, and reports
// whether there was any.
func (f *Feed) ReportLosses() bool {
	if f.tooBig > 0 {
		f.Say("dropped %s too big for the stream", phrase.Count(f.tooBig, "datagram"))
	}
	if f.unread > 0 {
		f.Say("lost %s that came faster than they could be read", phrase.Count(f.unread, "datagram"))
	}
	return f.tooBig+f.unread > 0
}
