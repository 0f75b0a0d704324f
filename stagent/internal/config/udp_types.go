package config

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"unicode"
)

var (
	// Listen is a local address and port. Without the address it means all, of both families.
	Listen = Type[netip.AddrPort]{Example: "0.0.0.0:1190", Integer: true, Parse: parseListen, Check: checkListen}
	// Endpoint is HOST:PORT, where HOST is a name or an address of either family.
	Endpoint = Type[string]{Example: "relay.example.net:1190", Parse: verbatim, Check: checkEndpoint}
	// File is a path. It is not opened here.
	File = Type[string]{Example: "/etc/st-agent/site.key", Parse: verbatim, Check: checkFile}
)

func parseListen(text string) (netip.AddrPort, error) {
	if port, err := strconv.ParseUint(strings.TrimPrefix(text, ":"), 10, 16); err == nil {
		return netip.AddrPortFrom(netip.IPv6Unspecified(), uint16(port)), nil
	}
	listen, err := netip.ParseAddrPort(text)
	if err != nil {
		return listen, fmt.Errorf("%q is not an address and a port: write one such as 0.0.0.0:1190, or [::]:1190 for IPv6 too", text)
	}
	return listen, nil
}

func checkListen(listen netip.AddrPort) error {
	switch {
	case listen.Port() == 0 || !listen.IsValid():
		return fmt.Errorf("%v is not a place that peers can dial: write an address and a port from 1 to 65535", listen)
	case listen.Addr().IsMulticast():
		return fmt.Errorf("%v is multicast: write an address of this host, or 0.0.0.0", listen.Addr())
	}
	return nil
}

var hostName = regexp.MustCompile(`^([\w-]+\.)*[\w-]*[A-Za-z_][\w-]*\.?$`)

func checkEndpoint(text string) error {
	host, port, err := net.SplitHostPort(text)
	if number, bad := strconv.ParseUint(port, 10, 16); err != nil || bad != nil || number == 0 {
		return fmt.Errorf("%q is not HOST:PORT: write one such as relay.example.net:1190, 192.0.2.1:1190 or [2001:db8::1]:1190", text)
	}
	addr, err := netip.ParseAddr(host)
	if err != nil && !hostName.MatchString(host) || addr.IsUnspecified() || addr.IsMulticast() {
		return fmt.Errorf("%q is not the name or address of one host: write where the peer listens", host)
	}
	return nil
}

func checkFile(name string) error {
	if strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("path %q holds a control character: remove it", name)
	}
	return nil
}
