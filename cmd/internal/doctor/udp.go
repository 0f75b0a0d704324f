package doctor

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"syscall"
	"time"

	"github.com/st2-net/st2/stagent/status"
)

// waitingPeer explains a UDP peer that is not connected. The agent knows why
// if the peer's packets come; of mere silence, a knock tells more.
func (p prober) waitingPeer(l status.Link) advice {
	what, cure := splitCure(l.Warning, "check its endpoint")
	if !p.sameNetwork || !l.Endpoint.IsValid() || !strings.HasPrefix(l.Warning, "no answer") {
		return advice{what, cure}
	}
	switch err := knock(l.Endpoint); {
	case err == nil && l.Keyed:
		return advice{fmt.Sprintf("wrong key: an agent listens at %v and UDP gets through, but it ignores this one's handshakes", l.Endpoint),
			"copy the same key file to both ends, and check that it has this agent as a --peer; stctl doctor there says which"}
	case err == nil:
		return advice{fmt.Sprintf("the agent at %v has keyed peers, and ignores this one, which has no key", l.Endpoint),
			"add key-file with a copy of its key, or have it name this agent as a --peer with an endpoint"}
	case errors.Is(err, syscall.ECONNREFUSED):
		return advice{fmt.Sprintf("nothing listens at %v, or a firewall rejects UDP to it", l.Endpoint),
			fmt.Sprintf("start st-agent there with --listen-udp %d, or correct the endpoint", l.Endpoint.Port())}
	}
	return advice{what, cure}
}

// knock succeeds if an agent with keyed peers is at endpoint. It sends a sealed
// note for a session that does not exist, which such an agent answers with a
// reset, as it must for peers to survive its restart (docs/udp.md).
func knock(endpoint netip.AddrPort) error {
	const sealedNote, noteLen, reset, tries = 0xe2, 52, 0xe6, 2
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(endpoint))
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	note, reply := make([]byte, noteLen), make([]byte, noteLen)
	_, _ = rand.Read(note)
	note[0] = sealedNote
	for range tries {
		if _, err = conn.Write(note); err != nil {
			return err
		}
		_ = conn.SetReadDeadline(time.Now().Add(replyTime))
		n, err := conn.Read(reply)
		if errors.Is(err, syscall.ECONNREFUSED) || bytes.Equal(reply[:n], append([]byte{reset}, note[8:12]...)) {
			return err
		}
	}
	return errors.New("no answer")
}
