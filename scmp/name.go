package scmp

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// ParseName reads what [Name.String] writes.
func ParseName(text string) (Name, error) {
	if parts := strings.Split(text, "/"); len(parts) == 3 {
		addr, _ := netip.ParseAddr(parts[0])
		id, idErr := strconv.ParseUint(parts[1], 10, 16)
		timestamp, timestampErr := strconv.ParseUint(parts[2], 10, 32)
		if addr.Is4() && idErr == nil && timestampErr == nil {
			return Name{ID: uint16(id), Addr: addr, Timestamp: uint32(timestamp)}, nil
		}
	}
	return Name{}, fmt.Errorf("%q is not a name: write ADDR/ID/TIMESTAMP, as in 192.0.2.7/4660/1790000000", text)
}
