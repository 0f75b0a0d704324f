package tun

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// A TUN device gives one packet per read, and that system call is most of the
// cost of forwarding from it. Linux's asynchronous I/O interface takes many
// reads in one call, and on a non-blocking descriptor it has finished them all,
// in order, when the call returns. Unlike io_uring, containers allow it.

// readRequest is struct iocb; its zero opcode is a read.
type readRequest struct {
	data           uint64
	_              [2]uint32
	_              [2]uint16
	fd             uint32
	buffer, length uint64
	_              [3]uint64
}

// readResult is struct io_event.
type readResult struct {
	data, _   uint64
	length, _ int64
}

type batchReader struct {
	context  uintptr
	requests [batchSize]readRequest
	pointers [batchSize]*readRequest
	results  [batchSize]readResult
}

// newBatchReader returns nil if the kernel does not offer the interface.
func newBatchReader(slots [][]byte) *batchReader {
	r := &batchReader{}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, batchSize, uintptr(unsafe.Pointer(&r.context)), 0); errno != 0 {
		return nil
	}
	for i, slot := range slots {
		r.requests[i] = readRequest{data: uint64(i), buffer: uint64(uintptr(unsafe.Pointer(&slot[0]))), length: uint64(len(slot))}
		r.pointers[i] = &r.requests[i]
	}
	return r
}

// read tries to fill the slots from first up to end, and records the lengths.
// A slot that found the device empty gets length 0. It returns how many did not.
func (r *batchReader) read(fd uintptr, first, end int, lengths *[batchSize]int) (filled int) {
	for i := first; i < end; i++ {
		r.requests[i].fd, lengths[i] = uint32(fd), 0
	}
	started, _, errno := unix.RawSyscall(unix.SYS_IO_SUBMIT, r.context, uintptr(end-first), uintptr(unsafe.Pointer(&r.pointers[first])))
	if errno != 0 {
		return 0
	}
	var noWait unix.Timespec
	done, _, errno := unix.RawSyscall6(unix.SYS_IO_GETEVENTS, r.context, started, started, uintptr(unsafe.Pointer(&r.results[0])), uintptr(unsafe.Pointer(&noWait)), 0)
	if errno != 0 {
		return 0
	}
	for _, result := range r.results[:done] {
		if result.length > 0 {
			lengths[result.data] = int(result.length)
			filled++
		}
	}
	return filled
}

func (r *batchReader) close() { _, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, r.context, 0, 0) }
