package wire

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/st2-net/st2/scmp"
)

// Route is one part of a source route: an scmp.SrcRoute.
type Route struct {
	IP     bool         `json:"ip,omitempty"`
	Strict bool         `json:"strict,omitempty"`
	Hops   []netip.Addr `json:"hops"`
}

// maxIPRoute is how many routers an IPv4 header has room for.
const maxIPRoute = 9

// CheckRoutes finds what would keep any network from following a source route.
func CheckRoutes(routes []scmp.SrcRoute) error {
	ipHops := 0
	for _, route := range routes {
		if len(route.Hops) == 0 {
			return errors.New("a part of the source route is empty: give it an address, or leave it out")
		}
		for _, hop := range route.Hops {
			if !hop.Is4() || !hop.IsGlobalUnicast() && !hop.IsLinkLocalUnicast() {
				return fmt.Errorf("a source route cannot lead through %v: give the IPv4 address of one router", hop)
			}
		}
		if ipHops += len(route.Hops); !route.IP {
			ipHops = 0
		}
		if ipHops > maxIPRoute {
			return fmt.Errorf("an IP source route holds at most %d routers between two agents: name fewer", maxIPRoute)
		}
	}
	const anyRoom = 1 << 16
	if _, rest := scmp.Lists([]scmp.Target{{SAP: "..", Routes: routes}}, anyRoom); len(rest) > 0 {
		return errors.New("the source route is too long for a CONNECT: name fewer hops")
	}
	return nil
}
