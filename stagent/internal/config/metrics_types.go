package config

import (
	"fmt"
	"net/netip"
)

// Metrics is where to serve metrics. It has no default address, for whoever can
// reach the port can read them.
var Metrics = Type[netip.AddrPort]{Example: "127.0.0.1:9190", Parse: parseMetrics, Check: checkMetrics}

func parseMetrics(text string) (netip.AddrPort, error) {
	at, err := netip.ParseAddrPort(text)
	if err != nil {
		return at, fmt.Errorf("%q is not an address and a port: write 127.0.0.1:9190 for this host alone, or 0.0.0.0:9190 for any", text)
	}
	return at, nil
}

func checkMetrics(at netip.AddrPort) error {
	if at.Port() == 0 || !at.IsValid() || at.Addr().IsMulticast() {
		return fmt.Errorf("%v cannot be scraped: write an address of this host and a port from 1 to 65535, such as 127.0.0.1:9190", at)
	}
	return nil
}
