package route

import (
	"encoding/binary"
	"fmt"
	"iter"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

var native = binary.NativeEndian

// A requester puts questions to the kernel, in the namespace it was made in.
type requester struct {
	sockets map[int]*nl.SocketHandle
}

func newRequester() (*requester, error) {
	s, err := nl.Subscribe(unix.NETLINK_ROUTE) // to no group
	if err != nil {
		return nil, fmt.Errorf("open netlink socket: %w", err)
	}
	return &requester{map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: {Socket: s}}}, nil
}

// close also interrupts a request in progress.
func (r *requester) close() { r.sockets[unix.NETLINK_ROUTE].Socket.Close() }

// do sends a request and passes the body of each reply to each, which must not
// keep it. Replies are not collected, as there may be a million.
func (r *requester) do(kind, flags int, each func(body []byte), parts ...nl.NetlinkRequestData) error {
	req := nl.NewNetlinkRequest(kind, flags)
	req.Sockets = r.sockets
	for _, part := range parts {
		req.AddData(part)
	}
	return req.ExecuteIter(unix.NETLINK_ROUTE, 0, func(body []byte) bool {
		each(body)
		return true
	})
}

func (r *requester) dump(what string, kind int, header nl.NetlinkRequestData, each func(body []byte)) error {
	if err := r.do(kind, unix.NLM_F_DUMP, each, header); err != nil {
		return fmt.Errorf("list %s: %w", what, err)
	}
	return nil
}

func (r *requester) dumpLinks(each func(body []byte)) error {
	return r.dump("interfaces", unix.RTM_GETLINK, nl.NewIfInfomsg(unix.AF_UNSPEC), each)
}

// records yields the length-prefixed, 4-byte-aligned records in b, headers
// included, up to the first that is shorter than header or overruns b.
func records(b []byte, header int) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for rest := b; len(rest) >= header; {
			size := int(native.Uint16(rest))
			if size < header || size > len(rest) || !yield(rest[:size]) {
				return
			}
			rest = rest[min((size+3)&^3, len(rest)):]
		}
	}
}

// attributes yields the type and value of each netlink attribute in b.
func attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for attr := range records(b, unix.SizeofRtAttr) {
			if !yield(native.Uint16(attr[2:])&nl.NLA_TYPE_MASK, attr[unix.SizeofRtAttr:]) {
				return
			}
		}
	}
}

func uint32Of(value []byte) uint32 {
	if len(value) < 4 {
		return 0
	}
	return native.Uint32(value)
}

// An ip4 is an address in a sixth of the space of a netip.Addr. Zero means none.
type ip4 [4]byte

func ip4Of(value []byte) (ip ip4) {
	copy(ip[:], value)
	return ip
}

func (ip ip4) addr() netip.Addr { return netip.AddrFrom4(ip) }
