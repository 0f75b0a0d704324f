package main

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/st2-net/st2/stagent/status"
)

func TestAStreamShowsItsPrecedenceSharingMulticastAndWayBack(t *testing.T) {
	next := netip.MustParseAddr("192.0.2.7")
	var got strings.Builder
	err := printStreams(&got, []status.Stream{{
		Name: "192.0.2.1/4/5", Role: "origin", State: "open", Rate: 4e6, Size: 1000, Precedence: 2,
		NextHops: []status.Hop{{Address: next, Link: "eth0", Carrier: "ip", HID: 9, Reserved: 5e6, Shared: true, Group: netip.MustParseAddr("224.1.2.3")}},
		Targets:  []status.Target{{Address: next, SAP: 7, State: "accepted", NextHop: next, Rate: 3e6, ReverseRate: 64e3}},
	}})
	const want = `192.0.2.1/4/5  origin, 4 Mbit/s in 1000-byte packets, precedence 2, 0 B carried
  to   192.0.2.7 on eth0, ip, HID 9, by multicast to 224.1.2.3, 5 Mbit/s reserved (shared)
         192.0.2.7:7 accepted at 3 Mbit/s, 64 kbit/s back
`
	if err != nil || got.String() != want {
		t.Errorf("got %v and\n%s", err, got.String())
	}
}
