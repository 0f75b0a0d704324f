package endpoint

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/internal/sockbuf"
	"github.com/st2-net/st2/stagent/client"
)

const (
	// maxBacklog is how much of what came during setup is still sent. It is within
	// the smallest default burst.
	maxBacklog = 48 << 10
)

// udpInput sends each datagram as one packet.
type udpInput struct {
	conn  *net.UDPConn
	batch []ipv4.Message
	// early came before the latest CutBacklog. earlySize counts it even once it is too much to keep.
	early     []datagram
	earlySize int
	cut       bool
}

func listenUDP(addr *net.UDPAddr) (Input, error) {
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
	in := &udpInput{conn: conn, batch: make([]ipv4.Message, 32)}
	for i := range in.batch {
		in.batch[i].Buffers = [][]byte{make([]byte, 1<<16)}
		in.batch[i].OOB = make([]byte, 2*unix.CmsgSpace(4))
	}
	in.control(func(fd int) {
		// Only one of these two may suit the socket's family.
		_ = unix.SetsockoptInt(fd, unix.SOL_IP, unix.IP_RECVTOS, 1)
		_ = unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_RECVTCLASS, 1)
		_ = sockbuf.ForReceiving(fd)
	})
	return in, nil
}

func (in *udpInput) Close()         { _ = in.conn.Close() }
func (in *udpInput) Live() bool     { return true }
func (in *udpInput) Length() uint64 { return 0 }

func (in *udpInput) control(use func(fd int)) {
	if raw, err := in.conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { use(int(fd)) })
	}
}

// overruns counts the datagrams that the kernel had no room for.
func (in *udpInput) overruns() uint32 {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	in.control(func(fd int) {
		_, _, _ = unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	})
	return info[unix.SK_MEMINFO_DROPS]
}

// datagram is a payload, and the IP precedence that it came with.
type datagram struct {
	payload    []byte
	precedence uint8
}

// received reads the TOS, or IPv6's traffic class, from a datagram's control messages.
func received(payload, control []byte) datagram {
	d := datagram{payload: payload}
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		switch control = rest; {
		case err != nil:
			return d
		case header.Level == unix.SOL_IP && header.Type == unix.IP_TOS && len(data) == 1:
			d.precedence = data[0] >> 5
		case header.Level == unix.SOL_IPV6 && header.Type == unix.IPV6_TCLASS && len(data) == 4:
			d.precedence = uint8(binary.NativeEndian.Uint32(data)) >> 5
		}
	}
	return d
}

// backlog takes the datagrams that are waiting, and returns their total size.
func (in *udpInput) backlog() (datagrams []datagram, size int) {
	buffer, control := in.batch[0].Buffers[0], in.batch[0].OOB
	in.control(func(fd int) {
		// The bounds end this under a feed that never pauses.
		for size < 2*sockbuf.Size && len(datagrams) < 1<<16 {
			n, controlLen, _, _, err := unix.Recvmsg(fd, buffer, control, 0)
			if err != nil {
				return
			}
			datagrams, size = append(datagrams, received(bytes.Clone(buffer[:n]), control[:controlLen])), size+n
		}
	})
	return datagrams, size
}

func (in *udpInput) CutBacklog() {
	more, size := in.backlog()
	if in.early, in.earlySize, in.cut = append(in.early, more...), in.earlySize+size, true; in.earlySize > maxBacklog {
		in.early = nil
	}
}

func (in *udpInput) Pump(ctx context.Context, to *Feed) error {
	if !in.cut {
		in.CutBacklog()
	}
	if in.earlySize > maxBacklog {
		to.Say("skipped the part of the feed that came before the stream was up")
	}
	early := in.early
	in.early, in.earlySize, in.cut = nil, 0, false
	before := in.overruns()
	defer func() { to.unread = uint64(in.overruns() - before) }()
	_ = in.conn.SetReadDeadline(time.Time{})
	defer context.AfterFunc(ctx, func() { _ = in.conn.SetReadDeadline(time.Now()) })()
	err := to.sendDatagrams(ctx, early...)
	for conn := ipv4.NewPacketConn(in.conn); err == nil; {
		var n int
		n, err = conn.ReadBatch(in.batch, 0)
		for _, m := range in.batch[:max(0, n)] {
			err = cmp.Or(err, to.sendDatagrams(ctx, received(m.Buffers[0][:m.N], m.OOB[:m.NN])))
		}
	}
	if ctx.Err() == nil {
		return err
	}
	last, _ := in.backlog()
	return cmp.Or(to.sendDatagrams(ctx, last...), ctx.Err())
}

// sendDatagrams goes on after a signal: what came before it belongs to the feed.
func (f *Feed) sendDatagrams(ctx context.Context, datagrams ...datagram) error {
	for _, d := range datagrams {
		priority := f.Priority
		if f.PriorityFromTOS {
			priority = d.precedence
		}
		err := f.send(ctx, d.payload, priority)
		if errors.Is(err, context.Canceled) {
			err = f.send(context.WithoutCancel(ctx), d.payload, priority)
		}
		if errors.Is(err, client.ErrTooBig) {
			f.dropTooBig(len(d.payload))
		} else if err != nil {
			return err
		}
	}
	return nil
}
