package doctor

import (
	"net/netip"
	"strings"
	"testing"
)

func TestAFirewallIsBlamedOutrightOnlyOnEvidence(t *testing.T) {
	first, second, peer := netip.MustParseAddr("10.0.1.1"), netip.MustParseAddr("10.0.2.1"), netip.MustParseAddr("10.0.3.1")
	whole := ipTrace{last: second, distance: 2, arrived: true}
	for want, traces := range map[string][2]ipTrace{
		"a firewall drops protocol 5: it gets no farther than router 10.0.1.1": {whole, {last: first, distance: 1}},
		"a firewall drops protocol 5: it gets no farther than this host":       {whole, {}},
		"a firewall at 10.0.2.1 rejects":                                       {whole, {rejecter: second, code: codeFiltered}},
		"the host is up, but no agent":                                         {whole, {rejecter: peer, code: codeNoProtocol}},
		"it answers ping, but protocol 5 is lost after the last router":        {whole, {last: second, distance: 2}},
		"it answers ping but not protocol 5":                                   {{arrived: true}, {}},
		"10.0.1.1 says that it cannot be reached":                              {{rejecter: first}, {rejecter: first}},
		"it answers neither ST nor ping":                                       {{last: first, distance: 1}, {last: first, distance: 1}},
	} {
		if got := compare(peer, traces[0], traces[1]); !strings.HasPrefix(got.what, want) || got.cure == "" {
			t.Errorf("%+v gives %q, want %q", traces, got, want)
		}
	}
}
