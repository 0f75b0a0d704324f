package core

import (
	"net/netip"
	"time"

	"github.com/st2-net/st2/overlay"
)

// Conn names a TCP connection. No name is used twice, and none is 0.
type Conn uint64

// Transport is what a Streamer needs beyond Output. It too never calls back.
type Transport interface {
	// Dial starts to connect. The result may be written to at once, and a failure
	// comes as Closed.
	Dial(to netip.AddrPort) Conn
	// Write queues a copy of b, however much is queued already.
	Write(c Conn, b []byte)
	// Queued is how many written bytes the network has yet to take.
	Queued(c Conn) int
	// Close sends what is queued, and then closes. The machine hears no more of c.
	Close(c Conn)
	// SetTTL sets the IP TTL of datagrams to groups, which starts as 1.
	SetTTL(ttl int)
	// Unread is how many delivered bytes the application has yet to take.
	Unread() int
	// Lost tells the application that so many bytes are missing before the next Deliver.
	Lost(from overlay.Address, bytes uint64)
}

// Streamer is a Machine that also listens for TCP, on the port of its UDP socket.
type Streamer interface {
	Machine
	Accepted(now time.Duration, c Conn)
	// Read is given the bytes in pieces of any size, which are valid until it returns.
	Read(now time.Duration, c Conn, data []byte)
	// Drained says that Queued has fallen.
	Drained(now time.Duration, c Conn)
	// Closed says that the other end has closed, or the connection has failed.
	Closed(now time.Duration, c Conn)
}

// Lingerer is a Machine that hands its work over before it goes. Stop may come at any time after Quit.
type Lingerer interface {
	Quit(now time.Duration)
	Gone() bool
}
