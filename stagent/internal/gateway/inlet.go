package gateway

import (
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/scmp"
	"github.com/st2-net/st2/stagent/internal/engine"
	"github.com/st2-net/st2/stagent/internal/forward"
	"github.com/st2-net/st2/tun"
)

// inlet hands one group's packets to this host.
type inlet struct {
	to     [4]byte
	device *atomic.Pointer[tun.Device]

	// source is the sender of the latest packet.
	source                                  atomic.Uint32
	packets, bytes, notImported, notWritten atomic.Uint64
}

// Sink returns where the packets for a handle go, or nil if it is not the gateway's.
func (g *Gateway) Sink(handle engine.Handle) forward.Sink {
	if in := g.inflows[handle]; in != nil {
		return &in.channel.inlet
	}
	return nil
}

// Deliver lets in only what is addressed to the group, so that a stream is no
// way to the host's other services, or through it.
func (in *inlet) Deliver(packet scmp.Packet) bool {
	ip, ok := checkIP(packet.Body())
	if !ok || ip.destination() != in.to || !carried(ip.protocol()) {
		in.notImported.Add(1)
		return true
	}
	if device := in.device.Load(); device == nil || device.Write(ip) != nil {
		in.notWritten.Add(1)
		return true
	}
	in.source.Store(be.Uint32(ip[sourceAt:]))
	in.packets.Add(1)
	in.bytes.Add(uint64(len(ip)))
	return true
}

// carried leaves out what is meant for the kernel or the agent, not for a program.
func carried(protocol uint8) bool {
	const protocolST = 5
	switch protocol {
	case unix.IPPROTO_IGMP, protocolST, unix.IPPROTO_IPIP, unix.IPPROTO_IPV6, unix.IPPROTO_GRE:
		return false
	}
	return true
}
