// Package sockbuf gives a socket room for a burst, beyond the host's limit if we are allowed to.
package sockbuf

import "golang.org/x/sys/unix"

// Size holds over a tenth of a second of a 200 Mbit/s stream, for the times that a reader is not scheduled.
const Size = 4 << 20

// ForReceiving enlarges a socket's receive buffer.
func ForReceiving(fd int) error { return enlarge(fd, unix.SO_RCVBUFFORCE, unix.SO_RCVBUF) }

// ForSending enlarges a socket's send buffer.
func ForSending(fd int) error { return enlarge(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF) }

func enlarge(fd, force, plain int) error {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, force, Size) == nil {
		return nil
	}
	return unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, Size)
}
