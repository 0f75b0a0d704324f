package fastpath

import (
	"structs"
	"sync/atomic"

	"github.com/st2-net/st2/stagent/internal/token"
)

// The structures of forward.bpf.c. Each fills at most one line.

const lineSize = 64

// Cell holds the bucket and counters of a stream, or the counters of a branch,
// in memory that the kernel shares.
type Cell struct {
	_ structs.HostLayout

	Bucket                                                    token.Bucket
	Packets, Bytes, OverRate, WrongSender, TooBig, SendFailed atomic.Uint64

	index uint32
}

type rule struct {
	_ structs.HostLayout

	cell, firstBranch, index uint32
	from, to, group          [4]byte
	fromMAC, groupMAC        [6]byte
	overhead                 uint32
	perByte, depth, step     int64
}

type branch struct {
	_ structs.HostLayout

	cell, next, index, priority uint32
	maxPacket                   uint16
	hid                         [2]byte
	inIP                        uint16
	header                      [34]byte
}
