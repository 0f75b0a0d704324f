package yoid

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/st2-net/st2/overlay"
	"github.com/st2-net/st2/overlay/internal/core"
	"github.com/st2-net/st2/overlay/yoid/internal/wire"
)

// The application's own frames.

// frameOverhead is the most that a datagram adds to its payload, where members are
// named by IPv4 addresses: a hop header, a frame header and a Frame Source option.
const frameOverhead = 44 + wire.FrameFixed + 36

func addressOf(m wire.Member) overlay.Address {
	if !m.Known() {
		return ""
	}
	return overlay.Address(fmt.Sprintf("%s:%d/%d", m.Name, m.UDP, m.IDP))
}

func memberAt(a overlay.Address) (m wire.Member, err error) {
	hostPort, idpDigits, _ := strings.Cut(string(a), "/")
	name, portDigits, _ := strings.Cut(hostPort, ":")
	port, portErr := strconv.ParseUint(portDigits, 10, 16)
	idp, idpErr := strconv.ParseUint(idpDigits, 10, 32)
	if name == "" || len(name) > 253 || portErr != nil || idpErr != nil || idp < 2 {
		return m, fmt.Errorf("%q is not a Yoid address, such as 192.0.2.1:7001/16909060", a)
	}
	return wire.Member{ID: wire.ID{Name: strings.ToLower(name), IDP: uint32(idp)}, UDP: uint16(port), TCP: uint16(port)}, nil
}

func (n *node) Multicast(now time.Duration, payload []byte) error {
	return n.Send(now, Frame{Stream: n.config.stream, Payload: payload})
}

func (n *node) Unicast(now time.Duration, to overlay.Address, payload []byte) error {
	return n.Send(now, Frame{Mode: Unicast, To: to, Payload: payload})
}

func (n *node) maxPayload(stream bool) int {
	if stream {
		return wire.MaxData
	}
	return n.maxDatagram - frameOverhead
}

// Send originates a frame in any mode.
func (n *node) Send(now time.Duration, request Frame) (err error) {
	err = overlay.ErrNotJoined
	n.event(now, func() { err = n.originate(request) })
	return err
}

func (n *node) originate(request Frame) error {
	switch most := n.maxPayload(request.Stream); {
	case len(request.Payload) == 0 || len(request.Payload) > most:
		return fmt.Errorf("%w (%d bytes, and it must be from 1 to %d)", overlay.ErrSize, len(request.Payload), most)
	case int(request.Mode) >= len(deliveries):
		return fmt.Errorf("there is no delivery mode %d", request.Mode)
	case request.Mode == MeshAnycast && request.Stream:
		return errors.New("a mesh anycast can only be a datagram")
	case n.leaving:
		return overlay.ErrNotJoined
	case !n.attached && request.Mode != Unicast:
		n.tally.Drop(core.NoRoute)
		return overlay.ErrNoRoute
	case n.pause.Running() || request.Stream && !n.isReadyFor(nil):
		return overlay.ErrBusy
	}
	f := frame{source: n.self, Frame: wire.Frame{
		Delivery: deliveries[request.Mode], Stream: request.Stream, Protocol: wire.Application,
		DestCode: request.mask(), Hops: n.hops, Sequence: wire.NoSequence, Data: request.Payload,
	}}
	err := n.dispatch(&f, request)
	if err == nil {
		n.tally.Sent++
		n.earn(len(f.Data))
	}
	return err
}

func (n *node) dispatch(f *frame, request Frame) error {
	sent := true
	switch f.Delivery {
	case wire.Unicast:
		return n.originateUnicast(f, request.To)
	case wire.TreeAnycast:
		sent = n.stepTree(f, nil)
	case wire.MeshAnycast:
		f.DestCode |= n.anycastBudget()
		sent = n.stepMesh(f, nil)
	default:
		n.reachable = n.reachable || request.ReversePath && f.Delivery == wire.Multicast
		f.reverse = n.reachable && f.Delivery == wire.Multicast
		n.number(f)
		n.spread(f, n.keep(f), nil, n.self.ID)
	}
	if !sent {
		return fmt.Errorf("there is no neighbor to send an anycast to: %w", overlay.ErrNoRoute)
	}
	return nil
}

func (n *node) originateUnicast(f *frame, to overlay.Address) error {
	dest, err := memberAt(to)
	if err != nil {
		return err
	}
	switch next := n.nextToward(dest.ID); {
	case dest.ID == n.self.ID && f.Stream && n.unread:
		return overlay.ErrBusy
	case dest.ID == n.self.ID:
		n.deliverFrame(addressOf(n.self), f)
	case f.Stream && next == nil:
		return fmt.Errorf("%s has sent no multicast with ReversePath: %w", to, overlay.ErrNoRoute)
	case f.Stream:
		f.Dest = dest
		n.enqueue(next, n.keep(f))
	default:
		at := n.endpoint(dest.Name, dest.UDP)
		if !at.IsValid() {
			return fmt.Errorf("send to %s: %w", to, overlay.ErrNoRoute)
		}
		f.SourceCode, f.DestCode = wire.HopSender, wire.HopReceiver
		n.sendDatagram(at, dest.IDP, &f.Frame)
		n.countCopy(f)
	}
	return nil
}
