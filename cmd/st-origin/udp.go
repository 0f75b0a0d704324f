package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/stagent/client"
)

const (
	socketBuffer = 4 << 20
	// maxBacklog is how much of what came during setup is still sent. It is within
	// the smallest default burst.
	maxBacklog = 48 << 10
)

// udpInput sends each datagram as one packet.
type udpInput struct {
	conn  *net.UDPConn
	batch []ipv4.Message
}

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
	in := &udpInput{conn: conn, batch: make([]ipv4.Message, 32)}
	for i := range in.batch {
		in.batch[i].Buffers = [][]byte{make([]byte, 1<<16)}
	}
	in.control(func(fd int) {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, socketBuffer) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, socketBuffer)
		}
	})
	return in, nil
}

func (in *udpInput) close()         { _ = in.conn.Close() }
func (in *udpInput) length() uint64 { return 0 }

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

// backlog takes the datagrams that are waiting, and returns their total size.
func (in *udpInput) backlog() (datagrams [][]byte, size int) {
	buffer := in.batch[0].Buffers[0]
	in.control(func(fd int) {
		// The bounds end this under a feed that never pauses.
		for size < 2*socketBuffer && len(datagrams) < 1<<16 {
			n, err := unix.Read(fd, buffer)
			if err != nil {
				return
			}
			datagrams, size = append(datagrams, bytes.Clone(buffer[:n])), size+n
		}
	})
	return datagrams, size
}

func (in *udpInput) pump(ctx context.Context, t *transfer) error {
	early, size := in.backlog()
	if size > maxBacklog {
		t.screen.say("skipped the part of the feed that came before the stream was up")
		early = nil
	}
	before := in.overruns()
	defer func() { t.unread = uint64(in.overruns() - before) }()
	defer context.AfterFunc(ctx, func() { _ = in.conn.SetReadDeadline(time.Now()) })()
	err := sendDatagrams(ctx, t, early...)
	for conn := ipv4.NewPacketConn(in.conn); err == nil; {
		var n int
		n, err = conn.ReadBatch(in.batch, 0)
		for _, m := range in.batch[:max(0, n)] {
			err = cmp.Or(err, sendDatagrams(ctx, t, m.Buffers[0][:m.N]))
		}
	}
	if ctx.Err() == nil {
		return err
	}
	last, _ := in.backlog()
	return cmp.Or(sendDatagrams(ctx, t, last...), ctx.Err())
}

// sendDatagrams goes on after a signal: what came before it belongs to the feed.
func sendDatagrams(ctx context.Context, t *transfer, datagrams ...[]byte) error {
	for _, datagram := range datagrams {
		err := t.send(ctx, datagram)
		if errors.Is(err, context.Canceled) {
			err = t.send(context.WithoutCancel(ctx), datagram)
		}
		if errors.Is(err, client.ErrTooBig) {
			t.dropTooBig(len(datagram))
		} else if err != nil {
			return err
		}
	}
	return nil
}
