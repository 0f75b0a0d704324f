package forward

import (
	"sync/atomic"
	"time"

	"github.com/st2-net/st2/encap"
	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/tunnel"
)

// Worker forwards for one goroutine.
type Worker struct {
	table   *Table
	writer  encap.Writer
	tunnels tunnel.Writer
}

// NewWorker returns a worker that reads t.
func (t *Table) NewWorker() *Worker { return &Worker{table: t} }

// Stray handles a packet that is not data for any stream here. The reason is
// NoError for a control packet.
type Stray func(p *encap.Packet, reason scmp.Reason)

// Forward handles a batch from the network, and has sent it when it returns.
func (w *Worker) Forward(batch []encap.Packet, stray Stray) {
	now := time.Since(w.table.start)
	for i := range batch {
		in := &batch[i]
		packet, reason := scmp.Check(in.Data)
		if reason != scmp.NoError || packet.HID() == 0 {
			stray(in, reason)
			continue
		}
		switch e := w.table.byHID.Get(packet.HID()); {
		case in.Multicast() && (e == nil || !e.From.multicasts(in)):
			// It is for other agents on the link, whose HIDs mean nothing here.
		case e == nil:
			stray(in, scmp.HIDUnknown)
		case !e.From.sent(in):
			e.stream.wrongSender.Add(1)
		case e.leadsNowhere():
			// A multicast flows before a new member's targets have accepted.
			if !in.Multicast() {
				e.stream.noPath.Add(1)
			}
		case e.admit(packet, now) > 0:
			e.stream.overRate.Add(1)
		default:
			w.send(e, packet, now)
		}
	}
	w.flush()
}

func (w *Worker) flush() {
	w.writer.Flush()
	w.tunnels.Flush()
}

func (e *entry) leadsNowhere() bool { return len(e.copies)+len(e.Sinks) == 0 }

// sent reports whether p may have come from s. The TUN tells nothing about a
// native packet, which is then known by its HID alone.
func (s *Source) sent(p *encap.Packet) bool {
	switch {
	case p.Index != s.Index && (p.Index != 0 && s.Index != 0 || p.Index < 0 || s.Index < 0):
		return false
	case p.From.IsValid():
		return p.From == s.Addr
	}
	return s.Index != 0 && (p.Sender == s.MAC || p.Sender == encap.MAC{} || s.MAC == encap.MAC{})
}

// multicasts reports whether p is from s to its group. Any agent on the link may
// use the same group and HID, so the sender must be known for certain.
func (s *Source) multicasts(p *encap.Packet) bool {
	if p.From.IsValid() {
		return p.Index == s.Index && p.From == s.Addr && p.To == s.Group.IP
	}
	return p.Index == s.Index && p.Sender == s.MAC && p.Group == s.Group.MAC
}

// admit polices a packet. It returns how long until there is room for it, or
// counts it and returns 0.
func (e *entry) admit(packet scmp.Packet, now time.Duration) (wait time.Duration) {
	size := len(packet.Body())
	if wait = e.bucket.Take(e.allowed[packet[1]>>5], now, size+e.Overhead); wait == 0 {
		e.stream.packets.Add(1)
		e.stream.bytes.Add(uint64(size))
	}
	return wait
}

// send queues a packet's copies.
func (w *Worker) send(e *entry, packet scmp.Packet, now time.Duration) {
	s, body := e.stream, packet.Body()
	head, priority, cost := packet[:len(packet)-len(body)], packet[1]>>5, len(body)+e.Overhead
	for i := range e.copies {
		b := &e.copies[i]
		if lost := b.refuses(len(packet), priority, now, cost); lost != nil {
			lost.Add(1)
			continue
		}
		if b.packets.Add(1); b.Path != nil {
			scmp.Packet(w.writer.Add(b.Path, head, body, &b.sendFailed)).SetHID(b.HID)
		} else {
			scmp.Packet(w.tunnels.Add(b.Peer, tunnel.Data, head, body, &b.sendFailed)).SetHID(b.HID)
		}
	}
	for _, sink := range e.Sinks {
		if !sink.Deliver(packet) {
			s.slowProgram.Add(1)
		}
	}
}

// refuses returns the counter of whatever keeps a packet off the branch.
func (b *branch) refuses(size int, priority uint8, now time.Duration, cost int) *atomic.Uint64 {
	switch {
	case b.Path == nil && b.Peer == nil:
		return &b.sendFailed
	case size > b.MaxPacket:
		return &b.tooBig
	case b.allowed != nil && b.bucket.Take(b.allowed[priority], now, cost) > 0,
		b.shared != nil && b.shared.bucket.Take(b.shared.allowed[priority], now, cost) > 0:
		return &b.overRate
	}
	return nil
}
