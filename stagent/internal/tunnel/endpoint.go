package tunnel

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"
)

const (
	lookupTimeout = 15 * time.Second
	maxCandidates = 16
)

// lookupFunc finds the addresses of a DNS name.
type lookupFunc func(ctx context.Context, host string) ([]netip.Addr, error)

func lookupDNS(ctx context.Context, host string) ([]netip.Addr, error) {
	return net.DefaultResolver.LookupNetIP(ctx, "ip", host)
}

// hostPort is a parsed Config.Endpoint.
type hostPort struct {
	host string
	port uint16
}

func parseEndpoint(endpoint string) (hostPort, error) {
	host, digits, err := net.SplitHostPort(endpoint)
	port, portErr := strconv.ParseUint(digits, 10, 16)
	if err != nil || portErr != nil || host == "" || port == 0 {
		return hostPort{}, fmt.Errorf("endpoint %q is not HOST:PORT: write it like relay.example.net:1190, or [2001:db8::1]:1190", endpoint)
	}
	return hostPort{host, uint16(port)}, nil
}

// fixed reports whether resolve always gives the same answer, and at once. An
// interface that is named as a zone may come back with another index.
func (e hostPort) fixed() bool {
	addr, err := netip.ParseAddr(e.host)
	return err == nil && addr.Zone() == ""
}

// resolve returns the addresses that b can send to, or an error fit to be a Cause.
func (e hostPort) resolve(ctx context.Context, lookup lookupFunc, b binding) (usable []netip.AddrPort, err error) {
	literal, err := netip.ParseAddr(e.host)
	found := []netip.Addr{literal}
	if err != nil {
		ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
		defer cancel()
		found, err = lookup(ctx, e.host)
	}
	if dnsErr, ok := errors.AsType[*net.DNSError](err); ok {
		err = errors.New(dnsErr.Err) // The rest repeats the name.
	}
	if err != nil {
		return nil, fmt.Errorf("cannot look up %s (%w): check the name, and this host's DNS", e.host, err)
	}
	for _, addr := range found {
		if addr, err = withNumericZone(addr.Unmap()); err != nil {
			return nil, err
		}
		if remote := netip.AddrPortFrom(addr, e.port); b.reaches(addr) && !slices.Contains(usable, remote) {
			usable = append(usable, remote)
		}
	}
	if len(usable) == 0 {
		return nil, fmt.Errorf("%s has no address that can be reached from %v: listen on [::] for both IPv4 and IPv6, or change the endpoint", e.host, b.Addr())
	}
	return usable[:min(len(usable), maxCandidates)], nil
}

// withNumericZone writes an address as the kernel reports it, so that the two compare equal.
func withNumericZone(addr netip.Addr) (netip.Addr, error) {
	if !addr.IsLinkLocalUnicast() {
		return addr.WithZone(""), nil
	}
	if _, err := strconv.ParseUint(addr.Zone(), 10, 32); err == nil || addr.Zone() == "" {
		return addr, nil
	}
	iface, err := net.InterfaceByName(addr.Zone())
	if err != nil {
		return addr, fmt.Errorf("there is no interface %s for %v: check the name after the %%", addr.Zone(), addr)
	}
	return addr.WithZone(strconv.Itoa(iface.Index)), nil
}
