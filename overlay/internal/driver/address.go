package driver

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/st2-net/st2/overlay/internal/core"
)

const (
	lookUpEvery = 30 * time.Second
	maxServers  = 16
)

func splitServer(server string) (host string, port uint16, err error) {
	host, digits, err := net.SplitHostPort(server)
	number, portErr := strconv.ParseUint(digits, 10, 16)
	if err != nil || portErr != nil || number == 0 || host == "" {
		return "", 0, fmt.Errorf("the server %q is not HOST:PORT", server)
	}
	if addr, err := netip.ParseAddr(host); err == nil && !core.IsHost(netip.AddrPortFrom(addr, uint16(number))) {
		return "", 0, fmt.Errorf("the server %q is not the IPv4 address of a host", server)
	}
	return host, uint16(number), nil
}

func checkServers(servers []string) error {
	for _, server := range servers {
		if _, _, err := splitServer(server); err != nil {
			return err
		}
	}
	return nil
}

func hasNames(servers []string) bool {
	return slices.ContainsFunc(servers, func(s string) bool { _, err := netip.ParseAddrPort(s); return err != nil })
}

// lookUp gives every address of every server, and fails only if it finds none.
func lookUp(ctx context.Context, servers []string) (found []netip.AddrPort, failures error) {
	for _, server := range servers {
		host, port, _ := splitServer(server)
		addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip4", host)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("cannot find the server: %w", err))
		}
		// DNS rotates its answers, and all members should try the servers in one order.
		slices.SortFunc(addrs, netip.Addr.Compare)
		for _, addr := range addrs {
			if e := netip.AddrPortFrom(addr.Unmap(), port); !core.IsHost(e) {
				failures = errors.Join(failures, fmt.Errorf("the server %s has the address %v, which is no host's", host, e.Addr()))
			} else if !slices.Contains(found, e) && len(found) < maxServers {
				found = append(found, e)
			}
		}
	}
	if len(found) > 0 {
		return found, nil
	}
	return nil, failures
}

// follow keeps up with servers that move. A failed look-up changes nothing.
func (h *Host) follow(ctx context.Context, servers []string) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(lookUpEvery):
		}
		if found, err := lookUp(ctx, servers); err == nil {
			h.Do(func(time.Duration) { h.servers = found })
		}
	}
}

// ownAddress picks the address to give the other members.
func ownAddress(servers []netip.AddrPort, group netip.AddrPort) (own netip.Addr, err error) {
	if len(servers) == 0 {
		return addressFor(group)
	}
	for _, server := range servers {
		if own, err = sourceFor(server); err == nil {
			return own, nil
		}
	}
	return own, fmt.Errorf("cannot reach the server %v: %w", servers[len(servers)-1], err)
}

// sourceFor asks the kernel's routes. It sends nothing.
func sourceFor(to netip.AddrPort) (netip.Addr, error) {
	conn, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return netip.Addr{}, errors.Unwrap(err)
	}
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap(), conn.Close()
}

// addressFor picks the LAN that the group is routed to, or else the only LAN there is.
// A host without a default route has no route for any group.
func addressFor(group netip.AddrPort) (netip.Addr, error) {
	lans, err := lanAddresses()
	if err != nil {
		return netip.Addr{}, fmt.Errorf("cannot list the interfaces: %w", err)
	}
	routed, _ := sourceFor(group)
	switch {
	case routed.IsLoopback() || slices.Contains(slices.Concat(lans...), routed):
		return routed, nil
	case len(lans) == 1:
		return lans[0][0], nil
	case len(lans) == 0:
		return netip.Addr{}, fmt.Errorf("no interface that can multicast to %v is up with an IPv4 address", group.Addr())
	}
	return netip.Addr{}, fmt.Errorf("%v has no route, and could be on the network of %v or of %v: add a route, or give the address to listen on",
		group.Addr(), lans[0][0], lans[1][0])
}

// lanAddresses lists the IPv4 addresses of each interface that has other hosts to multicast to.
func lanAddresses() (lans [][]netip.Addr, err error) {
	interfaces, err := net.Interfaces()
	for _, i := range interfaces {
		if i.Flags&(net.FlagUp|net.FlagMulticast|net.FlagPointToPoint|net.FlagLoopback) != net.FlagUp|net.FlagMulticast {
			continue
		}
		// An interface that has just gone has no addresses.
		addrs, _ := i.Addrs()
		var own []netip.Addr
		for _, a := range addrs {
			if prefix, err := netip.ParsePrefix(a.String()); err == nil && prefix.Addr().Is4() {
				own = append(own, prefix.Addr())
			}
		}
		if len(own) > 0 {
			lans = append(lans, own)
		}
	}
	return lans, err
}
