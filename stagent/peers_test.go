package stagent

import (
	"net/netip"
	"testing"
)

func TestAPeerThatComesBackGetsItsOldLink(t *testing.T) {
	var h host
	byIP := Peer{Address: netip.MustParseAddr("192.0.2.1")}
	byUDP, other := Peer{Address: byIP.Address, KeyFile: "key"}, Peer{Address: byIP.Address.Next()}
	for range 2 {
		for want, peer := range []Peer{byIP, byUDP, other} {
			if l := h.peerLink(peer); int(l.ID) != want || l.peer != peer.Address {
				t.Errorf("%+v got link %d, to %v", peer, l.ID, l.peer)
			}
		}
	}
}
