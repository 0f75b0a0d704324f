package encap

import (
	"errors"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ring is memory shared with a packet socket. The kernel copies each packet in
// and frees its own buffer on the core that received it, which is much cheaper
// than handing that buffer to another core.
type ring struct {
	memory []byte
	// next is the first frame not yet read, and held how many before it are
	// still lent to the caller.
	next, held int
}

const (
	// ringSize holds 40 ms of video at 1 Gbit/s.
	ringSize   = 8 << 20
	frameSize  = 2048
	frameCount = ringSize / frameSize
	blockSize  = 64 << 10
)

func newRing(fd int) (*ring, error) {
	layout := unix.TpacketReq{Block_size: blockSize, Block_nr: ringSize / blockSize, Frame_size: frameSize, Frame_nr: frameCount}
	err := errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2),
		// A packet too large for a frame is also queued whole on the socket.
		unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_COPY_THRESH, 1),
		unix.SetsockoptTpacketReq(fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &layout),
	)
	if err != nil {
		return nil, err
	}
	memory, err := unix.Mmap(fd, 0, ringSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	return &ring{memory: memory}, err
}

func (r *ring) frame(i int) (*unix.Tpacket2Hdr, []byte) {
	bytes := r.memory[(i+frameCount)%frameCount*frameSize:][:frameSize]
	return (*unix.Tpacket2Hdr)(unsafe.Pointer(&bytes[0])), bytes
}

// read gives back the last batch's frames, and sets each packet's Data to one of the next.
func (r *ring) read(fd uintptr, packets []Packet, slots [][]byte) (int, unix.Errno) {
	for ; r.held > 0; r.held-- {
		f, _ := r.frame(r.next - r.held)
		atomic.StoreUint32(&f.Status, unix.TP_STATUS_KERNEL)
	}
	for ; r.held < len(packets); r.held, r.next = r.held+1, (r.next+1)%frameCount {
		f, bytes := r.frame(r.next)
		status := atomic.LoadUint32(&f.Status)
		if status&unix.TP_STATUS_USER == 0 {
			break
		}
		data := bytes[f.Mac:][:f.Snaplen]
		if status&unix.TP_STATUS_COPY != 0 {
			n, err := unix.Read(int(fd), slots[r.held])
			if err == unix.ENETDOWN {
				// That was old news, and the packet is still there.
				n, _ = unix.Read(int(fd), slots[r.held])
			}
			data = slots[r.held][:max(0, n)]
		}
		packets[r.held].Data = data
	}
	if r.held == 0 {
		return 0, unix.EAGAIN
	}
	return r.held, 0
}

func (r *ring) unmap() {
	if r != nil && r.memory != nil {
		_ = unix.Munmap(r.memory)
		r.memory = nil
	}
}
