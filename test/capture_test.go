package test

import (
	"net"
	"os"
	"slices"
	"sync"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
	"golang.org/x/sys/unix"

	"github.com/st2-net/st2/scmp/layer"
)

// capture records an interface's frames in both directions, and decodes them
// with gopacket and our ST layer.
type capture struct {
	bed    *bed
	socket *os.File
	fd     int
	mu     sync.Mutex
	frames [][]byte
}

// frame is one ST packet on the wire.
type frame struct {
	*layer.ST
	inIP      bool
	multicast bool
}

func (b *bed) capture(h *host, name string) *capture {
	c := &capture{bed: b}
	b.Must(h.Do(func() (err error) {
		if c.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		if unix.SetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 64<<20) != nil {
			_ = unix.SetsockoptInt(c.fd, unix.SOL_SOCKET, unix.SO_RCVBUF, 64<<20)
		}
		const all = 0x0300 // ETH_P_ALL in network order
		return unix.Bind(c.fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: must(net.InterfaceByName(name)).Index})
	}))
	c.socket = os.NewFile(uintptr(c.fd), "capture")
	b.t.Cleanup(func() { _ = c.socket.Close() })
	go func() {
		for buffer := make([]byte, 1<<16); ; {
			n, err := c.socket.Read(buffer)
			if err != nil {
				return
			}
			c.mu.Lock()
			c.frames = append(c.frames, append([]byte(nil), buffer[:n]...))
			c.mu.Unlock()
		}
	}()
	return c
}

// packets returns the ST packets so far, by way of a pcap file.
func (c *capture) packets() []frame {
	if stats := must(unix.GetsockoptTpacketStats(c.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)); stats.Drops > 0 {
		c.bed.t.Fatalf("the capture missed %d frames", stats.Drops)
	}
	file := must(os.Create(c.bed.Path("capture.pcap")))
	defer func() { c.bed.Must(file.Close()) }()
	writer := pcapgo.NewWriter(file)
	c.bed.Must(writer.WriteFileHeader(1<<16, layers.LinkTypeEthernet))
	c.mu.Lock()
	frames := c.frames
	c.mu.Unlock()
	for _, data := range frames {
		c.bed.Must(writer.WritePacket(gopacket.CaptureInfo{CaptureLength: len(data), Length: len(data)}, data))
	}
	must(file.Seek(0, 0))
	var found []frame
	for p := range gopacket.NewPacketSource(must(pcapgo.NewReader(file)), layers.LinkTypeEthernet).Packets() {
		if st, ok := p.Layer(layer.Type).(*layer.ST); ok {
			found = append(found, frame{st, p.Layer(layers.LayerTypeIPv4) != nil, p.Data()[0]&1 != 0})
		}
	}
	return found
}

// decoded returns all frames so far.
func (c *capture) decoded() (all []gopacket.Packet) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, data := range c.frames {
		all = append(all, gopacket.NewPacket(data, layers.LayerTypeEthernet, gopacket.Default))
	}
	return all
}

// await returns the packets once one of them satisfies last.
func (c *capture) await(what string, last func(frame) bool) (packets []frame) {
	c.bed.Eventually("the capture has "+what, func() bool {
		packets = c.packets()
		return slices.ContainsFunc(packets, last)
	})
	return packets
}
