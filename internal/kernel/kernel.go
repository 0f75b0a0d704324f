// Package kernel holds the system-call helpers that the carriers and the TUN
// device share.
package kernel

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Explain names what failed, and the capability that would have allowed it.
func Explain(what string, err error, capability string) error {
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("cannot %s: %w (run as root, or grant %s)", what, err, capability)
	}
	return fmt.Errorf("cannot %s: %w", what, err)
}

// Message is struct mmsghdr.
type Message struct {
	unix.Msghdr
	Len uint32
}

// Transfer is recvmmsg or sendmmsg, by its call number. It never blocks, so the
// scheduler need not hear of it.
func Transfer(call, fd uintptr, messages []Message) (int, unix.Errno) {
	n, _, errno := unix.RawSyscall6(call, fd, uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	return int(n), errno
}

// Slots are buffers that each hold the largest packet. They are outside Go's
// heap, where their size would put off garbage collection, and pages that no
// packet reaches are never resident.
type Slots struct {
	Each   [][]byte
	memory []byte
}

// NewSlots maps count buffers.
func NewSlots(count int) (*Slots, error) {
	// The odd stride spreads the buffers' first bytes over the cache.
	const size, stride = 1 << 16, 1<<16 + 5*64
	memory, err := unix.Mmap(-1, 0, count*stride, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, fmt.Errorf("cannot get memory for packets: %w", err)
	}
	s := &Slots{make([][]byte, count), memory}
	for i := range s.Each {
		s.Each[i] = memory[i*stride:][:size:size]
	}
	return s, nil
}

// Free may be called twice.
func (s *Slots) Free() {
	if s.memory != nil {
		_ = unix.Munmap(s.memory)
		s.memory = nil
	}
}
